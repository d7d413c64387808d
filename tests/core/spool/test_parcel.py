import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from overlay.core.context import Environment, OutputQueue, TableOptions
from overlay.core.crypto import noise
from overlay.core.crypto.identity import Role
from overlay.core.settings import Settings
from overlay.core.spool import parcel
from overlay.core.wire.structs import Rejected
from overlay.testing.fleet import Fleet

# Written by the package noiseprotocol 0.3.1, as Noise_X_25519_AESGCM_SHA256, from the keys below.
VECTOR = bytes.fromhex(
    "fb41b1fcf75c1227fa08876056a5ed07ac44fe0c116ec2de80b8e523959d782425ab47c5d75f47a3"
    "4524ee1bf3a17435d440aa317485f3648ff7e49627ae64e6eac221821867cfd484914d7e49d78d7e"
    "0be1f24cf32b048c357180ae46922052a80db951322dc6f901b248f497f5"
)
LABEL = parcel.Label(bytes(16), "a", "b", 3_600_000, False, True)


def test_noise_x_agrees_with_another_implementation():
    static, ephemeral, remote = (noise.KeyPair(letter * 32) for letter in (b"s", b"e", b"r"))
    assert noise.seal(b"label", static, ephemeral, remote.public, b"axle 3 is warm") == VECTOR
    assert noise.unseal(b"label", remote, VECTOR) == (static.public, b"axle 3 is warm")


@pytest.fixture(scope="module")
def nodes():
    fleet = Fleet(1)
    return [
        Environment(
            fleet.identity(n, Role.TRAIN),
            Settings(),
            bytes,
            lambda: 0,
            OutputQueue(),
            TableOptions(),
        )
        for n in "abc"
    ]


def seal(sender, recipient, certificate=None):
    letter = parcel.Letter(certificate or sender.identity.member.der, "logs", b"text")
    sealed = parcel.seal(sender, LABEL, letter, recipient.identity.member)
    assert len(sealed) == parcel.sealed_bytes(letter)
    return sealed


def test_only_the_recipient_opens_a_parcel(nodes):
    a, b, c = nodes
    assert parcel.open_untrusted(b, LABEL, seal(a, b))[1].payload == b"text"
    assert parcel.open_untrusted(c, LABEL, seal(a, b)) is None


@pytest.mark.parametrize("change", [{"id": b"x" * 16}, {"lifetime_ms": 10**8}, {"receipt": True}])
def test_a_changed_label_is_noticed(nodes, change):
    a, b, _ = nodes
    assert parcel.open_untrusted(b, replace(LABEL, **change), seal(a, b)) is None


def test_a_member_cannot_write_in_the_name_of_another(nodes):
    a, b, c = nodes
    assert parcel.open_untrusted(b, LABEL, seal(c, b)) is None
    assert parcel.open_untrusted(b, LABEL, seal(c, b, a.identity.member.der)) is None


@given(st.integers(0, 999), st.binary(max_size=3))
def test_damaged_bytes_raise_nothing_else(nodes, at, junk):
    a, b, _ = nodes
    sealed, offer = seal(a, b), parcel.encode(parcel.Offer(1, LABEL, 0, 500))
    assert parcel.open_untrusted(b, LABEL, sealed[: at % (len(sealed) - 8)] + junk) is None
    at %= len(offer)
    try:
        step = parcel.decode_untrusted(offer[:at] + junk + offer[at + 1 :])
    except Rejected:
        return
    assert isinstance(step, parcel.Step)
