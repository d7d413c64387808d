"""What a spool holds. All of it is in memory, and each change is handed to the driver to write.

The driver writes the changes as one transaction, and then reports the result. Whatever depends on
a change being on disk waits as a `Pending`, until that report.
"""

import heapq
from collections import Counter
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Final

import msgspec

from overlay.core.context import DiskChanges, Environment
from overlay.core.spool.parcel import Label, encode
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire import structs

# What a record costs beside its body, so that empty ones are bounded too.
RECORD_COST_BYTES: Final = 256
# The spool's clock is saved this often, so a crash forgets at most this much of a parcel's age.
CHECKPOINT_US: Final = 10 * SECOND
REWRITE_US: Final = SECOND
# The start of 2020. A calendar that shows an earlier date has not been set.
CALENDAR_MS_MIN: Final = 1_577_836_800_000
# Rows are loaded in portions, so that a large spool that opens late delays no poll.
ROWS_AT_ONCE: Final = 200
_CLOCK: Final = b"clock"
_RECORD: Final = b"r"


class Pending:
    """Something that may be done only once all changes so far are on disk."""


class Share(IntEnum):
    """Each has a third of the room, so that none can crowd out another."""

    SENT = 0
    CARRIED = 1
    RECEIVED = 2


class Record(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """`body` is sealed in a parcel that we only carry. It is None once it has been read."""

    share: Share
    label: Label
    born_ms: int
    body: bytes | None
    service: str = ""
    path: str = ""

    @property
    def expires_ms(self) -> int:
        return self.born_ms + self.label.lifetime_ms

    @property
    def cost(self) -> int:
        return RECORD_COST_BYTES + len(self.body or b"")


def key_of(share: Share, label: Label) -> bytes:
    hint = label.hint if share is Share.CARRIED else b""
    return _RECORD + encode((share, label.id, label.sender, label.recipient, label.receipt, hint))


def _born_ms(row: tuple[bytes, Record]) -> int:
    return row[1].born_ms


class Store:
    def __init__(self, env: Environment, now: int, size_bytes: int) -> None:
        self._env = env
        self._share_bytes = size_bytes // len(Share)
        self.records: dict[bytes, Record] = {}
        self.used_bytes: Counter[Share] = Counter()
        self.bodies: Counter[Share] = Counter()
        self._expiries: list[tuple[int, bytes]] = []
        # The keys of received messages that are past their lifetime. We remember them until the
        # room is needed: a carrier that was switched off, and has no calendar, takes its copy to
        # be younger than it is and may still bring it.
        self._spare: dict[bytes, None] = {}
        self._changes: DiskChanges = {}
        self._waiting: list[Pending] = []
        self._writing: tuple[DiskChanges, list[Pending]] | None = None
        self._write_us = self._checkpoint_us = now
        self._closing = False
        self.failing = False
        self._origin_us = now

    def load(self, rows: Mapping[bytes, bytes]) -> Iterator[None]:
        """Load the records and set the spool's clock, with a pause after each portion."""
        clock_ms, calendar_ms = 0, self._calendar_ms()
        found: list[tuple[bytes, Record]] = []
        for count, (key, value) in enumerate(rows.items(), 1):
            try:
                if key == _CLOCK:
                    clock_ms, then_ms = msgspec.msgpack.decode(value, type=tuple[int, int])
                    if then_ms >= CALENDAR_MS_MIN:
                        clock_ms += max(calendar_ms - then_ms, 0)
                elif key.startswith(_RECORD):
                    found.append((key, msgspec.msgpack.decode(value, type=Record)))
            except structs.DECODE_ERRORS:
                self._env.counters["spool_damaged"] += 1
                self._changes[key] = None
            if count % ROWS_AT_ONCE == 0:
                yield None
        found.sort(key=_born_ms)
        for count, (key, record) in enumerate(found, 1):
            self._hold(key, record)
            clock_ms = max(clock_ms, record.born_ms)
            if count % ROWS_AT_ONCE == 0:
                yield None
        self._origin_us -= clock_ms * MS

    def clock_ms(self, now: int) -> int:
        """The spool's clock goes on across restarts, and never steps while the node runs."""
        return (now - self._origin_us) // MS

    def _calendar_ms(self) -> int:
        return int(self._env.calendar_s() * 1000)

    # Records

    def has_room(self, share: Share, body_bytes: int) -> bool:
        limit_bytes = self._share_bytes - RECORD_COST_BYTES - body_bytes
        while share is Share.RECEIVED and self._spare and self.used_bytes[share] > limit_bytes:
            self.remove(next(iter(self._spare)))
        return self.used_bytes[share] <= limit_bytes and not self.failing

    def put(self, record: Record) -> bytes:
        key = key_of(record.share, record.label)
        self._release(key)
        self._hold(key, record)
        self.write(key, encode(record))
        return key

    def remove(self, key: bytes) -> Record | None:
        if record := self._release(key):
            self.write(key, None)
        return record

    def expire(self, now: int, most: int) -> Iterator[tuple[bytes, Record]]:
        """Drop up to `most` records whose lifetime has ended, and yield those that had a body."""
        expiries, clock_ms = self._expiries, self.clock_ms(now)
        for _ in range(most):
            if not expiries or expiries[0][0] > clock_ms:
                return
            key = heapq.heappop(expiries)[1]
            record = self.records.get(key)
            if record is None or record.expires_ms > clock_ms:
                continue
            if record.share is not Share.RECEIVED:
                self.remove(key)
            elif record.body is None:
                self._spare[key] = None
            else:
                self.put(msgspec.structs.replace(record, body=None))
            if record.body is not None:
                yield key, record

    @property
    def expiry_us(self) -> int:
        return self._origin_us + self._expiries[0][0] * MS if self._expiries else NEVER

    def _hold(self, key: bytes, record: Record) -> None:
        self.records[key] = record
        self.used_bytes[record.share] += record.cost
        self.bodies[record.share] += record.body is not None
        heapq.heappush(self._expiries, (record.expires_ms, key))
        if len(self._expiries) > 3 * len(self.records) + 64:  # most are of records long gone
            self._expiries[:] = [(held.expires_ms, at) for at, held in self.records.items()]
            heapq.heapify(self._expiries)

    def _release(self, key: bytes) -> Record | None:
        if record := self.records.pop(key, None):
            self.used_bytes[record.share] -= record.cost
            self.bodies[record.share] -= record.body is not None
            self._spare.pop(key, None)
        return record

    # The disk

    def write(self, key: bytes, value: bytes | None) -> None:
        self._changes[key] = value

    def after_write(self, pending: Pending) -> None:
        self._waiting.append(pending)

    def close(self) -> None:
        """Ask for one last write, which also saves the clock."""
        self._closing = True

    @property
    def write_us(self) -> int:
        """When `take_changes` is next due."""
        if self._writing is not None:
            return NEVER
        if self._closing:
            return LONG_AGO
        if self._changes or self._waiting:
            return self._write_us
        return self._checkpoint_us if self.bodies.total() else NEVER

    def take_changes(self, now: int) -> DiskChanges:
        changes = self._changes | {_CLOCK: encode((self.clock_ms(now), self._calendar_ms()))}
        self._writing, self._changes, self._waiting = (changes, self._waiting), {}, []
        self._checkpoint_us, self._closing = now + CHECKPOINT_US, False
        return changes

    def note_stall(self) -> None:
        """The write under way takes too long. Nothing more is taken until it has succeeded."""
        self.failing = True

    def written(self, now: int, *, failed: bool) -> list[Pending]:
        """Return what may now be done. After a failure, the changes are tried again later."""
        assert self._writing is not None
        (changes, waiting), self._writing, self.failing = self._writing, None, failed
        if failed:
            self._changes, self._waiting = changes | self._changes, waiting + self._waiting
            self._write_us = now + REWRITE_US
        return [] if failed else waiting
