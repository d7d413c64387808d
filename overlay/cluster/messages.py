"""What crosses Redis, and on which channels. Redis stores nothing."""

from typing import Annotated

import msgspec

from overlay.core.crypto.identity import Member
from overlay.core.wire import frames

# The first byte of every message. Within a version, fields may be added at the end.
VERSION = 1
ID_BYTES = 8
BATCH_FRAMES_MAX = 256
MESSAGE_BYTES_MAX = 1 << 20

# Random, and new in each process, so that two which share a file are still told apart.
Id = Annotated[bytes, msgspec.Meta(min_length=ID_BYTES, max_length=ID_BYTES)]
Term = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
# The train's host, the gateway's note of its listener and the source, and the frame.
Item = tuple[
    Annotated[str, msgspec.Meta(max_length=64)],
    Annotated[bytes, msgspec.Meta(max_length=256)],
    Annotated[bytes, msgspec.Meta(min_length=1, max_length=frames.DATAGRAM_BYTES_MAX)],
]


class Batch(msgspec.Struct, array_like=True, tag=0, gc=False):
    sender: Id
    items: Annotated[list[Item], msgspec.Meta(max_length=BATCH_FRAMES_MAX)]


class Claim(msgspec.Struct, array_like=True, tag=1, frozen=True):
    """A control server holds the lease for this long. For 0 ms: it gives the lease up."""

    sender: Id
    term: Term
    lease_ms: Annotated[int, msgspec.Meta(ge=0, le=60_000)]

    @property
    def rank(self) -> tuple[int, bytes]:
        return self.term, self.sender


class Presence(msgspec.Struct, array_like=True, tag=2, frozen=True):
    """A gateway, or else a standby, with the highest term that it has heard of."""

    sender: Id
    term: Term
    gateway: Annotated[str, msgspec.Meta(max_length=64)] = ""


Message = Batch | Claim | Presence

_HEAD = bytes([VERSION])
_encode = msgspec.msgpack.Encoder().encode
_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)


def encode(message: Message) -> bytes:
    return _HEAD + _encode(message)


def decode_untrusted(data: bytes) -> Message:
    if data[:1] != _HEAD:
        raise frames.Rejected("redis_other_version")
    if len(data) > MESSAGE_BYTES_MAX:
        raise frames.Rejected("redis_malformed")
    try:
        return _decoder.decode(data[1:])
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise frames.Rejected("redis_malformed") from None


class Channels:
    """Named after the fleet and the wayside, which keeps those that share a Redis apart."""

    def __init__(self, wayside: Member) -> None:
        self._prefix = f"railoverlay:{wayside.overlay_id}:{wayside.name}:".encode()
        self.claims = self._prefix + b"claims"
        self.presence = self._prefix + b"presence"

    def frames_for(self, process: bytes) -> bytes:
        return self._prefix + process.hex().encode()
