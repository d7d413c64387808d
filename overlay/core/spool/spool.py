"""A node's stored messages: what it takes in, what it lets go, and what its application reads."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Final

from msgspec.structs import replace

from overlay.core.context import Environment
from overlay.core.crypto.identity import Member, Role
from overlay.core.events import Message, MessageExpired, MessagesDropped
from overlay.core.spool import parcel
from overlay.core.spool.contacts import Contacts
from overlay.core.spool.parcel import Label, Letter, Verdict
from overlay.core.spool.store import ROWS_AT_ONCE, Pending, Record, Share, Store, key_of
from overlay.core.units import MS, SECOND

# What expired while the node was off is reported once the application has had time to listen.
FIRST_EXPIRY_US: Final = SECOND
# Work is done in portions, so that a large spool delays no poll.
EXPIRIES_AT_ONCE: Final = 50
EXPIRY_INTERVAL_US: Final = 10 * MS


class RecordWritten(Pending):
    """A new record is on disk. If it is a receipt, `first_to` names the carrier to try first."""

    def __init__(self, key: bytes, share: Share, first_to: str) -> None:
        self.key = key
        self.share = share
        self.first_to = first_to


class ReadWritten(Pending):
    """A message that is being read. It is `written` once the disk says that it was read."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.written = False

    def on_written(self) -> None:
        self.written = True


class Spool:
    def __init__(self, env: Environment, now: int, size_bytes: int) -> None:
        self._env = env
        self.counters = env.counters
        self.name = env.identity.member.name
        self.store = Store(env, now, size_bytes)
        self.contacts = Contacts(env, self.store)
        # The keys of the records on disk that are to be passed on, by recipient, and of those that
        # the application has yet to read.
        self.outgoing: dict[str, dict[bytes, None]] = {}
        self._unread: dict[str, dict[bytes, int]] = {}  # by service, with their order of arrival
        self._arrivals = 0
        # The messages that are being read. Each is handed over only once the disk has it marked as
        # read, so that it cannot be delivered a second time after a crash.
        self._claims: list[ReadWritten] = []
        self._expire_us = now

    def load(self, rows: Mapping[bytes, bytes]) -> Iterator[None]:
        """Take in what the file holds, with a pause after each portion."""
        yield from self.store.load(rows)
        yield from self.contacts.load(rows)
        for count, key in enumerate(self.store.records, 1):
            self.enlist(key)
            if count % ROWS_AT_ONCE == 0:
                yield None

    def start(self, now: int) -> None:
        self._expire_us = now + FIRST_EXPIRY_US

    def alarm(self, reason: str, peer: str) -> None:
        self._env.alarm(peer, reason)

    def enlist(self, key: bytes) -> Record | None:
        """Make a record that is on disk available. Return it if it is for another node."""
        record = self.store.records.get(key)
        if record is None or record.body is None:
            return None
        if record.share is Share.RECEIVED:
            self._arrivals += 1
            self._unread.setdefault(record.service, {})[key] = self._arrivals
            return None
        self.outgoing.setdefault(record.label.recipient, {})[key] = None
        return record

    def gauges(self) -> dict[str, int]:
        bodies = self.store.bodies
        return {
            "spool_waiting": bodies[Share.SENT],
            "spool_carrying": bodies[Share.CARRIED],
            "spool_unread": bodies[Share.RECEIVED],
            "spool_bytes": self.store.used_bytes.total(),
        }

    # The application's side

    def send(self, now: int, to: Member, payload: bytes, lifetime_ms: int, service: str) -> bytes:
        """Return the message's key, for `withdraw`. The caller has made sure that there is room."""
        label = self._label(self._env.random_bytes(parcel.ID_BYTES), to, lifetime_ms)
        self.counters["spool_sent"] += 1
        return self._put(Record(Share.SENT, label, self.store.clock_ms(now), payload, service))

    def withdraw(self, key: bytes) -> None:
        if self._remove(key):
            self.counters["spool_sent"] -= 1

    def is_readable(self, service: str | None, subscribed: Container[str]) -> bool:
        """Whether a call of `read` would do anything."""
        claim = self._claim_of(service, subscribed)
        if claim is not None:
            return claim.written
        if service is not None:
            return service in self._unread
        return any(name not in subscribed for name in self._unread)

    def read(self, now: int, service: str | None, subscribed: Container[str]) -> Message | None:
        """Read a message of this service, or with None of any service that is not `subscribed`.

        One call claims a message and starts a write. A call after that write returns it.
        """
        clock_ms = self.store.clock_ms(now)
        while self.is_readable(service, subscribed):
            claim = self._claim_of(service, subscribed)
            if claim is None:
                names = [name for name in self._unread if name not in subscribed]
                self._claim(names if service is None else [service])
                continue
            self._claims.remove(claim)
            record = claim.record
            if clock_ms >= record.expires_ms:
                self.counters["spool_expired"] += 1
                self._env.emit(MessagesDropped(record.label.sender, 1))
            else:
                self.counters["spool_delivered"] += 1
                age_s, body = (clock_ms - record.born_ms) / 1000, record.body or b""
                sender = record.label.sender
                return Message(sender, body, record.path, age_s, record.service, stored=True)
        return None

    def _claim_of(self, service: str | None, subscribed: Container[str]) -> ReadWritten | None:
        for claim in self._claims:
            name = claim.record.service
            if name == service or (service is None and name not in subscribed):
                return claim
        return None

    def _claim(self, services: list[str]) -> None:
        """Claim whichever unread message of these services arrived first."""
        _, key = min(
            [(n, key) for name in services for key, n in islice(self._unread[name].items(), 1)]
        )
        record = self.store.records[key]
        self._unlist(key, record)
        self._claims.append(ReadWritten(record))
        self.store.put(replace(record, body=None))
        self.store.after_write(self._claims[-1])

    def close(self) -> None:
        for claim in self._claims:  # these were never handed over, so they are unread again
            self.store.put(claim.record)
        self._claims.clear()
        self.store.close()

    # The side of other nodes

    def consider(self, label: Label, size: int, giver: Member) -> Verdict:
        """Return MORE if we want this parcel. A verdict of HELD must wait for the next write."""
        ours = label.recipient == self.name
        share = Share.RECEIVED if ours else Share.CARRIED
        if ours and label.receipt:
            return Verdict.MORE if self._confirmed_by(label) in self.store.records else Verdict.HELD
        if self.store.failing:
            return Verdict.LATER
        if key_of(share, label) in self.store.records:
            self.counters["spool_duplicate"] += 1
            return Verdict.HELD
        # A train carries only what the sender itself hands it, so no parcel can circle.
        at_wayside = self._env.identity.member.role is Role.WAYSIDE
        allowed = ours or giver.name == label.sender or (at_wayside and label.between_trains)
        if not allowed or label.sender == self.name or (not ours and self._is_barred(label)):
            self.counters["spool_refused"] += 1
            return Verdict.REFUSED
        if not self.store.has_room(share, size):
            self.counters["spool_full"] += 1
            return Verdict.LATER
        return Verdict.MORE

    def accept(
        self, label: Label, sealed: bytes, born_ms: int, giver: Member, path: str
    ) -> Verdict:
        if (verdict := self.consider(label, len(sealed), giver)) is not Verdict.MORE:
            return verdict
        if label.recipient != self.name:
            self.counters["spool_carried"] += 1
            self._put(Record(Share.CARRIED, label, born_ms, sealed))
            return Verdict.HELD
        opened = parcel.open_untrusted(self._env, label, sealed)
        if opened is None:
            self.counters["spool_refused"] += 1
            return Verdict.REFUSED
        sender, letter = opened
        self.contacts.learn(sender)
        if label.receipt:
            self.passed_on(self._confirmed_by(label))
            return Verdict.HELD
        self._put(Record(Share.RECEIVED, label, born_ms, letter.payload, letter.service, path))
        # If there is no room for the receipt, the sender will ask when it next meets us.
        if giver.name != sender.name and self.store.has_room(Share.CARRIED, 0):
            receipt = replace(self._label(label.id, sender, label.lifetime_ms), receipt=True)
            self._put(Record(Share.CARRIED, receipt, born_ms, b""), giver.name)
        return Verdict.HELD

    def pack(self, record: Record) -> tuple[Label, int, Callable[[], bytes]] | None:
        """Return a parcel's label, its size, and a function that makes its bytes.

        Our own parcel is sealed anew for each node that takes it, and only once that has agreed.
        """
        body = record.body or b""
        if record.label.sender != self.name:
            if self._is_barred(record.label):
                return None
            return record.label, len(body), lambda: body
        to = self.contacts.get(record.label.recipient)
        if to is None:
            return None
        label = replace(record.label, hint=to.public_key[: parcel.HINT_BYTES])
        letter = Letter(self._env.identity.member.der, record.service, body)
        seal = partial(parcel.seal, self._env, label, letter, to)
        return label, parcel.sealed_bytes(letter), seal

    def passed_on(self, key: bytes) -> None:
        """The next node has the parcel, or its recipient has confirmed it, so we can drop it."""
        if (record := self._remove(key)) and record.share is Share.SENT:
            self.counters["spool_confirmed"] += 1

    # Time

    @property
    def deadline_us(self) -> int:
        return max(self._expire_us, self.store.expiry_us)

    def expire(self, now: int) -> None:
        self._expire_us = now + EXPIRY_INTERVAL_US
        unread: Counter[str] = Counter()
        for key, record in self.store.expire(now, EXPIRIES_AT_ONCE):
            self._unlist(key, record)
            label = record.label
            self.counters["spool_expired"] += not label.receipt
            if record.share is Share.SENT:
                payload = record.body or b""
                self._env.emit(
                    MessageExpired(label.recipient, payload, "lifetime", True, record.service)
                )
            elif record.share is Share.RECEIVED:
                unread[label.sender] += 1
        for sender, count in unread.items():
            self._env.emit(MessagesDropped(sender, count))

    def _label(self, message_id: bytes, to: Member, lifetime_ms: int) -> Label:
        between_trains = to.role is self._env.identity.member.role is Role.TRAIN
        return Label(message_id, self.name, to.name, lifetime_ms, False, between_trains)

    def _is_barred(self, label: Label) -> bool:
        """Nothing is carried from or for a revoked node."""
        return self.contacts.is_revoked(label.sender) or self.contacts.is_revoked(label.recipient)

    def _confirmed_by(self, receipt: Label) -> bytes:
        message = replace(receipt, sender=self.name, recipient=receipt.sender, receipt=False)
        return key_of(Share.SENT, message)

    def _put(self, record: Record, first_to: str = "") -> bytes:
        key = self.store.put(record)
        self.store.after_write(RecordWritten(key, record.share, first_to))
        return key

    def _remove(self, key: bytes) -> Record | None:
        if record := self.store.remove(key):
            self._unlist(key, record)
        return record

    def _unlist(self, key: bytes, record: Record) -> None:
        unread = self._unread.get(record.service, {})
        unread.pop(key, None)
        if not unread:
            self._unread.pop(record.service, None)
        keys = self.outgoing.get(record.label.recipient, {})
        keys.pop(key, None)
        if not keys:
            self.outgoing.pop(record.label.recipient, None)
