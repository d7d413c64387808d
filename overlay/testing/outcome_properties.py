"""What must hold of outcomes: READ and DROPPED are true, and UNKNOWN has a cause."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from overlay.core.engine import Engine, Outputs
from overlay.core.events import Outcome, PeerLeft
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.testing.ledger import PropertyViolation
from overlay.testing.network import Schedule

# Two nodes that are connected for this long after a message's lifetime must have settled its fate.
ASKING_US = 15 * SECOND
# By this long after the lifetime there is an outcome, even if the peer was never heard again.
GIVING_UP_US = 70 * SECOND
_TALLIES_SWEPT_MIN = 1024


class End(Protocol):
    """What the checker needs of a node."""

    name: str
    engine: Engine
    running: bool
    starts: int
    calm_us: int

    @property
    def awake(self) -> bool: ...


@dataclass(slots=True)
class _Tally:
    """Equal payloads between two nodes cannot be told apart, so they are counted together."""

    sent: int = 0
    read: int = 0
    told_read: int = 0
    told_dropped: int = 0
    last_read_us: int = LONG_AGO
    keep_until_us: int = 0
    open_tickets: int = 0


@dataclass(slots=True)
class _Tracked:
    """A message whose sender waits for its outcome."""

    peer: str
    size: int
    sent_us: int
    lifetime_us: int
    is_request: bool
    tally: _Tally
    # Which run of the receiver it was sent to.
    receiver_starts: int
    # Since when both ends have had a path up, at every look.
    connected_us: int
    could_ask: bool = False

    def __str__(self) -> str:
        return (
            f"the message of {self.size} bytes that it sent to {self.peer} "
            f"at {self.sent_us / SECOND:.3f} s with a lifetime of {self.lifetime_us // MS} ms"
        )


class OutcomeChecker:
    """Each node's witness tells it what is sent and read. All its times are simulated time.

    While `expects_progress` returns False, any message may remain UNKNOWN.
    """

    def __init__(
        self, schedule: Schedule, nodes: Mapping[str, End], expects_progress: Callable[[], bool]
    ) -> None:
        self._expects_progress = expects_progress
        self._schedule = schedule
        self._nodes = nodes
        # By the hash of sender, receiver and payload. Two that collide only check less.
        self._tallies: dict[int, _Tally] = {}
        self._sweep_at = _TALLIES_SWEPT_MIN
        # By the sender's host, and the ticket.
        self._tracked: dict[str, dict[int, _Tracked]] = {}

    def sent(self, sender: str, peer: str, payload: bytes, expires_us: int) -> None:
        self._tally(sender, peer, payload, expires_us).sent += 1

    def read(self, sender: str, receiver: str, payload: bytes) -> None:
        tally = self._tallies.get(hash((sender, receiver, payload)))
        if tally is None:
            return  # the ledger reports it
        tally.read += 1
        tally.last_read_us = self._schedule.now_us
        if tally.told_dropped and tally.read > tally.sent - tally.told_dropped:
            raise PropertyViolation(
                "outcome",
                f"{receiver} read {len(payload)} bytes that {sender} was told had been DROPPED",
            )

    def tracked(
        self,
        host: str,
        ticket: int,
        peer: str,
        payload: bytes,
        sent_us: int,
        lifetime_us: int,
        is_request: bool,
    ) -> None:
        sender, receiver = self._nodes[host], self._nodes.get(peer)
        tally = self._tally(sender.name, peer, payload, sent_us + lifetime_us)
        tally.open_tickets += 1
        self._tracked.setdefault(host, {})[ticket] = _Tracked(
            peer,
            len(payload),
            sent_us,
            lifetime_us,
            is_request,
            tally,
            receiver.starts if receiver else 0,
            sent_us if self._connected(sender, peer) else NEVER,
        )

    def forget(self, host: str, ticket: int) -> _Tracked | None:
        message = self._tracked.get(host, {}).pop(ticket, None)
        if message is not None:
            message.tally.open_tickets -= 1
        return message

    def forget_all(self, host: str) -> list[int]:
        """A host's process has ended. Return the tickets that it left open."""
        tickets = self.open_tickets(host)
        for ticket in tickets:
            self.forget(host, ticket)
        return tickets

    def open_tickets(self, host: str) -> list[int]:
        return list(self._tracked.get(host, ()))

    def told(self, host: str, outputs: Outputs) -> None:
        """Judge the verdicts that a node's engine has just given."""
        for verdict in outputs.verdicts:
            message = self.forget(host, verdict.ticket)
            # A request that its peer cannot take is never queued, so it was not counted as sent.
            if message is None or (message.is_request and verdict.failure == "unsupported"):
                continue
            if verdict.outcome is not Outcome.UNKNOWN:
                self._check_true(host, message, verdict.outcome)
            # A request ends with its timeout, which may be too short to learn anything.
            elif not message.is_request and self._could_know(host, message, outputs):
                self._blame(f"{host} was told UNKNOWN of {message}, with both ends connected")

    def check(self, now_us: int) -> None:
        """Call this regularly, to follow which nodes are connected."""
        for host, messages in self._tracked.items():
            sender = self._nodes[host]
            for message in messages.values():
                expires_us = message.sent_us + message.lifetime_us
                if self._connected(sender, message.peer):
                    message.connected_us = min(message.connected_us, now_us)
                    message.could_ask |= now_us > max(message.connected_us, expires_us) + ASKING_US
                else:
                    message.connected_us = NEVER
                overdue = now_us > max(expires_us, sender.calm_us) + GIVING_UP_US
                if overdue and not message.is_request:
                    self._blame(f"{host} was told nothing of {message}")

    def _blame(self, detail: str) -> None:
        if self._expects_progress():
            raise PropertyViolation("known", detail)

    def _check_true(self, host: str, message: _Tracked, outcome: Outcome) -> None:
        tally = message.tally
        if outcome is Outcome.READ:
            tally.told_read += 1
            if tally.told_read > tally.read or tally.last_read_us < message.sent_us:
                raise PropertyViolation("outcome", f"{host} was told READ of {message}, unread")
        else:
            tally.told_dropped += 1
            if tally.read > tally.sent - tally.told_dropped:
                raise PropertyViolation(
                    "outcome", f"{host} was told DROPPED of {message}, which was read"
                )

    def _could_know(self, host: str, message: _Tracked, outputs: Outputs) -> bool:
        """Whether both ends lived, and were connected throughout or for long enough afterwards."""
        sender, receiver = self._nodes[host], self._nodes.get(message.peer)
        if receiver is None or receiver.starts != message.receiver_starts:
            return False
        if any(not end.running or end.engine.closed for end in (sender, receiver)):
            return False
        # Two hosts with one identity displace each other.
        if sum(node.name in (sender.name, receiver.name) for node in self._nodes.values()) > 2:
            return False
        if any(
            PeerLeft(message.peer, why) in outputs.events
            for why in ("goodbye", "released", "revoked")
        ):
            return False
        return message.could_ask or message.connected_us == message.sent_us

    def _connected(self, sender: End, peer: str) -> bool:
        """This goes by the nodes' own view, so it holds for lossy, thin and relayed paths too.

        That a working link does bring a path up is the concern of other properties.
        """
        receiver = self._nodes.get(peer)
        return (
            receiver is not None
            and sender.awake
            and receiver.awake
            and sender.engine.reaches(peer)
            and receiver.engine.reaches(sender.name)
        )

    def _tally(self, sender: str, peer: str, payload: bytes, expires_us: int) -> _Tally:
        if len(self._tallies) >= self._sweep_at:
            self._sweep()
        key = hash((sender, peer, payload))
        tally = self._tallies.get(key) or self._tallies.setdefault(key, _Tally())
        tally.keep_until_us = max(tally.keep_until_us, expires_us, self._schedule.now_us)
        return tally

    def _sweep(self) -> None:
        """Forget what can no longer be read. Waiting until the table has doubled keeps it cheap."""
        now_us = self._schedule.now_us
        self._tallies = {
            key: tally
            for key, tally in self._tallies.items()
            if tally.open_tickets or tally.keep_until_us >= now_us
        }
        self._sweep_at = max(2 * len(self._tallies), _TALLIES_SWEPT_MIN)
