"""The disk under a simulated node's spool. It outlives the node's runs."""

from typing import TYPE_CHECKING

from overlay.core.spool.spool import Spool
from overlay.core.spool.store import Changes
from overlay.core.units import MS
from overlay.testing.network import Schedule

if TYPE_CHECKING:
    from overlay.testing.host import SimulatedNode


class Disk:
    """A write lands after half of `write_ms`, so a kill can fall on either side of it."""

    def __init__(self, node: "SimulatedNode", schedule: Schedule) -> None:
        self.rows: dict[bytes, bytes] = {}
        self.write_ms = 4
        self.full = False
        self._node = node
        self._schedule = schedule
        self._pending: Changes = {}

    def flush(self, now: int, spool: Spool) -> None:
        if now >= spool.shelf.write_us:
            self._pending = spool.shelf.take_changes(now)
            self._schedule.at(self._halfway_us(), self._land, spool)

    def close(self, now: int, spool: Spool) -> None:
        """A node that stops in good order waits for its last write."""
        self._apply(self._pending | spool.shelf.take_changes(now))

    def _land(self, spool: Spool) -> None:
        if self._alive(spool):
            self._schedule.at(self._halfway_us(), self._report, spool, self._apply(self._pending))

    def _report(self, spool: Spool, done: bool) -> None:
        if self._alive(spool):
            spool.written(self._node.now(), failed=not done)
            self._node.flush(self._node.now())

    def _apply(self, changes: Changes) -> bool:
        self._pending = {}
        for key, value in () if self.full else changes.items():
            if value is None:
                self.rows.pop(key, None)
            else:
                self.rows[key] = value
        return not self.full

    def _alive(self, spool: Spool) -> bool:
        return self._node.running and self._node.engine.spool is spool

    def _halfway_us(self) -> int:
        return self._schedule.now_us + self.write_ms * MS // 2
