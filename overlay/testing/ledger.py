"""Every message that an application has sent, held against what becomes of it."""

import heapq
import itertools
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from overlay.core.events import Message
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.testing.flows import Control, Flows

# Expiry is a scan every 10 ms, on a clock that may be slow.
TELLING_US = 20 * MS
TELLING_DIVISOR = 500


class PropertyViolation(AssertionError):
    """The overlay broke a promise. `name` says which, and a note holds the timeline."""

    def __init__(self, name: str, detail: str) -> None:
        super().__init__(name, detail)
        self.name = name

    def __str__(self) -> str:
        return ": ".join(self.args)


@dataclass(slots=True)
class Account:
    """Equal payloads between two nodes cannot be told apart, so one stands for all then alive."""

    key: tuple[str, str, bytes] = field(repr=False)
    # For each lifetime, in the order of sending, so that none has to be looked for one by one.
    unread: dict[int, list[Entry]] = field(default_factory=dict)
    open: int = 0
    # The place in the ledger's order of the last arrival, and of the last word of an expiry.
    arrived: int = -1
    expired: int = -1
    last_sent_us: int = LONG_AGO
    # Whether it has held messages of several lifetimes at once.
    mixed: bool = False

    def add(self, entry: Entry) -> None:
        insort(self.unread.setdefault(entry.lifetime_us, []), entry, key=_place)
        self.last_sent_us = max(self.last_sent_us, entry.sent_us)
        self.mixed |= len(self.unread) > 1

    def discard(self, entry: Entry) -> None:
        entries = self.unread.get(entry.lifetime_us, [])
        index = bisect_left(entries, _place(entry), key=_place)
        if index < len(entries) and entries[index] is entry:
            del entries[index]
            if not entries:
                del self.unread[entry.lifetime_us]

    def next_to_expire(self, now_us: int, age_us: int) -> Entry | None:
        """Of the unread messages that are alive and no older than `age_us`."""
        found = []
        for lifetime_us, entries in self.unread.items():
            index = bisect_left(entries, (now_us - min(age_us, lifetime_us), 0), key=_place)
            found += entries[index : index + 1]
        return min(found, key=lambda entry: entry.sent_us + entry.lifetime_us, default=None)


@dataclass(slots=True, eq=False)
class Entry:
    account: Account
    sent_us: int
    lifetime_us: int
    host: str  # of the sender
    backlog_bytes: int
    refusals: int
    service: str = ""
    order: int = 0
    control: Control | None = None

    def __str__(self) -> str:
        sender, receiver, payload = self.account.key
        return (
            f"the message of {len(payload)} bytes that {sender} sent to {receiver} "
            f"at {self.sent_us / SECOND:.3f} s with a lifetime of {self.lifetime_us // MS} ms"
        )


def _place(entry: Entry) -> tuple[int, int]:
    return entry.sent_us, entry.order


class Ledger:
    def __init__(self) -> None:
        self.flows = Flows()
        self._accounts: dict[tuple[str, str, bytes], Account] = {}
        self._due: list[tuple[int, int, Entry]] = []
        self._order = itertools.count()

    def account(self, sender: str, receiver: str, payload: bytes) -> Account:
        key = sender, receiver, payload
        return self._accounts.get(key) or self._accounts.setdefault(key, Account(key))

    def sent(self, entry: Entry) -> None:
        entry.order = next(self._order)
        _, peer, payload = entry.account.key
        entry.control = self.flows.sent(
            entry.sent_us, entry.host, peer, entry.service, entry.lifetime_us, len(payload)
        )
        entry.account.add(entry)
        entry.account.open += 1
        slack_us = TELLING_US + entry.lifetime_us // TELLING_DIVISOR
        self.postpone(entry, entry.sent_us + entry.lifetime_us + slack_us)

    def postpone(self, entry: Entry, until_us: int) -> None:
        heapq.heappush(self._due, (until_us, next(self._order), entry))

    def arrived(self, sender: str, receiver: str, payload: bytes) -> None:
        if account := self._accounts.get((sender, receiver, payload)):
            account.arrived = next(self._order)

    def expired(self, sender: str, receiver: str, payload: bytes) -> None:
        if account := self._accounts.get((sender, receiver, payload)):
            account.expired = next(self._order)

    def read(self, now_us: int, receiver: str, message: Message) -> None:
        what = f"{receiver} read {len(message.payload)} bytes from {message.sender}"
        account = self._accounts.get((message.sender, receiver, message.payload))
        if account is None:
            raise PropertyViolation("authentic", f"{what}, which no living message to it holds")
        if not account.unread:
            raise PropertyViolation("once", f"{what} more often than they were sent")
        age_us = round(message.age * SECOND)
        # With several lifetimes, an earlier read may have been matched with this very message.
        # So the age need only fit some message that was sent, whether that is unread or not.
        if account.mixed and now_us - age_us <= account.last_sent_us:
            age_us = NEVER
        if entry := account.next_to_expire(now_us, age_us):
            account.discard(entry)
        elif entry := account.next_to_expire(now_us, NEVER):
            raise PropertyViolation("age", f"{entry} claims an age of only {message.age} s")
        else:
            latest = max((entries[-1] for entries in account.unread.values()), key=_place)
            raise PropertyViolation("fresh", f"{receiver} read {latest}")

    def overdue(self, now_us: int) -> Iterator[Entry]:
        """Each must be settled or postponed."""
        while self._due and self._due[0][0] <= now_us:
            yield heapq.heappop(self._due)[2]

    def settle(self, entry: Entry) -> Literal["arrived", "told", "vanished"]:
        account = entry.account
        account.open -= 1
        if not account.open:
            del self._accounts[account.key]
        account.discard(entry)
        if account.arrived > entry.order:
            return "arrived"
        return "told" if account.expired > entry.order else "vanished"
