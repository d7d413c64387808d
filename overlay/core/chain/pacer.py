"""Keeps an end's frames apart.

Frames sent back to back travel down the chain a few nodes apart, and drown each other at every
hop. The resends then come in a burst too, and can keep the chain jammed.
"""

from collections import Counter, deque
from typing import Final

from overlay.core.units import LONG_AGO, MS, NEVER

GAP_US: Final = 1 * MS
QUEUE_FRAMES_MAX: Final = 128


class Pacer[T]:
    """After each `add`, and at `deadline_us`, send what `take` gives."""

    def __init__(self, counters: Counter[str], gap_us: int = GAP_US) -> None:
        self._counters = counters
        self._gap_us = gap_us
        self._queue: deque[T] = deque()
        self._free_us = LONG_AGO

    @property
    def deadline_us(self) -> int:
        return self._free_us if self._queue else NEVER

    def add(self, frame: T) -> None:
        """A full queue drops its oldest frame, which is the likeliest to have been resent."""
        if len(self._queue) >= QUEUE_FRAMES_MAX:
            self._queue.popleft()
            self._counters["chain_queue_dropped"] += 1
        self._queue.append(frame)

    def take(self, now: int) -> list[T]:
        """One frame at most, however late the call, unless the gap is 0."""
        due = []
        while self._queue and now >= self._free_us:
            due.append(self._queue.popleft())
            self._free_us = now + self._gap_us
        return due
