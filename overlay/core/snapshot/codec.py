"""A snapshot's bytes: a mark, a version, a checksum, and then `saved.Engine` in msgpack."""

import gc
import struct
import zlib
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Final

import msgspec

from overlay.core.snapshot import saved
from overlay.core.wire.structs import DECODE_ERRORS

VERSION: Final = 1
_MARK: Final = b"railoverlay snapshot"
_HEADER: Final = struct.Struct(f"!{len(_MARK)}sHI")  # mark, version, CRC-32 of the rest
_DECODER: Final = msgspec.msgpack.Decoder(saved.Engine)


class SnapshotError(ValueError):
    """An engine cannot take this snapshot. The text says why, and shows none of its contents."""


@contextmanager
def collector_paused() -> Iterator[None]:
    """A fleet's state is very many new objects and no garbage, and the trains are waiting."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def encode(state: saved.Engine) -> bytes:
    body = msgspec.msgpack.encode(state)
    return _HEADER.pack(_MARK, VERSION, zlib.crc32(body)) + body


def decode(data: bytes) -> saved.Engine:
    if len(data) < _HEADER.size or not data.startswith(_MARK):
        raise SnapshotError("the snapshot is damaged: it does not begin as one")
    _, version, checksum = _HEADER.unpack_from(data)
    if version > VERSION:
        raise SnapshotError(
            f"the snapshot is of version {version}, but this release reads only up to version "
            f"{VERSION}. Take over with a later release, or restart the node."
        )
    body = memoryview(data)[_HEADER.size :]
    if not version or zlib.crc32(body) != checksum:
        raise SnapshotError("the snapshot is damaged: its checksum is wrong")
    try:
        return _DECODER.decode(body)
    except DECODE_ERRORS:
        raise SnapshotError(
            "the snapshot holds state that this release does not know. "
            "Take over with a later release, or restart the node."
        ) from None


def read_address(address: saved.Address) -> tuple[str, Hashable]:
    return address[0], _as_tuples(address[1])


def _as_tuples(remote: object) -> Hashable:
    """msgpack gives a list for each tuple."""
    return tuple([_as_tuples(each) for each in remote]) if isinstance(remote, list) else remote


def write_number(number: int) -> bytes:
    """For a number that may pass the 64 bits that msgpack holds."""
    return number.to_bytes((number.bit_length() + 8) // 8, signed=True)


def read_number(data: bytes) -> int:
    return int.from_bytes(data, signed=True)
