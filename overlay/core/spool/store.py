"""What a spool holds. All of it is in memory, and each change is handed to the driver to write.

The driver calls `take_changes`, writes them as one transaction, and calls `written`. Whatever
promises that something is on disk waits in `after_write`.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum

import msgspec

from overlay.core.context import Context
from overlay.core.spool.parcel import Label, encode
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames as wire

# What a record costs beside its body, so that empty ones are bounded too.
RECORD_COST_BYTES = 256
# A crash forgets at most this much of the time that parcels were held.
CHECKPOINT_US = 10 * SECOND
REWRITE_US = SECOND
# 2020. A calendar that says less has not been set.
CALENDAR_MS_MIN = 1_577_836_800_000
_CLOCK, _RECORD = b"clock", b"r"

# None deletes a key.
Changes = dict[bytes, bytes | None]


class Share(IntEnum):
    """Each has a third of the room, so that none can crowd out another."""

    SENT = 0
    CARRIED = 1
    RECEIVED = 2


class Record(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """`body` is sealed if another node sent it and is to get it; None once it has been read."""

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


class Shelf:
    def __init__(
        self, context: Context, now: int, size_bytes: int, rows: Mapping[bytes, bytes]
    ) -> None:
        self._context = context
        self._share_bytes = size_bytes // len(Share)
        self.records: dict[bytes, Record] = {}
        self.used_bytes: Counter[Share] = Counter()
        self.bodies: Counter[Share] = Counter()
        self._expiries: list[tuple[int, bytes]] = []
        # Ids past their lifetime. They stay until the room is needed, since a carrier that was
        # switched off with no calendar believes its copy younger than it is.
        self._spare: dict[bytes, None] = {}
        self._changes: Changes = {}
        self._waiting: list[Callable[[], object]] = []
        self._writing: tuple[Changes, list[Callable[[], object]]] | None = None
        self._write_us = self._checkpoint_us = now
        self.failing = False
        self._origin_us = now - self._load(rows) * MS

    def _load(self, rows: Mapping[bytes, bytes]) -> int:
        """Returns what the spool's clock now reads."""
        clock_ms = 0
        found = []
        for key, value in rows.items():
            try:
                if key == _CLOCK:
                    clock_ms, then_ms = msgspec.msgpack.decode(value, type=tuple[int, int])
                    if then_ms >= CALENDAR_MS_MIN:
                        clock_ms += max(self._calendar_ms() - then_ms, 0)
                elif key.startswith(_RECORD):
                    found.append((key, msgspec.msgpack.decode(value, type=Record)))
            except wire.MSGPACK_ERRORS:
                self._context.counters["spool_damaged"] += 1
                self._changes[key] = None
        for key, record in sorted(found, key=lambda pair: pair[1].born_ms):
            self._hold(key, record)
            clock_ms = max(clock_ms, record.born_ms)
        return clock_ms

    def clock_ms(self, now: int) -> int:
        """Goes on from run to run, and never steps while the node runs."""
        return (now - self._origin_us) // MS

    def _calendar_ms(self) -> int:
        return int(self._context.calendar_s() * 1000)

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
        """The records with a body whose lifetime has ended."""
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

    def after_write(self, action: Callable[[], object]) -> None:
        """Call `action` once all changes so far are on disk."""
        self._waiting.append(action)

    @property
    def write_us(self) -> int:
        """When `take_changes` is next due."""
        if self._writing is not None:
            return NEVER
        if self._changes or self._waiting:
            return self._write_us
        return self._checkpoint_us if self.bodies.total() else NEVER

    def take_changes(self, now: int) -> Changes:
        changes = self._changes | {_CLOCK: encode((self.clock_ms(now), self._calendar_ms()))}
        self._writing, self._changes, self._waiting = (changes, self._waiting), {}, []
        self._checkpoint_us = now + CHECKPOINT_US
        return changes

    def written(self, now: int, *, failed: bool = False) -> None:
        assert self._writing is not None
        (changes, waiting), self._writing, self.failing = self._writing, None, failed
        if failed:
            self._context.counters["spool_write_errors"] += 1
            self._changes, self._waiting = changes | self._changes, waiting + self._waiting
            self._write_us = now + REWRITE_US
        else:
            for action in waiting:
                action()
