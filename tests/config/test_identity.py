import pytest
from cryptography import x509
from hypothesis import given, settings
from hypothesis import strategies as st

from overlay.core.crypto.identity import (
    CERTIFICATE_BYTES_MAX,
    Authority,
    Identity,
    IdentityError,
    Issuer,
    Role,
    public_key_of,
)

DATES = {"not_before_s": 1_000, "not_after_s": 4_000_000_000}
PRIVATE_KEY = b"a private key of thirty-two byte"


def make_issuer(overlay_id="line-1", seed=b"s" * 32):
    return Issuer.create(overlay_id, seed=seed, **DATES)


def issue(issuer, name="train-1", role=Role.TRAIN, serial=7):
    return issuer.issue(name, role, public_key_of(PRIVATE_KEY), serial=serial, **DATES)


ISSUER = make_issuer()
MEMBER = issue(ISSUER)


@pytest.mark.parametrize("role", Role)
def test_a_certificate_gives_back_what_was_signed(role):
    member = Authority.from_der(ISSUER.authority.der).verify(issue(ISSUER, role=role).der)
    assert (member.overlay_id, member.name, member.role) == ("line-1", "train-1", role)
    assert (member.serial, member.not_before_s, member.not_after_s) == (7, 1_000, 4_000_000_000)
    assert member.public_key == public_key_of(PRIVATE_KEY)


def test_equal_arguments_give_equal_certificates():
    assert issue(make_issuer()).der == MEMBER.der


def test_a_standard_verifier_accepts_the_chain():
    certificate = x509.load_der_x509_certificate(MEMBER.der)
    certificate.verify_directly_issued_by(x509.load_der_x509_certificate(ISSUER.authority.der))
    assert certificate.subject.rfc4514_string() == "CN=train-1,OU=train,O=line-1"


@pytest.mark.parametrize(("length", "serial"), [(1, 1), (63, 2**159 - 1)])
def test_the_shortest_and_the_longest_certificate_verify_and_fit_a_frame(length, serial):
    issuer = make_issuer("o" * length)
    der = issue(issuer, "n" * length, Role.WAYSIDE, serial).der
    assert issuer.authority.verify(der).name == "n" * length
    assert len(der) < CERTIFICATE_BYTES_MAX


@pytest.mark.parametrize(
    ("der", "cause"),
    [
        (issue(make_issuer(seed=b"t" * 32)).der, "not signed by the authority"),
        (issue(make_issuer("line-2")).der, "for overlay line-2, not line-1"),
        (ISSUER.authority.der, "not the certificate of a node"),
    ],
    ids=["another key", "another overlay id", "the authority itself"],
)
def test_only_a_node_of_this_fleet_is_a_member(der, cause):
    with pytest.raises(IdentityError, match=cause):
        ISSUER.authority.verify(der)


def test_a_node_cannot_stand_in_for_the_authority():
    with pytest.raises(IdentityError):
        Authority.from_der(MEMBER.der)


def test_every_flipped_bit_and_every_truncation_is_refused():
    der = MEMBER.der
    number = int.from_bytes(der)
    flipped = [(number ^ 1 << bit).to_bytes(len(der)) for bit in range(8 * len(der))]
    truncated = [der[:length] for length in range(len(der))]
    for damaged in [*flipped, *truncated, der + b"\0"]:
        with pytest.raises(IdentityError):
            ISSUER.authority.verify(damaged)


@settings(deadline=None)
@given(st.binary(max_size=600))
def test_any_bytes_are_refused_with_one_kind_of_error(noise):
    for der in (noise, noise + MEMBER.der[-74:]):
        with pytest.raises(IdentityError):
            ISSUER.authority.verify(der)


@pytest.mark.parametrize("name", ["", "a b", "../x", "a\n", "-x", "x" * 64, "zug-ä"])
def test_a_name_must_be_plain(name):
    with pytest.raises(IdentityError, match="cannot be a name"):
        issue(ISSUER, name)


def test_no_private_key_shows_in_a_repr():
    assert "private key" not in repr(Identity((ISSUER.authority,), MEMBER, PRIVATE_KEY))
    assert "sss" not in repr(ISSUER)
