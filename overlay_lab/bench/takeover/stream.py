"""The programs at the two ends of a tunnel, each of which sends numbered datagrams to the other."""

import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import pairwise
from typing import NamedTuple

from overlay_lab.bench.takeover.results import INTERVAL_MS, Trial
from overlay_lab.bench.takeover.wayside import PATIENCE_S, too_slow
from overlay_lab.support.measuring import LOOPBACK, free_ports

MESSAGE_BYTES = 200
INTERVAL_S = INTERVAL_MS / 1000
_NUMBER = struct.Struct("!Q")


class Direction:
    """What one end has received: the time and the number of each datagram."""

    def __init__(self) -> None:
        self.arrivals: list[tuple[float, int]] = []
        self.newest = -1

    def note(self, at_s: float, number: int) -> None:
        self.arrivals.append((at_s, number))
        self.newest = max(self.newest, number)

    def copies(self, numbers: range) -> list[int]:
        counts = Counter(number for _, number in self.arrivals)
        return [counts[number] for number in numbers]

    def gap_s(self, from_s: float, to_s: float) -> float:
        """The longest time between two deliveries, of those that reach into this span."""
        times_s = [at_s for at_s, _ in self.arrivals]
        return max(b - a for a, b in pairwise(times_s) if b >= from_s and a <= to_s)


class Route(NamedTuple):
    """The ports of one forward, and the sockets of the two programs that use it."""

    listen: int
    source: int
    client: socket.socket
    server: socket.socket


class Stream:
    """Sends on one route, and receives on all. `check` is called once in each interval."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check
        self._sockets = ExitStack()
        self._routes: list[Route] = []
        self._directions: dict[socket.socket, Direction] = {}
        self._up, self._down = Direction(), Direction()
        # When each number was sent.
        self._sent_s: list[float] = []
        self._due_s = 0.0
        # A route that is being tried with empty datagrams, and the sockets that these have reached.
        self._tried: Route | None = None
        self._reached: set[socket.socket] = set()

    @property
    def next_number(self) -> int:
        return len(self._sent_s)

    def add_route(self) -> Route:
        listen, source = free_ports(2)
        self._routes.append(Route(listen, source, self._open(self._down), self._open(self._up)))
        return self._routes[-1]

    def switch_to(self, route: Route) -> None:
        """Go on sending as before until this route works in both directions, and then use it."""
        self._tried, self._reached = route, set()
        self.run_until(lambda: {route.client, route.server} <= self._reached, "the next zone")
        self._tried = None
        self._routes.sort(key=lambda each: each is not route)

    def await_delivery(self) -> None:
        """Run until a datagram that is sent from now on has arrived at each end."""
        number = self.next_number
        self.run_until(lambda: min(self._up.newest, self._down.newest) >= number, "a delivery")

    def trial(self, numbers: range) -> Trial:
        """Call this only when none of these numbers can still arrive."""
        directions, sent_s = (self._up, self._down), self._sent_s[numbers.start : numbers.stop]
        copies = [count for each in directions for count in each.copies(numbers)]
        gap_s = max(each.gap_s(sent_s[0], sent_s[-1]) for each in directions)
        stall_s = max((b - a - INTERVAL_S for a, b in pairwise(sent_s)), default=0)
        return Trial(
            gap_ms=round(gap_s * 1000, 1),
            lost=copies.count(0),
            own_stall_ms=round(max(stall_s, 0) * 1000, 1),
            doubled=sum(count > 1 for count in copies),
        )

    def run(self, seconds: float) -> None:
        end_s = time.monotonic() + seconds
        while time.monotonic() < end_s:
            self._run_interval()

    def run_until(self, done: Callable[[], bool], what: str) -> None:
        end_s = time.monotonic() + PATIENCE_S
        while not done():
            if time.monotonic() > end_s:
                raise too_slow(what)
            self._run_interval()

    def close(self) -> None:
        self._sockets.close()

    def _open(self, direction: Direction) -> socket.socket:
        opened = self._sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        opened.bind((LOOPBACK, 0))
        opened.setblocking(False)
        self._directions[opened] = direction
        return opened

    def _run_interval(self) -> None:
        self._check()
        while (left_s := self._due_s - time.monotonic()) > 0:
            self._receive(left_s)
        now_s = time.monotonic()
        # After a stall the schedule starts afresh, with no burst to catch up.
        self._due_s = (self._due_s if now_s < self._due_s + INTERVAL_S else now_s) + INTERVAL_S
        _send(self._routes[0], _NUMBER.pack(self.next_number).ljust(MESSAGE_BYTES, b"\0"))
        self._sent_s.append(now_s)
        if self._tried:
            _send(self._tried, b"")
        self._receive(0)

    def _receive(self, timeout_s: float) -> None:
        for ready in select.select(list(self._directions), [], [], timeout_s)[0]:
            with suppress(BlockingIOError):
                while datagram := ready.recv(MESSAGE_BYTES):
                    self._directions[ready].note(time.monotonic(), *_NUMBER.unpack_from(datagram))
                self._reached.add(ready)


def _send(route: Route, datagram: bytes) -> None:
    route.client.sendto(datagram, (LOOPBACK, route.listen))
    route.server.sendto(datagram, (LOOPBACK, route.source))
