"""Messages that have arrived, until the application reads them."""

from collections import Counter, deque

from msgspec import Struct

from overlay.core.delivery.age import widen
from overlay.core.events import Event, Message, MessagesDropped
from overlay.core.settings import GROUP, OWN
from overlay.core.units import LONG_AGO, NEVER, SECOND

INBOX_BYTES_MAX = 32 << 20
# So that one peer cannot take the room of all the others.
INBOX_PEER_BYTES_MAX = 2 << 20
# What a message costs beside its payload, so that empty ones are bounded too.
MESSAGE_COST_BYTES = 256
REPORT_INTERVAL_US = SECOND


class Arrival(Struct, gc=False):
    """One message, or a bundle's, the last first. Reading takes them out of `payloads`.

    `born_us` is the earliest that `send` can have been called, on our clock.
    """

    sender: str
    payloads: list[bytes]
    path: str
    born_us: int
    expires_us: int
    service: str
    cost_bytes: int

    @property
    def payload(self) -> bytes:
        """The overlay's own messages come singly."""
        return self.payloads[0]

    def __repr__(self) -> str:
        return f"<Arrival from {self.sender}>"


class Inbox:
    def __init__(self, counters: Counter[str], events: deque[Event]) -> None:
        self._counters = counters
        self._events = events
        self.arrivals: deque[Arrival] = deque()
        # The overlay's own messages, which the engine takes at each flush.
        self.own: deque[Arrival] = deque()
        self.groups: set[str] = set()
        self.bytes = 0
        self._peer_bytes: dict[str, int] = {}
        self._unreported: Counter[str] = Counter()
        self._reported_us = LONG_AGO
        self.deadline_us = NEVER

    def has_room(self, now: int, sender: str) -> bool:
        if not self.arrivals:
            return True
        if self.arrivals[0].expires_us <= now:
            self._drop_stale(now)
        return (
            self.bytes < INBOX_BYTES_MAX and self._peer_bytes.get(sender, 0) < INBOX_PEER_BYTES_MAX
        )

    def add(self, arrival: Arrival) -> None:
        if arrival.service:
            sign = arrival.service[0]
            if sign == OWN:
                self.own.append(arrival)
                return
            if sign == GROUP and arrival.service not in self.groups:
                self._counters["messages_other_group"] += len(arrival.payloads)
                return
        cost = arrival.cost_bytes
        self.arrivals.append(arrival)
        self.bytes += cost
        self._peer_bytes[arrival.sender] = self._peer_bytes.get(arrival.sender, 0) + cost

    def read(self, now: int) -> Message | None:
        if not self.arrivals:
            return None
        arrival = self.arrivals[0]
        if arrival.expires_us <= now:
            self._drop_stale(now)
            return self.read(now)
        payload, service = arrival.payloads.pop(), arrival.service
        if not arrival.payloads:
            self._pop()
        self._counters["messages_delivered"] += 1
        age_s = widen(now - arrival.born_us) / SECOND
        if service and service[0] == GROUP:
            return Message(arrival.sender, payload, arrival.path, age_s, group=service[1:])
        return Message(arrival.sender, payload, arrival.path, age_s, service)

    def handle_timers(self, now: int) -> None:
        if now >= self.deadline_us:
            self._events.extend(MessagesDropped(*pair) for pair in self._unreported.items())
            self._unreported.clear()
            self._reported_us, self.deadline_us = now, NEVER

    def _drop_stale(self, now: int) -> None:
        while self.arrivals and self.arrivals[0].expires_us <= now:
            arrival = self._pop()
            self._unreported[arrival.sender] += len(arrival.payloads)
            self._counters["messages_unread"] += len(arrival.payloads)
            self.deadline_us = max(now, self._reported_us + REPORT_INTERVAL_US)

    def _pop(self) -> Arrival:
        arrival = self.arrivals.popleft()
        cost = arrival.cost_bytes
        self.bytes -= cost
        if left := self._peer_bytes.pop(arrival.sender) - cost:
            self._peer_bytes[arrival.sender] = left
        return arrival
