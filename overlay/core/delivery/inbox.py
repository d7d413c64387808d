"""Messages that have arrived, until the application reads them."""

from collections import Counter, deque
from typing import Final

from overlay.core.context import Environment
from overlay.core.delivery.age import widen
from overlay.core.events import Message, MessagesDropped
from overlay.core.notices import InternalMessage
from overlay.core.observer import Observer
from overlay.core.settings import GROUP, INTERNAL
from overlay.core.units import LONG_AGO, NEVER, SECOND

INBOX_BYTES_MAX: Final = 32 << 20
# So that one peer cannot take the room of all the others.
INBOX_PEER_BYTES_MAX: Final = 2 << 20
# What a message costs beside its payload, so that empty ones are bounded too.
MESSAGE_COST_BYTES: Final = 256
REPORT_INTERVAL_US: Final = SECOND


class Arrival:
    """One message, or the messages of a bundle with the last one first.

    `born_us` is the earliest time, on our clock, at which `send` can have been called.
    """

    def __init__(
        self,
        sender: str,
        payloads: list[bytes],
        path: str,
        born_us: int,
        expires_us: int,
        service: str,
        cost_bytes: int,
    ) -> None:
        self.sender = sender
        self.payloads = payloads
        self.path = path
        self.born_us = born_us
        self.expires_us = expires_us
        self.service = service
        self.cost_bytes = cost_bytes


class Inbox:
    def __init__(self, env: Environment, observer: Observer | None = None) -> None:
        self._env = env
        self._counters = env.counters
        self._observer = observer
        self.arrivals: deque[Arrival] = deque()
        # The groups that this node is in, each with its prefix.
        self.groups: frozenset[str] = frozenset()
        self.held_bytes = 0
        self._peer_bytes: dict[str, int] = {}
        # By sender, the messages that went stale here and that no event has reported yet.
        self._unreported: Counter[str] = Counter()
        self._reported_us = LONG_AGO
        self.deadline_us = NEVER

    def set_groups(self, groups: frozenset[str]) -> None:
        self.groups = groups

    def has_room(self, now: int, sender: str) -> bool:
        if not self.arrivals:
            return True
        if self.arrivals[0].expires_us <= now:
            self._drop_stale(now)
        return (
            self.held_bytes < INBOX_BYTES_MAX
            and self._peer_bytes.get(sender, 0) < INBOX_PEER_BYTES_MAX
        )

    def add(self, arrival: Arrival) -> None:
        if self._observer is not None:
            for payload in arrival.payloads:
                self._observer.arrived(arrival.sender, payload)
        service = arrival.service
        if service:
            if service[0] == INTERNAL:
                sender, payload = arrival.sender, arrival.payloads[0]  # these are never bundled
                self._env.post(
                    InternalMessage(sender, service, payload, arrival.path, arrival.born_us)
                )
                return
            if service[0] == GROUP and service not in self.groups:
                self._counters["messages_other_group"] += len(arrival.payloads)
                return
        cost = arrival.cost_bytes
        self.arrivals.append(arrival)
        self.held_bytes += cost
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

    def report_drops(self, now: int) -> None:
        """Call this at `deadline_us`."""
        for sender, count in self._unreported.items():
            self._env.emit(MessagesDropped(sender, count))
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
        self.held_bytes -= cost
        if left := self._peer_bytes.pop(arrival.sender) - cost:
            self._peer_bytes[arrival.sender] = left
        return arrival
