"""The disk under a simulated node's spool. It keeps its rows when the node restarts."""

from collections.abc import Callable

from overlay.core.engine import DiskChanges
from overlay.core.units import MS
from overlay.testing.network import Schedule


class Disk:
    """A write lands after half of `write_ms`, so a kill can fall on either side of it."""

    def __init__(self, schedule: Schedule) -> None:
        self.rows: dict[bytes, bytes] = {}
        self.write_ms = 4
        self.full = False
        self._schedule = schedule
        # Until these times, the disk refuses everything, or answers nothing.
        self._fails_until_us = self._hangs_until_us = 0
        # The write that has begun and has not yet been reported.
        self._writing: DiskChanges | None = None

    @property
    def works(self) -> bool:
        return self._schedule.now_us >= max(self._fails_until_us, self._hangs_until_us)

    @property
    def hangs(self) -> bool:
        return self._schedule.now_us < self._hangs_until_us

    def fail(self, until_us: int, *, hangs: bool) -> None:
        if hangs:
            self._hangs_until_us = max(self._hangs_until_us, until_us)
        else:
            self._fails_until_us = max(self._fails_until_us, until_us)

    def is_writing(self, changes: DiskChanges) -> bool:
        return changes is self._writing

    def write(self, changes: DiskChanges, report: Callable[[bool], None]) -> None:
        """`report` is called with whether the write has succeeded, unless it is abandoned."""
        self._writing = changes
        self._schedule.at(self._halfway_us(), self._land, changes, report)

    def finish(self) -> bool | None:
        """End the write that is under way at once. Return its result, or None if there is none."""
        changes, self._writing = self._writing, None
        return None if changes is None or self.hangs else self.apply(changes)

    def abandon(self) -> None:
        self._writing = None

    def apply(self, changes: DiskChanges) -> bool:
        done = self.works and not self.full
        for key, value in changes.items() if done else ():
            if value is None:
                self.rows.pop(key, None)
            else:
                self.rows[key] = value
        return done

    def _land(self, changes: DiskChanges, report: Callable[[bool], None]) -> None:
        if changes is self._writing and self.hangs:
            self._schedule.at(self._hangs_until_us, self._land, changes, report)
        elif changes is self._writing:
            self._schedule.at(self._halfway_us(), self._end, changes, report, self.apply(changes))

    def _end(self, changes: DiskChanges, report: Callable[[bool], None], done: bool) -> None:
        if changes is self._writing:
            self._writing = None
            report(done)

    def _halfway_us(self) -> int:
        return self._schedule.now_us + self.write_ms * MS // 2
