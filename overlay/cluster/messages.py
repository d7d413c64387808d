"""The messages that pass through Redis, and their pub/sub channels. Redis stores nothing."""

from typing import Annotated

import msgspec

from overlay.core.crypto.identity import Member
from overlay.core.wire import frames, structs

# The first byte of every message. Within a version, fields may be added at the end.
VERSION = 1
ID_BYTES = 8
BATCH_FRAMES_MAX = 256
MESSAGE_BYTES_MAX = 1 << 20
LEASE_MS_MAX = 60_000

# Each process draws a random id, so that two which run from the same file can be told apart.
Id = Annotated[bytes, msgspec.Meta(min_length=ID_BYTES, max_length=ID_BYTES)]
# The term rises by one each time that a backend takes the lease.
Term = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
# One frame in a batch: the train's host, the gateway's return route, and the frame itself. The
# route names the listener and the source address, and only that gateway reads it.
Item = tuple[
    Annotated[str, msgspec.Meta(max_length=64)],
    Annotated[bytes, msgspec.Meta(max_length=256)],
    Annotated[bytes, msgspec.Meta(min_length=1, max_length=frames.DATAGRAM_BYTES_MAX)],
]


class Batch(msgspec.Struct, array_like=True, tag=0, gc=False):
    sender: Id
    items: Annotated[list[Item], msgspec.Meta(max_length=BATCH_FRAMES_MAX)]
    # It rises with each batch of a sender, and is 0 from release 0.1.0. A process that takes over
    # tells by it which batches the old one has had.
    number: Annotated[int, msgspec.Meta(ge=0, le=1 << 62)] = 0


class Claim(msgspec.Struct, array_like=True, tag=1, frozen=True):
    """A backend's claim to hold the lease for `lease_ms`. A claim for 0 ms releases the lease."""

    sender: Id
    term: Term
    lease_ms: Annotated[int, msgspec.Meta(ge=0, le=LEASE_MS_MAX)]

    @property
    def rank(self) -> tuple[int, bytes]:
        """Of two competing claims, the one with the higher rank wins."""
        return self.term, self.sender


class Presence(msgspec.Struct, array_like=True, tag=2, frozen=True):
    """Announces a gateway, or a standby if `gateway` is empty, and the highest term it knows."""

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
        raise structs.Rejected("redis_other_version")
    if len(data) > MESSAGE_BYTES_MAX:
        raise structs.Rejected("redis_malformed")
    try:
        return _decoder.decode(data[1:])
    except msgspec.DecodeError, UnicodeError, RecursionError:
        raise structs.Rejected("redis_malformed") from None


class Channels:
    """The channels' names include the fleet and the wayside, so several can share a Redis."""

    def __init__(self, wayside: Member) -> None:
        self._prefix = f"railoverlay:{wayside.overlay_id}:{wayside.name}:".encode()
        self.claims = self._prefix + b"claims"
        self.presence = self._prefix + b"presence"
        # Nobody subscribes to this. A beacon there makes a round trip and announces nothing.
        self.unheard = self._prefix + b"unheard"

    def frames_for(self, process: bytes) -> bytes:
        return self._prefix + process.hex().encode()
