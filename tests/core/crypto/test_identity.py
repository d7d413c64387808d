"""What an authority signs, as a standard X.509 parser reads it."""

from dataclasses import replace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from overlay.core.crypto.identity import (
    Authority,
    ForeignError,
    IdentityError,
    Issuer,
    Member,
    Role,
    verify_revocations,
)
from overlay.testing.fleet import VALID_S, Fleet
from tests.support.parts import fleet, identity, member


def extensions_of(signed):
    return {type(each.value): (each.value, each.critical) for each in signed.extensions}


def test_an_authority_may_sign_certificates_and_lists_and_nothing_else():
    certificate = x509.load_der_x509_certificate(fleet().issuer.authority.der)
    digest = x509.SubjectKeyIdentifier.from_public_key(certificate.public_key()).digest
    key_id = bytes.fromhex("4" + digest.hex()[-15:])  # RFC 5280, 4.2.1.2, the second method
    assert certificate.serial_number == 1 and extensions_of(certificate) == {
        x509.BasicConstraints: (x509.BasicConstraints(ca=True, path_length=0), True),
        x509.KeyUsage: (x509.KeyUsage(*[False] * 5, True, True, False, False), True),
        x509.SubjectKeyIdentifier: (x509.SubjectKeyIdentifier(key_id), False),
    }


def test_a_certificate_and_a_list_name_their_authority_and_a_list_never_lapses():
    issuer = fleet().issuer
    reference = x509.AuthorityKeyIdentifier(issuer.authority.key_id, None, None), False
    certificate = x509.load_der_x509_certificate(member("a").der)
    assert extensions_of(certificate) == {x509.AuthorityKeyIdentifier: reference}
    signed = issuer.revoke({7: 1000, 5: 2000}, now_s=3000)
    parsed = x509.load_der_x509_crl(signed.der)
    assert extensions_of(parsed) == {
        x509.CRLNumber: (x509.CRLNumber(2), False),
        x509.AuthorityKeyIdentifier: reference,
    }
    assert signed.times_s() == {5: 2000, 7: 1000}
    assert parsed.next_update_utc.timestamp() == VALID_S["not_after_s"]


def signed_for(overlay_id, key):
    """A certificate that the fleet's authority has signed, but that it would never issue."""
    names = {"O": overlay_id, "OU": "train", "CN": "a"}
    good = x509.load_der_x509_certificate(member("a").der)
    subject = x509.Name.from_rfc4514_string(",".join(f"{k}={v}" for k, v in names.items()))
    dates = good.not_valid_before_utc, good.not_valid_after_utc
    builder = x509.CertificateBuilder(good.issuer, subject, key or good.public_key(), 5, *dates)
    signer = Ed25519PrivateKey.from_private_bytes(fleet().issuer.seed)
    return builder.sign(signer, None).public_bytes(Encoding.DER)


def test_each_kind_of_document_passes_only_for_what_it_is():
    authority, listed = fleet().issuer.authority, fleet().issuer.revoke({}, now_s=0).der
    signing_key = x509.load_der_x509_certificate(authority.der).public_key()
    for read, der, words in [
        (Authority.from_der, authority.der[:-1] + bytes([authority.der[-1] ^ 1]), "authority"),
        (Authority.from_der, member("a").der, "authority"),
        (authority.verify, listed, "not the certificate of a node"),
        (authority.verify, signed_for("simulated", signing_key), "not the certificate of a node"),
        (authority.verify, signed_for("other", None), "for overlay other"),
        (authority.verify, bytes(501), "longer than 500"),
        (authority.verify, bytes(500), "Ed25519 signature"),
        (authority.verify_revocations, member("a").der, "not a revocation list"),
    ]:
        with pytest.raises(IdentityError, match=words):
            read(der)


def test_an_issuer_needs_its_own_key_and_plain_names():
    issuer = fleet().issuer
    with pytest.raises(IdentityError, match="does not match"):
        Issuer(issuer.authority, bytes(32))
    with pytest.raises(IdentityError, match=r"^'x{80}' cannot be a name"):
        Issuer.create("x" * 99, seed=bytes(32), **VALID_S)
    with pytest.raises(IdentityError, match="cannot be a name"):
        issuer.issue("a b", Role.TRAIN, member("a").public_key, serial=1, **VALID_S)


def test_a_list_speaks_only_for_its_own_authority_and_gives_way_only_to_one_that_covers_it():
    ours, theirs = fleet().issuer, Fleet(2).issuer
    serial = member("a").serial
    foreign, short, other, long = (
        issuer.revoke(dict.fromkeys(serials, 0), now_s=0)
        for issuer, serials in [
            (theirs, [serial, 98]),
            (ours, [serial]),
            (ours, [99]),
            (ours, [serial, 98]),
        ]
    )
    assert not identity("b").with_revocations([foreign]).is_revoked(member("a"))
    node = identity("b").with_revocations([foreign, short, other, long])
    assert node.revocations == (foreign, other, long) and node.with_revocations([short]) is node
    assert node.revoked == {serial, 98, 99} and node.is_void(member("a"))
    assert verify_revocations([theirs.authority, ours.authority], foreign.der) == foreign
    with pytest.raises(ForeignError):
        verify_revocations([ours.authority], foreign.der)


def test_a_void_certificate_is_replaced_only_by_a_good_one_for_the_same_holder():
    old = member("wayside")
    renewed, rekeyed = replace(old, serial=98), replace(old, serial=99, public_key=b"new")
    node = replace(identity("a"), peers=(old, rekeyed, renewed))
    assert node.current(rekeyed) is rekeyed and not node.trust_clock
    node = node.with_revocations([fleet().issuer.revoke({old.serial: 0}, now_s=0)])
    assert node.current(old) is renewed and replace(node, peers=(rekeyed,)).current(old) is old


@pytest.mark.parametrize("serial", [0, 127, 128, 255, -129, 1 << 158])
def test_a_member_comes_back_from_a_snapshot_with_any_serial_number(serial):
    each = replace(member("a"), serial=serial)
    assert Member.restored(each.save()) == each


def test_a_certificate_that_would_be_too_long_is_refused_with_the_way_out():
    key = Ed25519PrivateKey.from_private_bytes(bytes(32))

    def issue(name, padding):
        subject = x509.Name.from_rfc4514_string(f"O=fleet,L={'l' * padding},ST={'s' * 100}")
        good = x509.load_der_x509_certificate(member("a").der)
        dates = good.not_valid_before_utc, good.not_valid_after_utc
        own = x509.CertificateBuilder(subject, subject, key.public_key(), 1, *dates).sign(key, None)
        issuer = Issuer(Authority.from_der(own.public_bytes(Encoding.DER)), bytes(32))
        return issuer.issue(name, Role.TRAIN, member("a").public_key, serial=1, **VALID_S)

    longest = "n" * (500 - len(issue("n", 100).der) + 1)
    assert len(issue(longest, 100).der) == 500
    for name, padding, advice in [
        (longest + "n", 100, "Shorten the name by 1 character, or change"),
        (longest + "nn", 100, "Shorten the name by 2 characters, or change"),
        ("n", 100 + len(longest), r"500\. Change to an authority"),
    ]:
        with pytest.raises(IdentityError, match=advice):
            issue(name, padding)
