"""A host in the simulator: the real engine, on a clock of its own."""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable
from random import Random
from typing import Protocol

from overlay.config import Config
from overlay.config.validate import to_settings
from overlay.core.engine import (
    AGAIN,
    BLOCKED,
    NO_PEER,
    QUEUED,
    Address,
    DiskChanges,
    Engine,
    Outputs,
    SendResult,
    SpoolSetup,
    Ticket,
)
from overlay.core.events import Event, Message, MessageExpired, Statistics
from overlay.core.units import NEVER, SECOND
from overlay.runtime.arguments import (
    as_lifetime,
    as_message,
    as_name,
    as_number,
    as_payload,
    as_service,
)
from overlay.runtime.clock import SLEEP_US_MAX
from overlay.runtime.loop import DriveLoop
from overlay.runtime.requests import answer_within_ms
from overlay.runtime.spool_keeper import PATIENCE_S, REOPEN_S
from overlay.testing.disk import Disk
from overlay.testing.ledger import Ledger
from overlay.testing.network import Schedule
from overlay.testing.outcome_properties import OutcomeChecker
from overlay.testing.pending import Pending, PendingSends, lost_with_process
from overlay.testing.witness import Witness

# What the sockets of a paused node hold. More is dropped.
SOCKET_DATAGRAMS_MAX = 4096
# 2030-01-01, inside the validity of the simulator's certificates.
CALENDAR_START_S = 1_893_456_000.0


class World(Protocol):
    """What a node needs of the simulator."""

    schedule: Schedule
    nodes: dict[str, SimulatedNode]

    def _transmit(self, node: SimulatedNode, address: Address, datagram: bytes) -> None: ...

    def _reopen(self, node: SimulatedNode, path: str, *, keep_old: bool = True) -> None: ...

    def _passes(self, host: str, route: bytes, body: bytes) -> None: ...


class SimulatedNode:
    """A node in a `Simulator`. A test calls it as an application would, and no call waits.

    What it receives collects in `messages` and `events`, unless Trio code has opened the node. Only
    the members that the Python reference lists are public.
    """

    def __init__(
        self,
        config: Config,
        host: str,
        world: World,
        ledger: Ledger,
        outcomes: OutcomeChecker,
        rng: Random,
    ) -> None:
        #: Its configuration.
        self.config = config
        self.host = host
        #: The name in its certificate.
        self.name = config.identity.member.name
        #: The messages that it has received, while `on_message` is left as it is.
        self.messages: list[Message] = []
        # Each with the simulated time at which it happened, in seconds.
        self.timeline: list[tuple[float, Event]] = []
        #: Called with each message of a service that has no subscriber.
        self.on_message: Callable[[Message], None] = self.messages.append
        # While False, the application leaves its messages unread.
        self.reading = True
        self.calendar_offset_s = CALENDAR_START_S
        # What stands for the application after each flush.
        self.listener: Callable[[Outputs], None] = self._serve
        self.running = False
        # Called after each start, with a new engine in place.
        self.on_start: Callable[[], None] = lambda: None
        self.on_kill: Callable[[], None] = lambda: None
        self.on_take_over: Callable[[], None] = lambda: None
        # The simulated times at which this process started, and at which its last pause ended.
        self.started_us = self.calm_us = NEVER
        self.starts = 0
        self._schedule = schedule = world.schedule
        self._rng = rng
        self._ledger = ledger
        self._outcomes = outcomes
        self._pending = PendingSends()
        self._subscribers: dict[str, Callable[[Message], None]] = {}
        self._world = world
        self.witness = Witness(self, world.nodes, ledger, outcomes, world._passes)
        self._rate = 1.0
        # A moment in simulated time, and what this node's clock read then.
        self._base_us, self._base_local_us = schedule.now_us, rng.randrange(1 << 40)
        self._paused_until_us = self._suspended_until_us = 0
        # How fast the host's timers run, as a multiple of the engine's clock.
        self._timer_rate = 1.0
        self._socket: deque[tuple[str, list[tuple[bytes, Hashable]]]] = deque()
        self._wake_us = NEVER
        self._serving = False
        self._earlier_counters: Counter[str] = Counter()
        #: Its spool's disk, which a test can make `full`, or slow with `write_ms`.
        self.disk = Disk(schedule)
        self._learned = config.identity.revocations
        self._boot()

    def __repr__(self) -> str:
        return f"<SimulatedNode {self.name}>"

    # The application's side

    def send(
        self, peer: str, payload: bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """Queue a message.

        Returns False if there is no such peer, the queue is full, or the node is stopped or paused.
        """
        peer, payload = as_name(peer, "peer"), as_payload(payload)
        lifetime_ms, service = as_lifetime(lifetime_ms), as_service(service)
        if not self.awake:
            return False
        now = self.now()
        result = self.engine.send(now, peer, payload, lifetime_ms, service)
        if result is AGAIN:  # Trio code has left a batch open
            result = self.engine.send(now, peer, payload, lifetime_ms, service)
        if result is BLOCKED:
            return False
        self.flush(now)
        return result is not NO_PEER

    def send_confirmed(
        self, peer: str, payload: bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> Pending:
        """Send a message. The result gets its `outcome` as time passes."""
        return self._send_tracked(peer, payload, lifetime_ms, service, None)

    def request(
        self,
        peer: str,
        payload: bytes,
        *,
        lifetime_ms: int | None = None,
        service: str = "",
        timeout: float | None = None,
    ) -> Pending:
        """Send a request. The result gets its `reply` or `failure` as time passes."""
        return self._send_tracked(peer, payload, lifetime_ms, service, answer_within_ms(timeout))

    def reply(self, message: Message, payload: bytes, *, lifetime_ms: int | None = None) -> bool:
        message, payload = as_message(message), as_payload(payload)
        lifetime_ms = as_lifetime(lifetime_ms)
        if not self.awake:
            return False
        now = self.now()
        while (result := self.engine.reply(now, message, payload, lifetime_ms)) is AGAIN:
            self.flush(now)
        self.flush(now)
        return result is QUEUED

    def subscribe(self, service: str, on_message: Callable[[Message], None]) -> None:
        """Give this service's messages to a function of their own, in place of any earlier one."""
        self._subscribers[as_service(service)] = on_message

    def send_burst(self, peer: str, payloads: Iterable[bytes], lifetime_ms: int | None) -> None:
        """Send as a real node does in a burst, until the queue is full."""
        if self.awake:
            now = self.now()
            for payload in payloads:
                result = self.engine.send(now, peer, payload, lifetime_ms, more=True)
                if result is AGAIN:
                    result = self.engine.send(now, peer, payload, lifetime_ms, more=True)
                if result is BLOCKED:
                    break
            self.flush(now)

    def broadcast(self, payload: bytes, *, lifetime_ms: int | None = None) -> int:
        if not self.awake:
            return 0
        copies = self.engine.broadcast(self.now(), as_payload(payload), as_lifetime(lifetime_ms))
        self.flush(self.now())
        return copies

    def multicast(self, group: str, payload: bytes, *, lifetime_ms: int | None = None) -> int:
        if not self.awake:
            return 0
        copies = self.engine.multicast(
            self.now(), as_name(group, "group"), as_payload(payload), as_lifetime(lifetime_ms)
        )
        self.flush(self.now())
        return copies

    def join_group(self, group: str) -> None:
        self.engine.set_group(self.now(), as_name(group, "group"), member=True)
        self.flush(self.now())

    def leave_group(self, group: str) -> None:
        self.engine.set_group(self.now(), as_name(group, "group"), member=False)
        self.flush(self.now())

    def seek(self, train: str) -> None:
        """Look for another train, as `wait_for_peer` does, until this process ends."""
        self.engine.seek(self.now(), as_name(train, "train"), waiting=True)
        self.flush(self.now())

    def attach(self, peer: str) -> None:
        self.engine.attach(self.now(), as_name(peer, "peer"))
        self.flush(self.now())

    def release(self, peer: str) -> None:
        self.engine.release(self.now(), as_name(peer, "peer"))
        self.flush(self.now())

    def join_path(self, name: str) -> None:
        self.engine.request_path(as_name(name, "name"), wanted=True)
        self.flush(self.now())

    def leave_path(self, name: str) -> None:
        self.engine.request_path(as_name(name, "name"), wanted=False)
        self.flush(self.now())

    def report_signal(
        self, name: str, *, snr_db: float | None = None, rss_dbm: float | None = None
    ) -> None:
        if self.awake:
            self.engine.report_signal(
                self.now(),
                as_name(name, "name"),
                as_number(snr_db, "snr_db"),
                as_number(rss_dbm, "rss_dbm"),
            )
            self.flush(self.now())

    @property
    def payloads(self) -> list[bytes]:
        """The payloads of `messages`."""
        return [message.payload for message in self.messages]

    def events[E: Event](self, kind: type[E]) -> list[E]:
        """The events of one kind that the node has raised so far."""
        return [event for _, event in self.timeline if isinstance(event, kind)]

    def statistics(self) -> Statistics:
        return self.engine.statistics(self.now())

    def totals(self) -> Counter[str]:
        """The counters, summed over all the times that this node has run."""
        return self._earlier_counters + self.engine.counters

    # Faults

    @property
    def awake(self) -> bool:
        return self.running and self._schedule.now_us >= self._paused_until_us

    def start(self) -> None:
        """Start the process anew. It remembers nothing but its spool and its revocations."""
        self._start(0.0)

    def _start(self, pause_s: float) -> None:
        self._earlier_counters += self.engine.counters
        self._abandon_tickets()
        if not self.disk.full:
            self._learned = self.engine.identity.revocations
        self._boot()
        self.running, self._paused_until_us, self._suspended_until_us = True, 0, 0
        self.started_us = self.calm_us = self._schedule.now_us
        self.starts += 1
        self.witness.on_start()
        for path in self.config.paths:
            self._world._reopen(self, path.name, keep_old=False)
        if pause_s:
            self.pause(pause_s)
        self.flush(self.now())
        self.on_start()

    def kill(self) -> None:
        """Stop with no Goodbye, as `kill -9` does."""
        if self.awake and self.engine.closed:
            self._finish_writing()
        self.disk.abandon()
        self.running = False
        self.started_us = self.calm_us = self._wake_us = NEVER
        self._socket.clear()
        self.on_kill()
        self._abandon_tickets()

    def stop(self) -> None:
        """Stop with a Goodbye."""
        if self.awake:
            self.engine.close(self.now())
            self.flush(self.now())
        self.kill()

    def restart(self) -> None:
        self.kill()
        self.start()

    def take_over(self, pause_s: float = 0.0, *, called_off: bool = False) -> None:
        """Let a new process go on from this one's snapshot, after a pause. It reads `config` anew.

        If the take-over is `called_off`, the new process fails just before the commit point, and
        the old one goes on. A node that is not awake cannot be taken over, and is left as it is.
        """
        self.flush(self.now())
        if not self.awake or self.engine.closed:
            return
        snapshot, successor = self.engine.snapshot(self.now()), self._new_engine()
        successor.restore(self.now(), snapshot)
        if not called_off:
            self.engine.relinquish()
            self.flush(self.now())
            self._finish_writing()
            self._install(successor)
            self.on_take_over()
        self.pause(pause_s)

    def crash_to_standby(self, pause_s: float = 0.0) -> None:
        """Kill the process. A standby serves after a pause, and finds what was sent meanwhile."""
        if self.running:
            checked = [self.engine.inspect.certificate(peer) for peer in self.engine.joined()]
            self.kill()
            self._start(pause_s)
            self.engine.expect(checked)

    def pause(self, seconds: float) -> None:
        """Freeze the process. Its clock runs on, and datagrams wait in its sockets."""
        until_us = self._schedule.now_us + round(seconds * SECOND)
        self._paused_until_us = max(self._paused_until_us, until_us)
        self.calm_us = max(self.calm_us, until_us)
        self._schedule.at(until_us, self._resume)

    def suspend(self, seconds: float) -> None:
        """Put the host to sleep. Datagrams are lost, and the timers stop, but not the clock."""
        now_us = self._schedule.now_us
        until_us = now_us + round(seconds * SECOND)
        self._suspended_until_us = max(self._suspended_until_us, until_us)
        self._paused_until_us = max(self._paused_until_us, until_us)
        # Unless something else stirs the node, it first sleeps for what was left of its wait.
        wake_us = until_us + min(self._wake_us - now_us, SLEEP_US_MAX)
        self._wake_us = NEVER
        self.calm_us = max(self.calm_us, wake_us)
        self._schedule.at(until_us if self._socket else wake_us, self._resume)

    def slew(self, ppm: float) -> None:
        """Let the timers run fast, or slow if negative. The engine's clock is never slewed."""
        self._timer_rate = 1 + ppm / 1e6

    def fail_disk(self, seconds: float, *, hangs: bool) -> None:
        self.disk.fail(self._schedule.now_us + round(seconds * SECOND), hangs=hangs)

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

    def arrive(self, transport: str, remote: Hashable, datagram: bytes) -> None:
        if self.awake and not self._socket:
            now = self.now()
            self.engine.handle_datagrams(now, transport, [(datagram, remote)])
            self.loop.flush(now)
        elif self._schedule.now_us < self._suspended_until_us:
            return
        elif self.running and len(self._socket) < SOCKET_DATAGRAMS_MAX:
            self._socket.append((transport, [(datagram, remote)]))

    def flush(self, now: int) -> None:
        if self.awake:
            self.loop.flush(now)

    # The drive loop's side

    def reopen(self, path: str) -> None:
        self._world._reopen(self, path)

    def transmit(self, datagrams: list[tuple[Address, bytes]]) -> None:
        for address, datagram in datagrams:
            self.witness.nonces.sent(datagram)
            self._world._transmit(self, address, datagram)

    def write_disk(self, changes: DiskChanges) -> None:
        self.disk.write(changes, self._on_written)
        self._after(PATIENCE_S, self._check_write, changes)

    def deliver(self, outputs: Outputs) -> None:
        for event in outputs.events:
            self.timeline.append((self._schedule.now_us / SECOND, event))
            if isinstance(event, MessageExpired) and not event.stored:
                self._ledger.expired(self.name, event.peer, event.payload)
        if outputs.verdicts:
            self._outcomes.told(self.host, outputs)
            self._pending.settle(outputs)
        self.listener(outputs)

    def wake_by(self, deadline_us: int) -> None:
        if deadline_us != NEVER:
            wake_us = self._base_us + math.ceil((deadline_us - self._base_local_us) / self._rate)
            if self._timer_rate != 1:
                now_us = self._schedule.now_us
                wake_us = now_us + math.ceil(min(wake_us - now_us, SLEEP_US_MAX) / self._timer_rate)
            if wake_us < self._wake_us:
                self._wake_us = max(wake_us, self._schedule.now_us + 1)
                self._schedule.at(self._wake_us, self._wake, self._wake_us)

    def flush_soon(self) -> None:
        self._schedule.at(self._schedule.now_us, lambda: self.flush(self.now()))

    def _send_tracked(
        self, peer: str, payload: bytes, lifetime_ms: int | None, service: str, within: int | None
    ) -> Pending:
        peer, payload = as_name(peer, "peer"), as_payload(payload)
        lifetime_ms, service = as_lifetime(lifetime_ms), as_service(service)
        if not self.awake:
            return self._pending.add(BLOCKED)
        now = self.now()
        result: SendResult | Ticket = AGAIN
        while result is AGAIN:
            result = self.engine.send_tracked(
                now, peer, payload, lifetime_ms, service, answer_within_ms=within
            )
        pending = self._pending.add(result)
        self.flush(now)
        return pending

    def _abandon_tickets(self) -> None:
        """A test, and Trio code in its `main`, outlive the engine, and must not wait for ever."""
        if tickets := self._outcomes.forget_all(self.host):
            outputs = lost_with_process(tickets)
            self._pending.settle(outputs)
            self.listener(outputs)

    def _serve(self, outputs: Outputs) -> None:
        if self.engine.readable and self.reading and not self._serving:
            self._serving = True  # `on_message` may send, which comes back here
            try:
                while self.awake and (message := self.engine.read(self.now())):
                    self._subscribers.get(message.service, self.on_message)(message)
                if self.engine.poll_due:
                    self.flush(self.now())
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
                transport, batch = self._socket.popleft()
                while self._socket and self._socket[0][0] == transport:
                    batch += self._socket.popleft()[1]
                self.engine.handle_datagrams(now, transport, batch)
            self.engine.handle_timeout(now)
            self.loop.flush(now)

    def _after(self, seconds: float, function: Callable[..., None], *arguments: object) -> None:
        self._schedule.at(self._schedule.now_us + round(seconds * SECOND), function, *arguments)

    def _open_spool(self, engine: Engine) -> None:
        if engine is not self.engine:
            return
        if self.disk.works:
            for _ in engine.load_spool(self.now(), self.disk.rows):
                pass
            engine.handle_spool_opened(self.now())
        else:
            engine.handle_disk_failed()
            self._after(REOPEN_S, self._reopen_spool, engine)

    def _reopen_spool(self, engine: Engine) -> None:
        if self.running:
            self._open_spool(engine)
            self.flush(self.now())

    def _check_write(self, changes: DiskChanges) -> None:
        if self.disk.is_writing(changes):
            self.engine.handle_disk_failed()
            self.flush(self.now())
            self._after(PATIENCE_S, self._check_write, changes)

    def _on_written(self, done: bool) -> None:
        self.engine.handle_disk_written(self.now(), failed=not done)
        self.flush(self.now())

    def _finish_writing(self) -> None:
        """A node that stops in good order waits for its last writes."""
        done = self.disk.finish()
        while done is not None:
            self.engine.handle_disk_written(self.now(), failed=not done)
            changes = self.engine.poll_output(self.now()).disk_changes
            done = None if changes is None else self.disk.apply(changes)

    def _boot(self) -> None:
        self._install(self._new_engine())

    def _install(self, engine: Engine) -> None:
        self.disk.abandon()
        self.engine = engine
        self.loop = DriveLoop(engine, self)
        if self.config.spool:
            self._open_spool(engine)

    def _new_engine(self) -> Engine:
        config, spool = self.config, self.config.spool
        return Engine(
            config.identity.with_revocations(self._learned),
            to_settings(config),
            self.now(),
            random_bytes=self._rng.randbytes,
            calendar_s=self.calendar_s,
            spool=SpoolSetup(spool.size_mb, spool.store_over_ms) if spool else None,
            observer=self.witness,
        )
