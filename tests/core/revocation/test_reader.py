import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from overlay.core.crypto.identity import IdentityError
from overlay.core.revocation.reader import SERIALS_AT_ONCE, ListReader
from overlay.testing.fleet import Fleet
from tests.support.parts import fleet

TIME = b"\x17\x00"


def sequence(*elements):
    body = b"".join(elements)
    return b"\x30\x82" + len(body).to_bytes(2) + body


def reader_of(*elements):
    """A reader of whatever DER the authority may have signed."""
    signed, issuer = sequence(*elements), fleet().issuer
    signature = Ed25519PrivateKey.from_private_bytes(issuer.seed).sign(signed)
    der = sequence(signed, bytes.fromhex("300506032b6570034100"), signature)
    return ListReader(issuer.authority, der)


def test_the_entries_follow_the_dates_and_are_read_a_portion_at_a_time():
    serials = range(-1, SERIALS_AT_ONCE)
    entries = [sequence(b"\x02\x02" + each.to_bytes(2, signed=True)) for each in serials]
    reader = reader_of(sequence(b"\x02\x01\x07"), TIME, b"\x05\x00", sequence(*entries))
    assert reader.read_some() is None and reader.read_some().serials == set(serials)
    assert reader_of(sequence(), TIME).read_some().serials == set()


@pytest.mark.parametrize(
    "elements",
    [
        [sequence(sequence(b"\x02\x01\x07"))],
        [TIME, sequence(sequence(b"\x04\x01\x07"))],
        [TIME, b"\x30\x7f" + sequence(b"\x02\x48") + b"\x30\x7f"],
    ],
)
def test_a_document_with_no_date_or_with_bad_entries_is_no_list(elements):
    with pytest.raises(IdentityError, match="not a revocation list"):
        reader_of(*elements).read_some()


def test_a_list_that_another_authority_has_signed_is_not_read_at_all():
    with pytest.raises(IdentityError, match="not signed by the authority"):
        ListReader(fleet().issuer.authority, Fleet(2).issuer.revoke({7: 0}, now_s=0).der)
