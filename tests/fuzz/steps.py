"""Reads any bytes as a sequence of steps, and writes the sequences that serve as seeds."""

import struct
from collections.abc import Iterator

STEPS_MAX = 64
_HEAD = struct.Struct("!BBH")  # action, argument, length of the body


def step(action: int, argument: int = 0, body: bytes = b"") -> bytes:
    return _HEAD.pack(action, argument, len(body)) + body


def steps(data: bytes, actions: int) -> Iterator[tuple[int, int, bytes]]:
    offset = 0
    for _ in range(STEPS_MAX):
        if offset + _HEAD.size > len(data):
            return
        action, argument, length = _HEAD.unpack_from(data, offset)
        start = offset + _HEAD.size
        offset = start + length % 2048
        yield action % actions, argument, data[start:offset]
