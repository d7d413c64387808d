"""The real overlay and the real polling protocol on a scenario's links, one period at a time.

A period ends at a fixed time of day or when the line is empty, so each runs the same whatever else
is run. That lets them share the cores, bounds the memory, and makes the replay of a halt exact.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from overlay import Message
from overlay.core.events import MessageExpired
from overlay.polling import Vobc
from overlay.polling.vobc import LATE_CYCLES
from overlay.testing.ledger import PropertyViolation
from overlay.testing.link import LinkModel
from overlay.testing.network import SimulatedLink
from overlay.testing.simulator import Simulator
from overlay_lab.studies.day import traffic
from overlay_lab.studies.day.line import WAYSIDES, Flags, Line, Run, overlap
from overlay_lab.studies.day.scenario import AIR, PAUSE_S, WIFI, Incident, Kind, Scenario
from overlay_lab.studies.simulate.railway import CYCLE_MS, OnBoard, Railway
from overlay_lab.studies.simulate.revocations import give_list
from overlay_lab.studies.timetable.scene import STEPS_PER_S
from vobc_app.train import Train

PERIOD_STEPS = 1200 * STEPS_PER_S
# Each period begins this much earlier, so that its trains are under way when the count begins.
WARM_UP_STEPS = 30 * STEPS_PER_S
# On an empty line, the waysides have this long to find each other.
LEAD_STEPS = 3 * STEPS_PER_S
# A VOBC halts when it has missed three polls, which is this long after the last one.
HALT_AFTER_S = (3 + LATE_CYCLES) * CYCLE_MS / 1000
EVENTS_MAX = 30
RAILWAY_COUNTS = ("polls", "polls_without_authority", "video_bytes", "upload_bytes")
NODE_COUNTS = ("switchovers", "relay_bytes")
PATHS = {"wifi": "primary", "lte": "join-on-failure", "adhoc": "join-on-failure"}
WIFI_ONLY = {"wifi": "primary"}
BACKBONE = LinkModel(delay_ms=1)


class Job(NamedTuple):
    """The simulation begins at the step `origin`. The `steps` count, and lie in one period."""

    origin: int
    steps: range
    wifi_only: bool


@dataclass(frozen=True)
class Stop:
    """A train stood between these times of day. `events` are its node's, from just before."""

    train: str
    start_s: float
    end_s: float
    events: tuple[tuple[float, str], ...] = ()


@dataclass(frozen=True)
class Broken:
    """A promise that the simulator's checker found broken. It ends its period.

    Nothing is counted in the time `lost_s`. That begins after `at_s` if it broke in a warm-up.
    """

    promise: str
    detail: str
    at_s: float
    lost_s: tuple[float, float]
    wifi_only: bool


@dataclass
class Outcome:
    stops: list[Stop] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    broken: list[Broken] = field(default_factory=list)


def jobs(line: Line, wanted: range) -> Iterator[Job]:
    for busy in _busy(line):
        first = busy.start - busy.start % PERIOD_STEPS + PERIOD_STEPS
        edges = [busy.start, *range(first, busy.stop, PERIOD_STEPS), busy.stop]
        for start, stop in itertools.pairwise(edges):
            if steps := overlap(range(start, stop), wanted):
                origin = max(start - WARM_UP_STEPS, busy.start - LEAD_STEPS)
                yield from (Job(origin, steps, wifi_only) for wifi_only in (False, True))


def _busy(line: Line) -> Iterator[range]:
    """The times with trains on the line. Waysides that wait for a train cost much to simulate."""
    busy = line.runs[0].steps
    for steps in (run.steps for run in line.runs):
        if steps.start > busy.stop + WARM_UP_STEPS:
            yield busy
            busy = steps
        busy = range(busy.start, max(busy.stop, steps.stop))
    yield busy


def run_job(scenario: Scenario, job: Job) -> Outcome:
    return Period(scenario, job).run()


class _Timetabled(Train):
    """It keeps to its timetable even while it is halted, so that both runs have the same links."""

    def __init__(self, run: Run, clock: Callable[[], float]) -> None:
        super().__init__(run.position_m(clock()), 0.0, run.direction)
        self._run, self._clock = run, clock

    def drive(self, vobc: Vobc, duration_s: float) -> None:
        self.position_m = self._run.position_m(self._clock())


class _Watched(Railway):
    """Notes each halt, and leaves it to the judge to say whether it could have been avoided."""

    def __init__(self, sim: Simulator, borders_m: tuple[float, ...]) -> None:
        waysides = [sim.add_wayside(WAYSIDES[0])]
        waysides += [sim.add_wayside(b, peers=[a]) for a, b in itertools.pairwise(WAYSIDES)]
        super().__init__(sim, *waysides, borders_m=borders_m)
        self.halted_s: dict[OnBoard, float] = {}
        # When each train has been on the line for long enough to have been polled.
        self.due_s: dict[OnBoard, float] = {}
        self.halts: list[tuple[OnBoard, float, float]] = []

    def note_poll(self, on_board: OnBoard) -> None:
        super().note_poll(on_board)
        # A real train would stand without an authority, although its polls keep it from a halt.
        if on_board.vobc.authority is None and self.sim.now > self.due_s[on_board]:
            self.counters["polls_without_authority"] += 1
        self.end_halt(on_board)

    def check_halt(self, on_board: OnBoard, polled_s: float) -> None:
        self.halted_s[on_board] = self.sim.now

    def end_halt(self, on_board: OnBoard) -> None:
        if (start_s := self.halted_s.pop(on_board, np.inf)) < self.sim.now:
            self.halts.append((on_board, start_s, self.sim.now))


class Period:
    def __init__(self, scenario: Scenario, job: Job) -> None:
        self._scenario, self._job = scenario, job
        self._origin_s = job.origin / STEPS_PER_S
        self._running = scenario.line.running(range(job.origin, job.steps.stop))
        self.sim = sim = Simulator(scenario.seed, link=BACKBONE)
        sim.checker.congestion = True
        self._railway = _Watched(sim, scenario.line.borders_m)
        self._outcome = Outcome()
        self._before: Counter[str] = Counter()
        for name, service in itertools.product(WAYSIDES, (traffic.VIDEO, traffic.UPLOAD)):
            sim.nodes[name].subscribe(service, self._count)
        self._at(job.steps.start, lambda: self._before.update(self._counts()))
        for run, steps in self._running.items():
            self._at(steps.start, self._depart, run)
        if not job.wifi_only:
            for one, other, steps, near in scenario.air(self._running):
                self._at(steps.start, self._follow_air, one, other, steps, near)
        for incident in scenario.incidents:
            if incident.at_s >= self._origin_s or incident.kind is Kind.REVOCATION:
                sim.after(max(incident.at_s - self._origin_s, 0), self._befall, incident)

    def run(self) -> Outcome:
        sim, railway, outcome = self.sim, self._railway, self._outcome
        from_s, to_s = (step / STEPS_PER_S for step in (self._job.steps[0], self._job.steps.stop))
        try:
            sim.advance(to_s - self._origin_s)
        except PropertyViolation as error:
            name, detail = error.args
            at_s = self._now_s()
            lost_s = max(at_s, from_s), to_s
            outcome.broken.append(Broken(name, detail, at_s, lost_s, self._job.wifi_only))
            if at_s < from_s:
                return outcome
        for on_board in list(railway.halted_s):
            railway.end_halt(on_board)
        for on_board, *span_s in railway.halts:
            start_s, end_s = (round(self._origin_s + at_s, 6) for at_s in span_s)
            if end_s > from_s:
                events = () if self._job.wifi_only else self._events(on_board, *span_s)
                outcome.stops.append(Stop(on_board.node.name, max(start_s, from_s), end_s, events))
        outcome.counts = self._counts() - self._before
        return outcome

    def _now_s(self) -> float:
        return self._origin_s + self.sim.now

    def _at(self, step: int, action: Callable[..., object], *arguments: object) -> None:
        self.sim.after(step / STEPS_PER_S - self._now_s(), action, *arguments)

    def _depart(self, run: Run) -> None:
        sim, scenario, railway = self.sim, self._scenario, self._railway
        steps, wifi_only = self._running[run], self._job.wifi_only

        def wayside() -> str:
            return scenario.line.wayside_at(run.position_m(self._now_s()))

        def named(path: str) -> list[str]:
            return [path, *(f"{name}-{path}" for name in WAYSIDES[1:])]

        others = [name for name in WAYSIDES if name != wayside()]
        node = sim.add_train(
            run.name,
            WIFI_ONLY if wifi_only else PATHS,
            waysides=WAYSIDES,
            on_demand=others,
            relays=not wifi_only,
            services=traffic.services(named("wifi")),
        )
        radios = [_model(sim.link(node, path), WIFI) for path in named("wifi")]
        self._follow(radios, steps, scenario.wifi(run, steps))
        if not wifi_only:
            lte = scenario.lte(run, self._origin_s)
            modem, *rest = (_model(sim.link(node, path), lte) for path in named("lte"))
            for link in rest:
                link.up.modem, link.down.modem = modem.up, modem.down
            for other in sim.nodes.keys() - {run.name, *WAYSIDES}:
                _model(sim.air(node, other), AIR).cut()
        on_board = OnBoard(railway, node, _Timetabled(run, self._now_s))
        on_board.waysides = [wayside(), *others]
        railway.trains.append(on_board)
        # A train that gets no first poll in this time counts as halted too.
        railway.halted_s[on_board] = railway.due_s[on_board] = sim.now + HALT_AFTER_S
        traffic.Traffic(sim, node, scenario.load, wayside)
        self._at(run.steps.stop, self._arrive, on_board)

    def _arrive(self, on_board: OnBoard) -> None:
        self._railway.end_halt(on_board)
        self._railway.trains.remove(on_board)
        on_board.node.kill()  # a Goodbye would warn the trains that it relays for
        # Until its last reply has surely come or expired, that could put it back on the track.
        for control in self._railway.controls.values():
            self.sim.after(HALT_AFTER_S, lambda c=control: c.server.remove(on_board.node.name))

    def _follow_air(self, one: Run, other: Run, steps: range, near: Flags) -> None:
        self._follow([self.sim.air(one.name, other.name)], steps, near)

    def _follow(self, links: list[SimulatedLink], steps: range, works: Flags) -> None:
        for index in (0, *(np.flatnonzero(np.diff(works)) + 1).tolist()):
            for link in links:
                self._at(steps[index], link.restore if works[index] else link.cut)

    def _befall(self, incident: Incident) -> None:
        sim = self.sim
        if incident.kind is Kind.UPGRADE:
            sim.nodes[incident.node].take_over(PAUSE_S)
        elif incident.kind is Kind.CRASH:
            sim.nodes[incident.node].crash_to_standby(PAUSE_S)
        elif incident.kind is Kind.REVOCATION and any(
            run.name == incident.node for run in self._running
        ):
            # The list is given to the first wayside alone, and the overlay must carry it on.
            serial = sim.fleet.train(incident.node).identity.member.serial
            give_list(sim, sim.nodes[WAYSIDES[0]], [serial])

    def _count(self, message: Message) -> None:
        name = "video_bytes" if message.service == traffic.VIDEO else "upload_bytes"
        self._railway.counters[name] += len(message.payload)

    def _counts(self) -> Counter[str]:
        counters = self._railway.counters
        counts = Counter({name: counters[name] for name in RAILWAY_COUNTS})
        for node in self.sim.nodes.values():
            if node.name not in WAYSIDES:
                counts.update({name: node.totals()[name] for name in NODE_COUNTS})
        return counts

    def _events(
        self, on_board: OnBoard, start_s: float, end_s: float
    ) -> tuple[tuple[float, str], ...]:
        events = [
            (round(self._origin_s + at_s, 3), repr(event))
            for at_s, event in on_board.node.timeline
            if start_s - HALT_AFTER_S <= at_s <= end_s and not isinstance(event, MessageExpired)
        ]
        return tuple(events[:EVENTS_MAX])


def _model(link: SimulatedLink, model: LinkModel) -> SimulatedLink:
    names = "delay_ms", "bandwidth_kbps", "trace", "trace_start_s"
    link.set(**{name: getattr(model, name) for name in names})
    return link
