"""The messages of a burst, gathered at next to no cost each until they are cut into bundles."""

from collections.abc import Iterator

from overlay.core.peer.peer import Peer
from overlay.core.units import MS
from overlay.core.wire import frames as wire

# A batch's messages all take the age of the one before them, which overstates theirs by this.
BATCH_US_MAX = MS // 4
BATCH_BYTES_MAX = 16_000
# What a message counts beside its payload, so that a batch of empty ones is bounded too.
ITEM_BYTES = 32


class Batch:
    """`lifetime_ms` is as the application gave it, so that comparing it takes one step."""

    __slots__ = (
        "_room_bytes",
        "_size_max",
        "born_us",
        "lifetime_ms",
        "payloads",
        "peer",
        "service",
    )

    def __init__(
        self, now: int, peer: Peer, lifetime_ms: int | None, service: str, room: int
    ) -> None:
        self.peer, self.lifetime_ms, self.service, self.born_us = peer, lifetime_ms, service, now
        self.payloads: list[bytes] = []
        self._room_bytes = min(room, BATCH_BYTES_MAX)
        # A bundle is never a fragment, so it has the room of a fragment's fields too.
        spare_bytes = wire.PIECE_BYTES - wire.WHOLE_BYTES - wire.BUNDLE_ITEM_BYTES
        self._size_max = peer.outbox.body_bytes + spare_bytes - (len(service) + 1 if service else 0)

    def add(
        self, now: int, name: str, payload: bytes, lifetime_ms: int | None, service: str
    ) -> bool:
        room_bytes = self._room_bytes - len(payload) - ITEM_BYTES
        if (
            room_bytes < 0
            or now - self.born_us > BATCH_US_MAX
            or name != self.peer.name
            or lifetime_ms != self.lifetime_ms
            or service != self.service
            or len(payload) + wire.BUNDLE_ITEM_BYTES > self._size_max
        ):
            return False
        self._room_bytes = room_bytes
        self.payloads.append(payload)
        return True

    def bundles(self) -> Iterator[list[bytes]]:
        start, room_bytes = 0, self._size_max
        for end, payload in enumerate(self.payloads):
            size = len(payload) + wire.BUNDLE_ITEM_BYTES
            if size > room_bytes:
                yield self.payloads[start:end]
                start, room_bytes = end, self._size_max
            room_bytes -= size
        if self.payloads:
            yield self.payloads[start:]
