"""The polling protocol on simulated nodes, with the two promises that a railway cares about."""

import math
from collections import Counter
from dataclasses import dataclass
from random import Random

from overlay import Message
from overlay.core.units import SECOND
from overlay.polling import Server, Vobc, VobcState
from overlay.polling.messages import Poll, Reply, decode_untrusted
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.simulator import Simulator
from vobc_app.train import Train

CYCLE_MS = 500
# Marks traffic that is not for the polling protocol. No msgpack value starts with this byte.
OTHER = b"\xc1"


def _is_polling(message: Message) -> bool:
    return not message.service and not message.payload.startswith(OTHER)


@dataclass(frozen=True)
class _Origin:
    """Which life of the server made a poll, and the trains that nobody had told it of by then."""

    life: int = 0
    unknown: frozenset[str] = frozenset()


class _Application:
    """Sleeps until its state machine's deadline, and dies and restarts with its node."""

    def __init__(self, sim: Simulator, node: SimulatedNode) -> None:
        self._sim = sim
        self.node = node
        self._rng = Random(f"{sim.seed} {node.host} application")
        self._wake_s = math.inf
        node.on_start, node.on_message = self._start, self._receive

    def _start(self) -> None:
        raise NotImplementedError

    def _receive(self, message: Message) -> None:
        raise NotImplementedError

    def _tick(self) -> float:
        raise NotImplementedError

    def _send(self, peer: str, payload: bytes) -> None:
        if not self.node.send(peer, payload):
            self._sim.checker.refused(self.node, peer, len(payload))

    def _sleep(self, until_s: float) -> None:
        if until_s < self._wake_s:
            self._wake_s = until_s
            self._sim.after(max(until_s - self._sim.now, 0) + 1e-6, self._wake, until_s)

    def _wake(self, wake_s: float) -> None:
        if wake_s == self._wake_s:
            self._wake_s = math.inf
            if self.node.running:
                self._sleep(self._tick() if self.node.awake else self.node.calm_us / SECOND)


class Control(_Application):
    """Runs the server, and notes from its messages alone what it can know."""

    def __init__(self, sim: Simulator, node: SimulatedNode) -> None:
        super().__init__(sim, node)
        self._life = 0
        # The trains that an earlier server polled, and that no reply to this one has mentioned.
        self._unknown: frozenset[str] = frozenset()
        # A train can take an authority only from the newest poll of one of the server's lives.
        self._newest: dict[str, dict[int, tuple[bytes, _Origin]]] = {}

    def origin(self, name: str, poll: bytes) -> _Origin | None:
        return dict(self._newest.get(name, {}).values()).get(poll)

    def _start(self) -> None:
        self._life += 1
        self._unknown = frozenset(self._newest)
        self.server = Server(self._sim.now, cycle_ms=CYCLE_MS, rng=self._rng)

    def _receive(self, message: Message) -> None:
        if not _is_polling(message):
            return
        replies = self.server.counters["replies"]
        if answer := self.server.receive(self._sim.now, message.sender, message.payload):
            self._send(message.sender, answer)
        if self._unknown and self.server.counters["replies"] > replies:
            reply = decode_untrusted(message.payload)
            assert isinstance(reply, Reply)
            named = (train.name for train in (reply.ahead, reply.behind) if train)
            self._unknown -= {message.sender, *named}
        self._sleep(self.server.deadline_s)

    def _tick(self) -> float:
        for name, poll in self.server.tick(self._sim.now):
            if self.origin(name, poll) is None:
                origin = _Origin(self._life, self._unknown)
                self._newest.setdefault(name, {})[self._life] = poll, origin
            self._send(name, poll)
        return self.server.deadline_s


class OnBoard(_Application):
    def __init__(self, railway: Railway, node: SimulatedNode, train: Train) -> None:
        super().__init__(railway.sim, node)
        self._railway = railway
        self.train = train
        # Where the authority that the train holds came from.
        self.origin = _Origin()
        self.vobc = Vobc(node.name)
        self._driven_s = self._polled_s = self._sim.now

    def _start(self) -> None:
        self.vobc = Vobc(self.node.name, rng=self._rng)
        self._sleep(self._sim.now)

    def _drive(self) -> None:
        self.train.drive(self.vobc, self._sim.now - self._driven_s)
        self._driven_s = self._sim.now

    def _receive(self, message: Message) -> None:
        if not _is_polling(message):
            return
        self._drive()
        now_s = self._sim.now
        if reply := self.vobc.receive(now_s, message.payload, self.train.status()):
            self._polled_s = now_s
            self._railway.counters["polls"] += 1
            self._send(message.sender, reply)
            if self.vobc.authority is not None:
                self._note_origin(message.payload)
            self._railway.check_authority(self)
        self._sleep(self.vobc.deadline_s)

    def _note_origin(self, payload: bytes) -> None:
        poll, held = decode_untrusted(payload), self.vobc.authority
        if (
            isinstance(poll, Poll)
            and poll.authority
            and held
            and poll.authority.end_m == held.end_m
        ):
            self.origin = self._railway.control.origin(self.node.name, payload) or self.origin

    def _tick(self) -> float:
        running, wayside = self.vobc.state is VobcState.RUNNING, self._railway.control.node.name
        if self.vobc.missed:
            self._drive()
        if request := self.vobc.tick(self._sim.now):
            self._send(wayside, request)
        if running and self.vobc.state is VobcState.HALTED:
            self._railway.check_halt(self, self._polled_s)
        return self.vobc.deadline_s


class Railway:
    def __init__(self, sim: Simulator, wayside: SimulatedNode) -> None:
        self.sim = sim
        self.control = Control(sim, wayside)
        self.trains: list[OnBoard] = []
        self.counters: Counter[str] = Counter()
        self._excused: set[frozenset[str]] = set()

    def add(self, node: SimulatedNode, position_m: float) -> OnBoard:
        self.trains.append(on_board := OnBoard(self, node, Train(position_m)))
        return on_board

    def check_halt(self, on_board: OnBoard, polled_s: float) -> None:
        sim, node, wayside = self.sim, on_board.node, self.control.node
        self.counters["halts"] += 1
        sim.note(f"{node.host}: halts")
        span_us = round(polled_s * SECOND), sim.schedule.now_us
        if sim.checker.usable(node.host, wayside.name, *span_us, spare_us=CYCLE_MS * 1000):
            raise PropertyViolation("polled", f"{node.host} halted though a path was usable")

    def check_authority(self, on_board: OnBoard) -> None:
        ours = on_board.vobc.authority
        for other in self.trains:
            if other is on_board:
                continue
            theirs, pair = other.vobc.authority, frozenset((on_board.node.name, other.node.name))
            if not (
                ours
                and theirs
                and min(ours.end_m, theirs.end_m) > max(ours.start_m, theirs.start_m)
            ):
                self._excused.discard(pair)
            elif pair not in self._excused:
                if not (_granted_blind(on_board, other) or _granted_blind(other, on_board)):
                    raise PropertyViolation(
                        "apart", f"{on_board.node.host} holds {ours} and {other.node.host} {theirs}"
                    )
                self._excused.add(pair)
                self.counters["blind_overlaps"] += 1


def _granted_blind(train: OnBoard, other: OnBoard) -> bool:
    """Whether `train` has its authority from a restarted server that could not know of `other`."""
    return other.node.name in train.origin.unknown and other.origin.life < train.origin.life
