"""What the parts of an engine are given from outside, and where they put their output."""

import random
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Final

from overlay.core.counters import GAUGES
from overlay.core.crypto.identity import Identity
from overlay.core.crypto.noise import KeyPair
from overlay.core.events import Alarm, Event, Message, Outcome
from overlay.core.notices import FrameToRoute, Notice, Subscriber
from overlay.core.services import Services
from overlay.core.settings import Settings
from overlay.core.units import MS, NEVER, SECOND

# The name of a transport, and a remote address that only that transport understands. Each path of
# a train has a transport of the path's name, where None means all of its configured addresses.
Address = tuple[str, Hashable]
# The transport name of every path through relays. There the remote address is a route.
ROUTED: Final = ":routed"
# After a take-over, each session is renewed at a random time. The first waits until the peers have
# caught up, and a large fleet gets this long for each of its trains.
RENEWAL_US_MIN: Final = 2 * SECOND
RENEWAL_US_PER_PEER: Final = 20 * MS

# Rows for the spool's file. A value of None deletes its key.
DiskChanges = dict[bytes, bytes | None]
# The name of a queue or a table, its size, and the most that it may hold.
Bound = tuple[str, int, int]


def listener_transport(name: str) -> str:
    """The transport name of a listener. No path's name has a colon, so the two never clash."""
    return f"listen:{name}"


@dataclass(frozen=True)
class Verdict:
    """The end of a confirmed send or a request. A request has an `answer`, or else a `failure`."""

    ticket: int
    outcome: Outcome
    answer: Message | None
    failure: str


class Outputs:
    """Everything that an engine asks of its driver."""

    def __init__(self) -> None:
        # The paths that need a new source port. Open it before sending `datagrams`.
        self.reopens: list[str] = []
        self.datagrams: list[tuple[Address, bytes]] = []
        self.events: list[Event] = []
        # Write these as one transaction, and then call `handle_disk_written`.
        self.disk_changes: DiskChanges | None = None
        # The keys of the messages that `send` has stored and that are now on disk.
        self.stored: Sequence[bytes] = ()
        self.verdicts: Sequence[Verdict] = ()
        # When to call `handle_timeout`.
        self.deadline_us = NEVER


class OutputQueue:
    """Gathers an engine's output until its driver takes it."""

    def __init__(self) -> None:
        self.pending = Outputs()

    def add_verdict(self, verdict: Verdict) -> None:
        verdicts = self.pending.verdicts
        if isinstance(verdicts, list):
            verdicts.append(verdict)
        else:  # most outputs have none, and are spared a list
            self.pending.verdicts = [verdict]

    def take(self) -> Outputs:
        taken, self.pending = self.pending, Outputs()
        return taken


@dataclass(frozen=True)
class TableOptions:
    """How the table of ad-hoc neighbours differs from the table of the application's peers."""

    # Goes into the handshake's prologue, so that a handshake fits one kind of table only.
    purpose: bytes = b""
    # How long sessions and delivery state outlive a peer's last path.
    linger_us: int = 60 * SECOND
    # Without an application, events and messages are thrown away.
    has_application: bool = True
    # Whether a path may carry packets for other nodes before its first echo.
    relays_while_joining: bool = False
    # Whether each incarnation of a node that joins counts as a peer of its own.
    peer_per_incarnation: bool = False
    # How many peers may join this table, if there is a limit.
    responders_max: int | None = None


class Environment:
    """The identity, settings, randomness and outputs that all parts of one peer table share."""

    def __init__(
        self,
        identity: Identity,
        settings: Settings,
        random_bytes: Callable[[int], bytes],
        calendar_s: Callable[[], float],
        output: OutputQueue,
        options: TableOptions,
    ) -> None:
        self.identity = identity
        self.static = KeyPair(identity.private_key)
        self.settings = settings
        self.services = Services(settings)
        self.random_bytes = random_bytes
        self.calendar_s = calendar_s
        self.output = output
        self.options = options
        self.counters: Counter[str] = Counter()
        # The routes that this node offers to its neighbours. They go in each handshake.
        self.advert = b""
        self.session_ids: set[int] = set()
        # Tells this process from another that holds the same identity.
        self.process_id = random_bytes(8)
        self.last_serial = 0
        # The sessions up to this serial came from the process that this one took over from.
        self.inherited_serial = 0
        self._jitter = random.Random(random_bytes(8))
        self._subscribers: list[Subscriber] = []

    def set_identity(self, identity: Identity) -> None:
        self.identity, self.static = identity, KeyPair(identity.private_key)

    def set_settings(self, settings: Settings) -> None:
        self.settings = settings
        self.services.configure(settings)

    def set_advert(self, advert: bytes) -> None:
        self.advert = advert

    def jitter(self, interval_us: int) -> int:
        """Shorten an interval by up to a quarter, so that a fleet does not retry all at once."""
        return interval_us - int(self._jitter.random() * interval_us / 4)

    def new_session_id(self) -> int:
        session_id = int.from_bytes(self.random_bytes(4))
        while session_id in self.session_ids:
            session_id = int.from_bytes(self.random_bytes(4))
        self.session_ids.add(session_id)
        return session_id

    def free_session_id(self, session_id: int) -> None:
        self.session_ids.discard(session_id)

    def new_serial(self) -> int:
        self.last_serial += 1
        return self.last_serial

    def renewal_us(self, now: int) -> int:
        """When to renew a session whose keys another process has held."""
        spread_us = max(RENEWAL_US_MIN, len(self.session_ids) * RENEWAL_US_PER_PEER)
        return now + RENEWAL_US_MIN + int(self._jitter.random() * spread_us)

    def save_counters(self) -> dict[str, int]:
        return {name: count for name, count in self.counters.items() if name not in GAUGES}

    def restore(self, serial: int, counters: dict[str, int]) -> None:
        self.last_serial = self.inherited_serial = serial
        self.counters.update(counters)

    def keep_session_id(self, session_id: int) -> None:
        self.session_ids.add(session_id)

    def transmit(self, address: Address, frame: bytes) -> None:
        if address[0] == ROUTED:
            self.post(FrameToRoute(address[1], frame))
        else:
            self.output.pending.datagrams.append((address, frame))

    def reopen(self, path: str) -> None:
        self.output.pending.reopens.append(path)

    def emit(self, event: Event) -> None:
        if self.options.has_application:
            self.output.pending.events.append(event)

    def alarm(self, peer: str, reason: str, path: str | None = None) -> None:
        self.counters["alarms"] += 1
        self.emit(Alarm(peer, reason, path))

    def subscribe(self, subscriber: Subscriber) -> None:
        self._subscribers.append(subscriber)

    def post(self, notice: Notice) -> None:
        for subscriber in self._subscribers:
            subscriber.take_notice(notice)
