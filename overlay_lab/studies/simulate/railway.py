"""The polling protocol on simulated nodes, with the promises that a railway cares about."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from overlay import Message, PeerLeft
from overlay.core.engine import Outputs
from overlay.core.units import SECOND
from overlay.polling import Border, Direction, MovementAuthority, Server, Vobc, VobcState
from overlay.polling.messages import Greeting, Poll, Reply, decode_untrusted
from overlay.polling.zone import REACH_M
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.simulator import Simulator
from vobc_app.train import LENGTH_M, Train

CYCLE_MS = 500
# On sound links, every server and train has found the others again within this time.
RECOVERY_S = 30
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

    def __init__(
        self, sim: Simulator, node: SimulatedNode, previous: Border | None, following: Border | None
    ) -> None:
        super().__init__(sim, node)
        self._borders = previous, following
        self.start_m = previous.position_m if previous else -math.inf
        self.end_m = following.position_m if following else math.inf
        self._greeted_by: set[str] = set()
        self._life = 0
        # The trains that an earlier server polled, and that no reply to this one has mentioned.
        self._unknown: frozenset[str] = frozenset()
        # A train can take an authority only from the newest poll of one of the server's lives.
        self._newest: dict[str, dict[int, tuple[bytes, _Origin]]] = {}
        node.on_take_over = self._take_over

    def origin(self, name: str, poll: bytes) -> _Origin | None:
        return dict(self._newest.get(name, {}).values()).get(poll)

    def _start(self) -> None:
        self._life += 1
        self._unknown = frozenset(self._newest)
        self._greeted_by = set()
        self.server = self._new_server()
        self._sleep(self.server.deadline_s)

    def _take_over(self) -> None:
        state, self.server = self.server.snapshot(), self._new_server()
        self.server.restore(state)

    def _new_server(self) -> Server:
        previous, following = self._borders
        return Server(
            self._sim.now, cycle_ms=CYCLE_MS, rng=self._rng, previous=previous, next=following
        )

    def _receive(self, message: Message) -> None:
        if not _is_polling(message):
            return
        sender, replies = message.sender, self.server.counters["replies"]
        is_first = sender not in self.server.trains or self.server.trains[sender].status is None
        if answer := self.server.receive(self._sim.now, sender, message.payload):
            self._send(sender, answer)
        if self._unknown:
            match decode_untrusted(message.payload):
                case Reply() as reply if is_first and self.server.counters["replies"] > replies:
                    self._unknown -= {sender, *(t.name for t in (reply.ahead, reply.behind) if t)}
                case Greeting(kept=kept, listening=listening) if sender not in self._greeted_by:
                    if not listening:
                        self._greeted_by.add(sender)
                    self._unknown -= {t.name for t in (kept.entering, kept.leaving) if t}
        self._sleep(self.server.deadline_s)

    def _tick(self) -> float:
        for name, payload in self.server.tick(self._sim.now):
            if name not in self.server.borders and self.origin(name, payload) is None:
                origin = _Origin(self._life, self._unknown)
                self._newest.setdefault(name, {})[self._life] = payload, origin
            self._send(name, payload)
        return self.server.deadline_s


class OnBoard(_Application):
    def __init__(self, railway: Railway, node: SimulatedNode, train: Train) -> None:
        super().__init__(railway.sim, node)
        self._railway = railway
        self.train = train
        # Where the train's authority in each zone came from.
        self.origins = dict.fromkeys(railway.controls, _Origin())
        self.vobc = Vobc(node.name)
        # The train asks the first of these when it starts.
        self.waysides = list(railway.controls)
        # Since when the train has been attached to each wayside that it needs.
        self.attached_s: dict[str, float] = {}
        self._driven_s = self._polled_s = self._sim.now
        self._serve, node.listener = node.listener, self._listen

    def _listen(self, outputs: Outputs) -> None:
        for event in outputs.events:
            if isinstance(event, PeerLeft) and event.reason == "restarted":
                self.vobc.ask_again(event.peer)
                self._sleep(self._sim.now)
        self._serve(outputs)

    def _start(self) -> None:
        self.vobc = Vobc(self.node.name, rng=self._rng, waysides=self.waysides)
        self.attached_s = dict.fromkeys(self.vobc.attached, self._sim.now)
        self._sleep(self._sim.now)

    def _drive(self) -> None:
        self.train.drive(self.vobc, self._sim.now - self._driven_s)
        self._driven_s = self._sim.now

    def _receive(self, message: Message) -> None:
        if not _is_polling(message):
            return
        self._drive()
        now_s, sender = self._sim.now, message.sender
        if reply := self.vobc.receive(now_s, message.payload, self.train.status(), sender=sender):
            self._polled_s = now_s
            self._railway.note_poll(self)
            self._send(sender, reply)
            self._note_origin(self._railway.controls[sender], message.payload)
            self._railway.check_authority(self)
            self._attach()
        self._sleep(self.vobc.deadline_s)

    def _note_origin(self, control: Control, payload: bytes) -> None:
        poll, held = decode_untrusted(payload), self.vobc.authority
        if (
            isinstance(poll, Poll)
            and poll.authority
            and held
            and poll.authority.end_m == min(max(held.end_m, control.start_m), control.end_m)
            and (origin := control.origin(self.node.name, payload))
        ):
            self.origins[control.node.name] = origin

    def _attach(self) -> None:
        for wayside in self._railway.controls:
            if wayside in self.vobc.attached and wayside not in self.attached_s:
                self.attached_s[wayside] = self._sim.now
                self.node.attach(wayside)
            elif wayside in self.attached_s and wayside not in self.vobc.attached:
                del self.attached_s[wayside]
                self.node.release(wayside)
                self._railway.counters["releases"] += 1

    def _tick(self) -> float:
        running = self.vobc.state is VobcState.RUNNING
        if self.vobc.missed:
            self._drive()
        requests = self.vobc.requests(self._sim.now, self.train.status())
        self._attach()
        for wayside, request in requests:
            self._send(wayside, request)
        if running and self.vobc.state is VobcState.HALTED:
            self._railway.check_halt(self, self._polled_s)
        return self.vobc.deadline_s


class Railway:
    """The waysides are in the order of their zones, with one of `borders_m` between each two."""

    def __init__(
        self, sim: Simulator, *waysides: SimulatedNode, borders_m: Sequence[float] = ()
    ) -> None:
        self.sim = sim
        below = [None, *map(Border, (node.name for node in waysides[:-1]), borders_m, strict=True)]
        above = [*map(Border, (node.name for node in waysides[1:]), borders_m, strict=True), None]
        self.controls = {
            node.name: Control(sim, node, previous, following)
            for node, previous, following in zip(waysides, below, above, strict=True)
        }
        self.control = self.controls[waysides[0].name]
        self.trains: list[OnBoard] = []
        self.counters: Counter[str] = Counter()
        self._excused: set[frozenset[str]] = set()

    def add(
        self, node: SimulatedNode, position_m: float, direction: Direction = Direction.UP
    ) -> OnBoard:
        self.trains.append(on_board := OnBoard(self, node, Train(position_m, 0.0, direction)))
        return on_board

    def note_poll(self, on_board: OnBoard) -> None:
        self.counters["polls"] += 1

    def check_halt(self, on_board: OnBoard, polled_s: float) -> None:
        sim, node = self.sim, on_board.node
        self.counters["halts"] += 1
        sim.note(f"{node.host}: halts")
        for wayside, attached_s in on_board.attached_s.items():
            span_us = round(max(polled_s, attached_s) * SECOND), sim.schedule.now_us
            if sim.checker.usable(node.host, wayside, *span_us, spare_us=CYCLE_MS * 1000):
                detail = f"{node.host} halted though a path to {wayside} was usable"
                raise PropertyViolation("polled", detail)

    def check_authority(self, on_board: OnBoard) -> None:
        ours = on_board.vobc.authority
        for other in self.trains:
            if other is on_board:
                continue
            theirs, pair = other.vobc.authority, frozenset((on_board.node.name, other.node.name))
            if not (zones := self._zones_of_overlap(ours, theirs)):
                self._excused.discard(pair)
            elif pair not in self._excused:
                if not all(
                    _granted_blind(zone, on_board, other) or _granted_blind(zone, other, on_board)
                    for zone in zones
                ):
                    raise PropertyViolation(
                        "apart", f"{on_board.node.host} holds {ours} and {other.node.host} {theirs}"
                    )
                self._excused.add(pair)
                self.counters["blind_overlaps"] += 1

    def check_crossing(self) -> None:
        """Call this once the links are sound. No border may then hold a train up for good."""
        for _ in range(RECOVERY_S):
            if not (stuck := [each.node.host for each in self.trains if self._is_stuck(each)]):
                return
            self.sim.advance(1)
        raise PropertyViolation("crosses", f"{stuck} got no authority into the free track ahead")

    def _is_stuck(self, on_board: OnBoard) -> bool:
        way, held = on_board.train.direction, on_board.vobc.authority
        front_m = (on_board.train.position_m or 0) * way
        rears_m = (
            (other.train.position_m or 0) * way - LENGTH_M
            for other in self.trains
            if other is not on_board and other.train.direction == way
        )
        free_m = min([front_m + REACH_M, *(m for m in rears_m if m + LENGTH_M >= front_m)])
        # What the servers know is a few cycles old, and a train length allows for that.
        return (held.end_m * way if held else front_m) < free_m - LENGTH_M

    def _zones_of_overlap(
        self, one: MovementAuthority | None, other: MovementAuthority | None
    ) -> list[str]:
        if not (one and other and one.direction == other.direction):
            return []
        low_m = max(min(each.start_m, each.end_m) for each in (one, other))
        high_m = min(max(each.start_m, each.end_m) for each in (one, other))
        return [
            name
            for name, zone in self.controls.items()
            if min(high_m, zone.end_m) > max(low_m, zone.start_m)
        ]


def _granted_blind(zone: str, train: OnBoard, other: OnBoard) -> bool:
    """Whether `train` has its authority from a restarted server that could not know of `other`."""
    ours, theirs = train.origins[zone], other.origins[zone]
    return other.node.name in ours.unknown and theirs.life < ours.life
