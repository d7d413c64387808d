"""A node's stored messages: what it takes in, what it lets go, and what its application reads."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

from msgspec.structs import replace

from overlay.core.context import Context
from overlay.core.crypto.identity import Member, Role
from overlay.core.events import Alarm, Message, MessageExpired, MessagesDropped
from overlay.core.spool import parcel
from overlay.core.spool.contacts import Contacts
from overlay.core.spool.parcel import Label, Letter, Verdict
from overlay.core.spool.store import Record, Share, Shelf, key_of
from overlay.core.units import MS, SECOND

# What expired while the node was off is reported once the application has had time to listen.
FIRST_EXPIRY_US = SECOND
# Work is done in portions, so that a large spool delays no poll.
EXPIRIES_AT_ONCE = 50
EXPIRY_INTERVAL_US = 10 * MS

DAMAGED = "spool-damaged"  # the reason of an alarm


class Spool:
    def __init__(
        self, context: Context, now: int, size_bytes: int, rows: Mapping[bytes, bytes]
    ) -> None:
        self._context = context
        self.counters = context.counters
        self.name = context.identity.member.name
        self.shelf = Shelf(context, now, size_bytes, rows)
        self.contacts = Contacts(context, self.shelf, rows)
        # Of what is on disk: the keys to pass on, by recipient, and those still to be read.
        self.outgoing: dict[str, dict[bytes, None]] = {}
        self._unread: dict[bytes, None] = {}
        # The message that is being read. It is handed over only once the disk says that it was.
        self._claimed: Record | None = None
        self._claim_written = False
        self._expire_us = now + FIRST_EXPIRY_US
        # The courier's part: a record is ready to leave, first of all to the node named.
        self.shelved: Callable[[bytes, Record, str], None] = lambda *_: None
        for key in self.shelf.records:
            self._list(key, "")

    def alarm(self, reason: str, peer: str = "") -> None:
        self.counters["alarms"] += 1
        self._context.events.append(Alarm(peer or self.name, reason))

    def written(self, now: int, *, failed: bool = False) -> None:
        if failed and not self.shelf.failing:
            self.alarm("spool-unwritable")
        self.shelf.written(now, failed=failed)

    def gauges(self) -> dict[str, int]:
        bodies = self.shelf.bodies
        return {
            "spool_waiting": bodies[Share.SENT],
            "spool_carrying": bodies[Share.CARRIED],
            "spool_unread": bodies[Share.RECEIVED],
            "spool_bytes": self.shelf.used_bytes.total(),
        }

    # The application's side

    def send(self, now: int, to: Member, payload: bytes, lifetime_ms: int, service: str) -> bytes:
        """Returns the key for `withdraw`. The caller has made sure of room."""
        label = self._label(self._context.random_bytes(parcel.ID_BYTES), to, lifetime_ms)
        self.counters["spool_sent"] += 1
        return self._put(Record(Share.SENT, label, self.shelf.clock_ms(now), payload, service))

    def withdraw(self, key: bytes) -> None:
        if self._remove(key):
            self.counters["spool_sent"] -= 1

    @property
    def readable(self) -> bool:
        """Whether a call of `read` would do anything."""
        return self._claim_written if self._claimed else bool(self._unread)

    def read(self, now: int) -> Message | None:
        """The first call starts a write, and one after that write gets the message."""
        clock_ms = self.shelf.clock_ms(now)
        while self.readable:
            record, self._claimed, self._claim_written = self._claimed, None, False
            if record is None:
                self._claim()
            elif clock_ms >= record.expires_ms:
                self.counters["spool_expired"] += 1
                self._context.events.append(MessagesDropped(record.label.sender, 1))
            else:
                self.counters["spool_delivered"] += 1
                age_s, body = (clock_ms - record.born_ms) / 1000, record.body or b""
                sender = record.label.sender
                return Message(sender, body, record.path, age_s, record.service, stored=True)
        return None

    def _claim(self) -> None:
        def written() -> None:
            self._claim_written = True

        del self._unread[key := next(iter(self._unread))]
        self._claimed = self.shelf.records[key]
        self.shelf.put(replace(self._claimed, body=None))
        self.shelf.after_write(written)

    def close(self) -> None:
        if self._claimed:  # its reader went away
            self.shelf.put(self._claimed)
            self._claimed = None

    # The courier's side

    def consider(self, label: Label, size: int, giver: Member) -> Verdict:
        """MORE if the parcel is wanted. HELD is not to be said before the next write."""
        ours = label.recipient == self.name
        share = Share.RECEIVED if ours else Share.CARRIED
        if ours and label.receipt:
            return Verdict.MORE if self._confirmed_by(label) in self.shelf.records else Verdict.HELD
        if self.shelf.failing:
            return Verdict.LATER
        if key_of(share, label) in self.shelf.records:
            self.counters["spool_duplicate"] += 1
            return Verdict.HELD
        # A train carries only what the sender itself hands it, so no parcel can circle.
        at_wayside = self._context.identity.member.role is Role.WAYSIDE
        allowed = ours or giver.name == label.sender or (at_wayside and label.between_trains)
        if not allowed or label.sender == self.name:
            self.counters["spool_refused"] += 1
            return Verdict.REFUSED
        if not self.shelf.has_room(share, size):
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
        opened = parcel.open_untrusted(self._context, label, sealed)
        if opened is None:
            self.counters["spool_refused"] += 1
            return Verdict.REFUSED
        sender, letter = opened
        self.contacts.learn(sender)
        if label.receipt:
            self.passed_on(self._confirmed_by(label))
            return Verdict.HELD
        self._put(Record(Share.RECEIVED, label, born_ms, letter.payload, letter.service, path))
        # A sender that gets no receipt asks when it next meets us, so room is no condition.
        if giver.name != sender.name and self.shelf.has_room(Share.CARRIED, 0):
            receipt = replace(self._label(label.id, sender, label.lifetime_ms), receipt=True)
            self._put(Record(Share.CARRIED, receipt, born_ms, b""), giver.name)
        return Verdict.HELD

    def pack(self, record: Record) -> tuple[Label, int, Callable[[], bytes]] | None:
        """A parcel's label, its size, and what makes it. Our own is sealed anew for each taker."""
        body = record.body or b""
        if record.label.sender != self.name:
            return record.label, len(body), lambda: body
        to = self.contacts.get(record.label.recipient)
        if to is None:
            return None
        label = replace(record.label, hint=to.public_key[: parcel.HINT_BYTES])
        letter = Letter(self._context.identity.member.der, record.service, body)
        seal = partial(parcel.seal, self._context, label, letter, to)
        return label, parcel.sealed_bytes(letter), seal

    def passed_on(self, key: bytes) -> None:
        """We need keep it no longer."""
        if (record := self._remove(key)) and record.share is Share.SENT:
            self.counters["spool_confirmed"] += 1

    # Time

    @property
    def deadline_us(self) -> int:
        return max(self._expire_us, self.shelf.expiry_us)

    def expire(self, now: int) -> None:
        self._expire_us = now + EXPIRY_INTERVAL_US
        events, unread = self._context.events, Counter[str]()
        for key, record in self.shelf.expire(now, EXPIRIES_AT_ONCE):
            self._unlist(key, record)
            label = record.label
            self.counters["spool_expired"] += not label.receipt
            if record.share is Share.SENT:
                payload = record.body or b""
                events.append(MessageExpired(label.recipient, payload, "lifetime", stored=True))
            elif record.share is Share.RECEIVED:
                unread[label.sender] += 1
        events.extend(MessagesDropped(*pair) for pair in unread.items())

    def _label(self, message_id: bytes, to: Member, lifetime_ms: int) -> Label:
        between_trains = to.role is self._context.identity.member.role is Role.TRAIN
        return Label(message_id, self.name, to.name, lifetime_ms, False, between_trains)

    def _confirmed_by(self, receipt: Label) -> bytes:
        message = replace(receipt, sender=self.name, recipient=receipt.sender, receipt=False)
        return key_of(Share.SENT, message)

    def _put(self, record: Record, first_to: str = "") -> bytes:
        key = self.shelf.put(record)
        self.shelf.after_write(partial(self._list, key, first_to))
        return key

    def _list(self, key: bytes, first_to: str) -> None:
        record = self.shelf.records.get(key)
        if record is None or record.body is None:
            return
        if record.share is Share.RECEIVED:
            self._unread[key] = None
        else:
            self.outgoing.setdefault(record.label.recipient, {})[key] = None
            self.shelved(key, record, first_to)

    def _remove(self, key: bytes) -> Record | None:
        if record := self.shelf.remove(key):
            self._unlist(key, record)
        return record

    def _unlist(self, key: bytes, record: Record) -> None:
        self._unread.pop(key, None)
        keys = self.outgoing.get(record.label.recipient, {})
        keys.pop(key, None)
        if not keys:
            self.outgoing.pop(record.label.recipient, None)
