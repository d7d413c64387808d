"""A stored message as it travels: a label for carriers, and a letter sealed to its recipient."""

from enum import IntEnum
from typing import Annotated, Final

import msgspec
from msgspec import Meta, Struct

from overlay.core.context import Environment
from overlay.core.crypto import noise
from overlay.core.crypto.identity import Member
from overlay.core.handshake import credentials
from overlay.core.settings import MESSAGE_BYTES_MAX, NAME_PATTERN
from overlay.core.wire import structs
from overlay.core.wire.structs import Rejected

PURPOSE: Final = b" spool"
ID_BYTES: Final = 16
HINT_BYTES: Final = 4
STORED_LIFETIME_MS_MAX: Final = 30 * 86_400_000
# Room for the certificate, the service and Noise.
SEALED_BYTES_MAX: Final = MESSAGE_BYTES_MAX + 1024

Name = Annotated[str, Meta(pattern=rf"\A{NAME_PATTERN}\Z")]
Count = Annotated[int, Meta(ge=0, le=1 << 40)]


class Label(Struct, frozen=True, array_like=True, gc=False):
    """A receipt has the id of the message that it confirms."""

    id: Annotated[bytes, Meta(min_length=ID_BYTES, max_length=ID_BYTES)]
    sender: Name
    recipient: Name
    lifetime_ms: Annotated[int, Meta(ge=1, le=STORED_LIFETIME_MS_MAX)]
    receipt: bool
    between_trains: bool
    # The first bytes of the key that it is sealed to. A copy for a renewed key is another parcel.
    hint: Annotated[bytes, Meta(max_length=HINT_BYTES)] = b""


class Letter(Struct, frozen=True, array_like=True):
    certificate: bytes
    service: Annotated[str, Meta(pattern=rf"\A({NAME_PATTERN})?\Z")]
    payload: Annotated[bytes, Meta(max_length=MESSAGE_BYTES_MAX)]


class Verdict(IntEnum):
    """The answer to an offer of a parcel, or to a chunk of it."""

    MORE = 0
    HELD = 1  # it is on the disk of the node that answers
    LATER = 2
    REFUSED = 3
    NO_SPOOL = 4


class Offer(Struct, frozen=True, array_like=True, tag=0):
    turn: Count
    label: Label
    age_ms: Count
    size: Annotated[int, Meta(ge=1, le=SEALED_BYTES_MAX)]


class Chunk(Struct, frozen=True, array_like=True, tag=1):
    turn: Count
    data: bytes


class Answer(Struct, frozen=True, array_like=True, tag=2):
    turn: Count
    verdict: Verdict


Step = Offer | Chunk | Answer
_STEPS: msgspec.msgpack.Decoder[Step] = msgspec.msgpack.Decoder(Step)
encode = msgspec.msgpack.encode


def decode_untrusted(data: bytes) -> Step:
    return structs.decode_untrusted(_STEPS, data)


def sealed_bytes(letter: Letter) -> int:
    return noise.FIRST_BYTES_MIN + len(encode(letter))


def seal(env: Environment, label: Label, letter: Letter, recipient: Member) -> bytes:
    ephemeral = noise.KeyPair(env.random_bytes(noise.KEY_BYTES))
    prologue = _prologue(env, label)
    return noise.seal(prologue, env.static, ephemeral, recipient.public_key, encode(letter))


def open_untrusted(env: Environment, label: Label, sealed: bytes) -> tuple[Member, Letter] | None:
    """Return None unless the label's sender is a valid member, and sealed it to our present key."""
    try:
        key, plain = noise.unseal(_prologue(env, label), env.static, sealed)
        letter = msgspec.msgpack.decode(plain, type=Letter)
        sender = credentials.identify(env, letter.certificate)
    except (noise.NoiseError, Rejected, *structs.DECODE_ERRORS):
        return None
    return (sender, letter) if (sender.name, sender.public_key) == (label.sender, key) else None


def _prologue(env: Environment, label: Label) -> bytes:
    """The label is part of the prologue, so no carrier can change anything in it."""
    return credentials.prologue(env.identity.authority.overlay_id, PURPOSE) + encode(label)
