"""The chain's frame, and the hop keys that admit it to forwarding."""

import hashlib
import hmac
import struct
from collections.abc import Mapping
from enum import IntEnum
from typing import Final, NamedTuple

from overlay.core.wire.structs import Rejected

VERSION: Final = 1
KEY_BYTES: Final = 32
RUN_BYTES: Final = 8
ADDRESS_BYTES: Final = 8
TAG_BYTES: Final = 16
EPOCH_MAX: Final = 0xFFFF_FFFF
EPOCHS_MAX: Final = 8

# Version, direction, epoch, origin and run together, counter, destination.
_HEADER: Final = struct.Struct(f"!BBI{ADDRESS_BYTES + RUN_BYTES}sQ{ADDRESS_BYTES}s")
OVERHEAD_BYTES: Final = _HEADER.size + TAG_BYTES
DATAGRAM_BYTES_MAX: Final = 1200
PAYLOAD_BYTES_MAX: Final = DATAGRAM_BYTES_MAX - OVERHEAD_BYTES


class Direction(IntEnum):
    LEFT = 1
    RIGHT = 2
    BOTH = 3


_DIRECTIONS: Final = {direction.value: direction for direction in Direction}


class Frame(NamedTuple):
    """`source` and `counter` together identify a frame.

    `source` is the origin's address, followed by random bytes that are new each time it starts.
    """

    direction: Direction
    epoch: int
    source: bytes
    counter: int
    destination: bytes
    payload: bytes

    @property
    def origin(self) -> bytes:
        return self.source[:ADDRESS_BYTES]


def address_of(name: str) -> bytes:
    """A node's address on the chain. It follows from the name, so nobody has to assign it."""
    return hashlib.sha256(b"railoverlay chain address " + name.encode()).digest()[:ADDRESS_BYTES]


class HopKeys:
    """Frames under any of `keys` are accepted. An end sends under `send_epoch`."""

    def __init__(self, keys: Mapping[int, bytes], send_epoch: int) -> None:
        self.replace(keys, send_epoch)

    def replace(self, keys: Mapping[int, bytes], send_epoch: int) -> None:
        """Takes effect with the next frame. After a ValueError the old keys still hold."""
        if len(keys) > EPOCHS_MAX:
            raise ValueError(f"there are {len(keys)} hop keys, but at most {EPOCHS_MAX} may be")
        for epoch, key in keys.items():
            if not 0 <= epoch <= EPOCH_MAX:
                raise ValueError(f"the epoch {epoch} is not between 0 and {EPOCH_MAX}")
            if len(key) != KEY_BYTES:
                raise ValueError(f"the key of epoch {epoch} has {len(key)} bytes, not {KEY_BYTES}")
        if send_epoch not in keys:
            raise ValueError(f"there is no hop key of epoch {send_epoch} to send with")
        self._macs = {epoch: hmac.new(key, digestmod="sha256") for epoch, key in keys.items()}
        self.send_epoch = send_epoch

    @property
    def epochs(self) -> list[int]:
        return sorted(self._macs)

    def seal(self, frame: Frame) -> bytes:
        body = _HEADER.pack(VERSION, *frame[:-1]) + frame.payload
        return body + self._tag(frame.epoch, body)

    def open(self, datagram: bytes) -> Frame:
        """Parses untrusted bytes. Raises Rejected."""
        if datagram and datagram[0] != VERSION:
            raise Rejected("chain_unknown_version")
        if not OVERHEAD_BYTES <= len(datagram) <= DATAGRAM_BYTES_MAX:
            raise Rejected("chain_malformed")
        _, direction, epoch, source, counter, destination = _HEADER.unpack_from(datagram)
        if epoch not in self._macs:
            raise Rejected("chain_unknown_epoch")
        body = datagram[:-TAG_BYTES]
        if not hmac.compare_digest(self._tag(epoch, body), datagram[-TAG_BYTES:]):
            raise Rejected("chain_forged")
        if direction not in _DIRECTIONS:
            raise Rejected("chain_malformed")
        payload = body[_HEADER.size :]
        return Frame(_DIRECTIONS[direction], epoch, source, counter, destination, payload)

    def _tag(self, epoch: int, body: bytes) -> bytes:
        mac = self._macs[epoch].copy()
        mac.update(body)
        return mac.digest()[:TAG_BYTES]
