"""A host in the simulator: the real engine, on a clock of its own."""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import partial
from random import Random
from typing import Protocol, TypeVar

from overlay.config import Config
from overlay.core.context import Place
from overlay.core.engine import QueueFull
from overlay.core.events import Event, Message, Statistics
from overlay.core.units import LONG_AGO, NEVER, SECOND
from overlay.testing.disk import Disk
from overlay.testing.ledger import Ledger
from overlay.testing.network import Schedule
from overlay.testing.watched import WatchedEngine

# What the sockets of a paused node hold. More is dropped.
SOCKET_DATAGRAMS_MAX = 4096
# 2030-01-01, inside the validity of the simulator's certificates.
CALENDAR_START_S = 1_893_456_000.0

E = TypeVar("E", bound=Event)


class World(Protocol):
    """What a node needs of the simulator."""

    schedule: Schedule
    nodes: dict[str, "SimulatedNode"]

    def _transmit(self, node: "SimulatedNode", place: Place, datagram: bytes) -> None: ...

    def _reopen(self, node: "SimulatedNode", path: str) -> None: ...

    def _passes(self, node: "SimulatedNode", route: bytes, body: bytes) -> None: ...


class SimulatedNode:
    """Its application is `messages`, `events` and `send`, unless Trio code has opened it.

    Only the members that docs/guide/testing.md names are public; the rest is plumbing.
    """

    def __init__(
        self, config: Config, host: str, world: World, ledger: Ledger, rng: Random
    ) -> None:
        self.config = config
        self.host = host
        self.name = config.identity.member.name
        self.messages: list[Message] = []
        # Each with the simulated time at which it happened, in seconds.
        self.timeline: list[tuple[float, Event]] = []
        self.on_message: Callable[[Message], None] = self.messages.append
        # While False, the application leaves its messages unread.
        self.reading = True
        self.calendar_offset_s = CALENDAR_START_S
        self.flushed: Callable[[], None] = self._serve
        self.running = False
        # Called after each start, with a new engine in place.
        self.on_start: Callable[[], None] = lambda: None
        self.on_kill: Callable[[], None] = lambda: None
        # In simulated time: since when this run has lived, and since when it has not been paused.
        self.started_us = self.calm_us = NEVER
        self.starts = 0
        # Until when each path was held by `join_path`.
        self.requested_us: dict[str, int] = {}
        self.reported_us = LONG_AGO  # the last `report_signal`
        self._schedule = schedule = world.schedule
        self._rng = rng
        self._ledger = ledger
        self._transmit = world._transmit
        self._reopen = world._reopen
        self.passes = partial(world._passes, self)
        self.neighbour = world.nodes.get
        self._rate = 1.0
        # A moment in simulated time, and what this node's clock read then.
        self._base_us, self._base_local_us = schedule.now_us, rng.randrange(1 << 40)
        self._paused_until_us = 0
        self._socket: deque[tuple[str, Hashable, bytes]] = deque()
        self._wake_us = NEVER
        self._serving = False
        self._earlier_counters: Counter[str] = Counter()
        self.disk = Disk(self, schedule)
        self.engine = self._new_engine()

    def __repr__(self) -> str:
        return f"<SimulatedNode {self.name}>"

    # The application's side

    def send(
        self, peer: str, payload: bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """False if the message was not taken: no such peer, a full queue, or a node not awake."""
        if not self.awake:
            return False
        now = self.now()
        try:
            queued = self.engine.send(now, peer, payload, lifetime_ms, service)
        except QueueFull:
            return False
        self.flush(now)
        return queued

    def send_burst(self, peer: str, payloads: Iterable[bytes], lifetime_ms: int | None) -> None:
        """Send as a real node does in a burst, until the queue is full."""
        if self.awake:
            now, engine = self.now(), self.engine
            with suppress(QueueFull):
                for payload in payloads:
                    batch = engine.batch
                    taken = batch and batch.add(now, peer, payload, lifetime_ms, "")
                    if not taken and engine.send(now, peer, payload, lifetime_ms):
                        engine.open_batch(now, peer, lifetime_ms, "")
            self.flush(now)

    def broadcast(self, payload: bytes, *, lifetime_ms: int | None = None) -> int:
        if not self.awake:
            return 0
        copies = self.engine.broadcast(self.now(), payload, lifetime_ms)
        self.flush(self.now())
        return copies

    def multicast(self, group: str, payload: bytes, *, lifetime_ms: int | None = None) -> int:
        if not self.awake:
            return 0
        copies = self.engine.multicast(self.now(), group, payload, lifetime_ms)
        self.flush(self.now())
        return copies

    def join_group(self, group: str) -> None:
        self.engine.post.set_member(self.now(), group, member=True)
        self.flush(self.now())

    def leave_group(self, group: str) -> None:
        self.engine.post.set_member(self.now(), group, member=False)
        self.flush(self.now())

    def seek(self, train: str) -> None:
        """Look for another train, as `wait_for_peer` does, until this run ends."""
        self.engine.seek(self.now(), train, waiting=True)
        self.flush(self.now())

    def join_path(self, name: str) -> None:
        self.engine.request_path(name, wanted=True)
        self.flush(self.now())

    def leave_path(self, name: str) -> None:
        self.engine.request_path(name, wanted=False)
        self.flush(self.now())

    def report_signal(
        self, name: str, *, snr_db: float | None = None, rss_dbm: float | None = None
    ) -> None:
        if self.awake:
            self.engine.report_signal(self.now(), name, snr_db, rss_dbm)
            self.flush(self.now())

    @property
    def payloads(self) -> list[bytes]:
        return [message.payload for message in self.messages]

    def events(self, kind: type[E]) -> list[E]:
        return [event for _, event in self.timeline if isinstance(event, kind)]

    def statistics(self) -> Statistics:
        return self.engine.statistics(self.now())

    def totals(self) -> Counter[str]:
        """The counters, summed over all runs of this node."""
        return self._earlier_counters + self.engine.counters

    # Faults

    @property
    def awake(self) -> bool:
        return self.running and self._schedule.now_us >= self._paused_until_us

    def start(self) -> None:
        """Start a new run, which remembers nothing but its spool."""
        self._earlier_counters += self.engine.counters
        self.engine = self._new_engine()
        self.running, self._paused_until_us = True, 0
        self.started_us = self.calm_us = self._schedule.now_us
        self.starts += 1
        self.requested_us.clear()
        for path in self.config.paths:
            self._reopen(self, path.name)
        self.flush(self.now())
        self.on_start()

    def kill(self) -> None:
        """Stop with no Goodbye, as `kill -9` does."""
        if self.awake and self.engine.closed and self.engine.spool:
            self.disk.close(self.now(), self.engine.spool)
        self.running = False
        self.started_us = self.calm_us = self._wake_us = NEVER
        self._socket.clear()
        self.on_kill()

    def stop(self) -> None:
        """Stop with a Goodbye."""
        if self.awake:
            self.engine.close(self.now())
            self.flush(self.now())
        self.kill()

    def restart(self) -> None:
        self.kill()
        self.start()

    def pause(self, seconds: float) -> None:
        """Freeze the process. Its clock runs on, and datagrams wait in its sockets."""
        until_us = self._schedule.now_us + round(seconds * SECOND)
        self._paused_until_us = max(self._paused_until_us, until_us)
        self.calm_us = max(self.calm_us, until_us)
        self._schedule.at(until_us, self._resume)

    def drift(self, ppm: float) -> None:
        """Let the clock run fast by this many parts in a million, or slow if negative."""
        self._base_us, self._base_local_us = self._schedule.now_us, self.now()
        self._rate = 1 + ppm / 1e6
        self._wake_us = NEVER
        self.flush(self.now())

    # The driver's side

    def now(self) -> int:
        return self._base_local_us + int((self._schedule.now_us - self._base_us) * self._rate)

    def true_us(self, local_us: int) -> int:
        """The simulated time at which this node's clock read `local_us`."""
        return self._schedule.now_us - int((self.now() - local_us) / self._rate)

    def calendar_s(self) -> float:
        return self.calendar_offset_s + self._schedule.now_us / SECOND

    def refusals(self) -> int:
        """Messages that arrived and were turned away, for want of room or of order."""
        counters = self.engine.counters
        return counters["messages_refused"] + counters["messages_out_of_order"]

    def arrive(self, endpoint: str, address: Hashable, datagram: bytes) -> None:
        if self.awake and not self._socket:
            now = self.now()
            self.engine.receive(now, endpoint, address, datagram)
            self.flush(now)
        elif self.running and len(self._socket) < SOCKET_DATAGRAMS_MAX:
            self._socket.append((endpoint, address, datagram))

    def flush(self, now: int) -> None:
        if not self.awake:
            return
        engine = self.engine
        engine.flush(now)
        while engine.reopens:
            self._reopen(self, engine.reopens.pop())
        if engine.datagrams:
            for place, datagram in engine.datagrams:
                self._transmit(self, place, datagram)
            engine.datagrams.clear()
        if engine.events:
            now_s = self._schedule.now_us / SECOND
            self.timeline += [(now_s, event) for event in engine.events]
            engine.note_expiries()
        self.flushed()
        engine.events.clear()
        deadline_us = engine.deadline_us
        if engine.spool:
            self.disk.flush(now, engine.spool)
            deadline_us = min(deadline_us, engine.spool.shelf.write_us)
        if deadline_us != NEVER:
            wake_us = self._base_us + math.ceil((deadline_us - self._base_local_us) / self._rate)
            if wake_us < self._wake_us:
                self._wake_us = max(wake_us, self._schedule.now_us + 1)
                self._schedule.at(self._wake_us, self._wake, self._wake_us)

    def flush_soon(self) -> None:
        self._schedule.at(self._schedule.now_us, lambda: self.flush(self.now()))

    def _serve(self) -> None:
        self.engine.events.clear()
        if self.engine.readable and self.reading and not self._serving:
            self._serving = True  # `on_message` may send, which comes back here
            try:
                while self.awake and (message := self.engine.read(self.now())):
                    self.on_message(message)
            finally:
                self._serving = False

    def _wake(self, wake_us: int) -> None:
        if wake_us == self._wake_us:
            self._wake_us = NEVER
            self._resume()

    def _resume(self) -> None:
        if self.awake:
            now = self.now()
            while self._socket:
                self.engine.receive(now, *self._socket.popleft())
            self.engine.handle_timers(now)
            self.flush(now)

    def _new_engine(self) -> WatchedEngine:
        return WatchedEngine(self, self._ledger, self._rng.randbytes)
