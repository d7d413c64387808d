"""Gathers the messages of a burst cheaply, so that several of them can share one piece."""

from typing import Final

from overlay.core.units import MS
from overlay.core.wire import frames

# All messages of a batch take the age of its first. That overstates an age by at most this much.
BATCH_US_MAX: Final = MS // 4
BATCH_BYTES_MAX: Final = 16_000
# What a message counts for beside its payload, so that a batch of empty ones is bounded too.
ITEM_BYTES: Final = 32


class Batch:
    """Messages for one peer and one service, with one lifetime.

    `lifetime_ms` is kept as the application gave it, even if that is None, so that it is quick to
    compare with the next message's.
    """

    def __init__(
        self, peer: str, lifetime_ms: int | None, service: str, body_bytes: int, room_bytes: int
    ) -> None:
        self.peer = peer
        self.lifetime_ms = lifetime_ms
        self.service = service
        self.born_us = 0
        self.payloads: list[bytes] = []
        self._room_bytes = min(room_bytes, BATCH_BYTES_MAX)
        # A bundle is never a fragment, so it can also use the room of a fragment's fields.
        spare_bytes = frames.PIECE_BYTES - frames.WHOLE_BYTES - frames.BUNDLE_ITEM_BYTES
        self._bundle_bytes_max = body_bytes + spare_bytes - (len(service) + 1 if service else 0)

    def add(
        self, now: int, peer: str, payload: bytes, lifetime_ms: int | None, service: str
    ) -> bool:
        """Return False if the message does not belong in this batch, or does not fit."""
        if not self.payloads:
            self.born_us = now
        room_bytes = self._room_bytes - len(payload) - ITEM_BYTES
        if (
            room_bytes < 0
            # A message that has waited for room is older than the batch, and must keep its age.
            or not 0 <= now - self.born_us <= BATCH_US_MAX
            or peer != self.peer
            or lifetime_ms != self.lifetime_ms
            or service != self.service
            or len(payload) + frames.BUNDLE_ITEM_BYTES > self._bundle_bytes_max
        ):
            return False
        self._room_bytes = room_bytes
        self.payloads.append(payload)
        return True

    def bundles(self) -> list[list[bytes]]:
        """Cut the messages into bundles that each fit a frame."""
        bundles: list[list[bytes]] = []
        room_bytes = 0
        for payload in self.payloads:
            size = len(payload) + frames.BUNDLE_ITEM_BYTES
            if size > room_bytes:
                bundles.append([payload])
                room_bytes = self._bundle_bytes_max - size
            else:
                bundles[-1].append(payload)
                room_bytes -= size
        return bundles
