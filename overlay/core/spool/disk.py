"""The state of a spool's disk. An engine starts without its spool, and is handed the rows later."""

from collections.abc import Iterator, Mapping, Sequence

from overlay.core.events import SPOOL_DAMAGED, SPOOL_UNWRITABLE, Alarm
from overlay.core.peer.table import PeerTable
from overlay.core.spool.service import SpoolService, SpoolSetup
from overlay.core.spool.spool import Spool


class SpoolDisk:
    def __init__(self, tables: Sequence[PeerTable], setup: SpoolSetup) -> None:
        self._tables = tables
        self._env = tables[0].env
        self._size_bytes = setup.size_mb * 1_000_000
        self._spool: Spool | None = None
        # The alarms that stand, by their reason.
        self.alarms: dict[str, Alarm] = {}

    def load(self, now: int, rows: Mapping[bytes, bytes]) -> Iterator[None]:
        self._spool = Spool(self._env, now, self._size_bytes)
        return self._spool.load(rows)

    def open(self, now: int, *, damaged: bool) -> SpoolService:
        assert self._spool is not None
        self.note_success()
        if damaged:
            self._env.counters["spool_damaged"] += 1
            self._raise(SPOOL_DAMAGED)
        return SpoolService(self._tables, now, self._spool)

    def note_success(self) -> None:
        self.alarms.pop(SPOOL_UNWRITABLE, None)

    def note_failure(self) -> None:
        self._env.counters["spool_write_errors"] += 1
        self._raise(SPOOL_UNWRITABLE)

    def _raise(self, reason: str) -> None:
        if reason not in self.alarms:
            name = self._env.identity.member.name
            self.alarms[reason] = Alarm(name, reason)
            self._env.alarm(name, reason)
