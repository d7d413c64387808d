"""Log lines on their way to a reader that may stop. A thread waits for it, and the node never."""

import os
import threading
import time
import weakref
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

_IDLE_S = 5.0

# The counters of every node and gateway that runs on real sockets. They share the process's log.
running: list[Counter[str]] = []
_backlogs: weakref.WeakSet[Backlog[object]] = weakref.WeakSet()


@dataclass(frozen=True, slots=True)
class _Entry[T]:
    item: T
    size: int
    lines: int


@dataclass(slots=True)
class _Gap:
    """Stands in the queue where lines were dropped."""

    lines: int = 0


class Backlog[T]:
    """A bounded queue, and the thread that empties it in order.

    The thread passes items to `write`, up to `batch_size` at once, and the number of lines that
    are missing at a place to `report`. If `write` raises, its lines count as dropped too.
    """

    def __init__(
        self,
        write: Callable[[list[T]], object],
        report: Callable[[int], object],
        *,
        size_max: int,
        batch_size: int = 1,
    ) -> None:
        self._write, self._report = write, report
        self._size_max, self._batch_size = size_max, batch_size
        self._reset()
        _backlogs.add(self)

    def _reset(self) -> None:
        self._changed = threading.Condition()
        self._queue: deque[_Entry[T] | _Gap] = deque()
        self._size = 0
        self._unreported = 0
        self._has_thread = self._writing = False

    @property
    def busy(self) -> bool:
        return bool(self._queue) or self._writing

    def put(self, item: T, *, size: int = 1, lines: int = 1) -> None:
        with self._changed:
            last = self._queue[-1] if self._queue else None
            # A gap lasts until half of the room is free, or a slow reader would get one per line.
            if isinstance(last, _Gap) and self._size > self._size_max // 2:
                last.lines += lines
                _count(lines)
            elif self._size + size > self._size_max:
                self._queue.append(_Gap(lines))
                _count(lines)
            else:
                self._queue.append(_Entry(item, size, lines))
                self._size += size
            self._changed.notify_all()
            if not self._has_thread:
                self._has_thread = True
                try:
                    threading.Thread(target=self._run, name="overlay-log", daemon=True).start()
                except RuntimeError:  # the host has no thread to spare, so the next line tries
                    self._has_thread = False

    def drain(self, deadline_s: float) -> bool:
        """Wait until all is written, or `time.monotonic()` is `deadline_s`. True if all is."""
        with self._changed:
            return self._changed.wait_for(lambda: not self.busy, deadline_s - time.monotonic())

    def _run(self) -> None:
        while (batch := self._take()) is not None:
            if self._unreported:
                with suppress(Exception):
                    self._report(self._unreported)
                    self._unreported = 0
            try:
                if batch:
                    self._write([entry.item for entry in batch])
            except Exception:  # a full disk or a closed pipe, and nowhere to say so
                lines = sum(entry.lines for entry in batch)
                self._unreported += lines
                _count(lines)

    def _take(self) -> list[_Entry[T]] | None:
        """The next entries up to a gap, or None if the thread has been idle and is to end."""
        with self._changed:
            self._writing = False
            self._changed.notify_all()
            if not self._changed.wait_for(lambda: self._queue, _IDLE_S):
                self._has_thread = False
                return None
            self._writing = True
            batch: list[_Entry[T]] = []
            room = self._batch_size
            while self._queue:
                first = self._queue[0]
                if batch and (isinstance(first, _Gap) or first.size > room):
                    break
                self._queue.popleft()
                if isinstance(first, _Gap):
                    self._unreported += first.lines
                else:
                    batch.append(first)
                    room -= first.size
                    self._size -= first.size
            return batch


def _count(lines: int) -> None:
    for counters in tuple(running):
        counters["log_lines_dropped"] += lines


def _reset_in_child() -> None:
    """A forked process has none of its parent's threads, and must not repeat its lines."""
    running.clear()
    for backlog in _backlogs:
        backlog._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_in_child)
