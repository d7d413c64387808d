"""One train, once along the line."""

import math
from bisect import bisect_left
from dataclasses import replace
from random import Random

import numpy as np

from overlay import PathState
from overlay.core.settings import PolicyTable
from overlay.polling import Vobc, VobcState
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator
from overlay_lab.studies.ride.air import SILENT_DBM, Conditions, heard_dbm
from overlay_lab.studies.ride.radios import Radios
from overlay_lab.studies.ride.results import Halt, Handoff, Ride, Traffic, Trip
from overlay_lab.studies.ride.schemes import SCHEMES, handoff_config
from overlay_lab.studies.ride.stream import Pause, Stream
from overlay_lab.studies.simulate.railway import OnBoard, Railway
from overlay_plan.propagation.signals import Signal
from vobc_app.train import Train

STEP_S = 0.05
# The train stands this long before it leaves: to associate, join, fail back and be polled.
STANDING_S = 5.0
# A pause belongs to the nearest handoff, if that is no further off.
NEAR_S = 1.0
LOSS_DIGITS = 6


class _SteadyTrain(Train):
    """Never brakes, so that one ride finds every halt, and all rides pass a place alike."""

    def drive(self, vobc: Vobc, duration_s: float) -> None:
        self.position_m = (self.position_m or 0) + self.speed_mps * duration_s


class _Railway(Railway):
    def check_halt(self, on_board: OnBoard, polled_s: float) -> None:
        """A halt is a result here, and no broken promise."""


def ride(signal: Signal, conditions: Conditions, table: PolicyTable | None, trip: Trip) -> Ride:
    """Unknown signal counts as not heard: bridge it first."""
    with (sim := Simulator(trip.seed, link=LinkModel(delay_ms=conditions.delay_ms))):
        return _Run(sim, signal, conditions, table, trip).play()


class _Run:
    def __init__(
        self,
        sim: Simulator,
        signal: Signal,
        conditions: Conditions,
        table: PolicyTable | None,
        trip: Trip,
    ) -> None:
        self._sim, self._signal, self._conditions, self._trip = sim, signal, conditions, trip
        self._scheme = scheme = SCHEMES[trip.scheme]
        sim.checker.progress = False  # a link that fades promises nothing
        self._wayside = sim.add_wayside()
        config = sim.fleet.train("train-1", scheme.paths, heartbeat_ms=conditions.heartbeat_ms)
        handoff = handoff_config(trip.scheme, conditions, table)
        self._train = sim.add(replace(config, handoff=handoff))
        self._on_board = _Railway(sim, self._wayside).add(self._train, position_m=0)
        self._on_board.train = _SteadyTrain(0)
        self._radios = Radios(list(scheme.paths), conditions)
        self._losses: dict[str, float] = {}

        rng = Random(f"{trip.seed} {trip.direction} ride")
        start_m, end_m = signal.position_m[[0, -1] if trip.direction == "up" else [-1, 0]]
        steps = math.ceil(abs(end_m - start_m) / (conditions.speed_mps * STEP_S))
        self._position_m = np.linspace(start_m, end_m, steps + 1)
        self._heard = heard_dbm(signal, self._position_m, conditions.shadowing_db, rng)
        self._dead = None if trip.dead is None else signal.names.index(trip.dead)
        if self._dead is not None and not trip.beaconing:
            self._heard[:, self._dead] = SILENT_DBM
        self._heard_now: list[float] = self._heard[0].tolist()
        # The seed decides where in a polling cycle the train leaves.
        self._standing_steps = round(
            (STANDING_S + conditions.associate_ms / 1000 + rng.random()) / STEP_S
        )
        self._left_s = 0.0

        self._carrying: list[str] = []
        self._two_paths = False
        self._serving: int | None = None
        self._handoffs: list[tuple[float, int, int]] = []
        self._halts: list[Halt] = []

    def play(self) -> Ride:
        sim, train, wayside, on_board = self._sim, self._train, self._wayside, self._on_board
        sim.advance(0)
        for _ in range(self._standing_steps):
            self._step(0)
        self._handoffs.clear()
        self._left_s, bytes_before = sim.now, self._link_bytes()
        before = on_board.vobc.counters.copy()
        on_board.train.speed_mps = self._conditions.speed_mps
        steps = len(self._position_m)
        streams = [
            Stream(sim, *ends, self._conditions.interval_ms, steps * STEP_S)
            for ends in ((train, wayside), (wayside, train))
            if self._dead is None
        ]
        two_path_steps = 0
        for step in range(steps):
            self._note_halt(step)
            self._step(step)
            two_path_steps += self._two_paths
        polled = on_board.vobc.counters - before
        link_bytes = self._link_bytes() - bytes_before
        # At the end of the line, until every message has arrived or expired.
        for _ in range(math.ceil(train.config.overlay.lifetime_ms / 1000 / STEP_S) + 1):
            self._step(steps - 1)
        return Ride(
            self._trip,
            tuple(self._halts),
            polls=polled["polls"],
            polls_missed=polled["missed_polls"],
            two_paths_share=round(two_path_steps / steps, 4),
            traffic=self._traffic(streams, link_bytes) if streams else None,
        )

    def _step(self, step: int) -> None:
        sim = self._sim
        self._heard_now = heard = self._heard[step].tolist()
        for radio in self._radios.roam(sim.now, heard, self._carrying):
            sim.after(radio.ready_s - sim.now + 1e-6, self._set_links)
        self._set_links()
        if self._scheme.steered:
            for radio in self._radios.all:
                self._train.report_signal(radio.name, rss_dbm=radio.rss_dbm(sim.now, heard))
        sim.advance(STEP_S)
        self._look()

    def _set_links(self) -> None:
        now_s = self._sim.now
        for radio in self._radios.all:
            serving, loss = radio.serving(now_s), 1.0
            if serving is not None and serving != self._dead:
                loss = round(self._conditions.loss(self._heard_now[serving]), LOSS_DIGITS)
            if loss != self._losses.get(radio.name):
                self._losses[radio.name] = loss
                self._sim.link(self._train, radio.name).set(loss=loss)

    def _look(self) -> None:
        """Read what an application on the train can read."""
        peer = self._train.statistics().peers[self._wayside.name]
        paths = peer.paths
        self._carrying = [
            name for name, path in paths.items() if path.carrying and path.state is PathState.UP
        ]
        self._two_paths = sum(path.state is not PathState.IDLE for path in paths.values()) == 2
        for radio in self._radios.all:
            serving = radio.serving(self._sim.now)
            if radio.name == peer.active_path and serving is not None:
                if self._serving is not None and serving != self._serving:
                    self._handoffs.append((self._sim.now, self._serving, serving))
                self._serving = serving

    def _note_halt(self, step: int) -> None:
        running = self._on_board.vobc.state is VobcState.RUNNING
        standing = bool(self._halts) and self._halts[-1].resumed_m is None
        if running is not standing:
            return
        position_m = round(float(self._position_m[step]), 1)
        if running:
            self._halts[-1] = replace(self._halts[-1], resumed_m=position_m)
        else:
            self._halts.append(Halt(position_m, None, self._is_unknown(position_m)))

    def _is_unknown(self, position_m: float) -> bool:
        """Whether a living access point has no figure here, and was usable where it last had."""
        signal = self._signal
        here = min(int(np.searchsorted(signal.position_m, position_m)), len(signal.position_m) - 1)
        for index, row in enumerate(signal.rss_dbm):
            if index != self._dead and np.isnan(row[here]):
                known = np.flatnonzero(~np.isnan(row))
                past = int(np.searchsorted(known, here))
                edges_dbm = row[known[max(past - 1, 0) : past + 1]]
                if not known.size or edges_dbm.max() >= self._conditions.sensitivity_dbm:
                    return True
        return False

    def _link_bytes(self) -> int:
        return sum(link.bytes for link in self._sim.links.values())

    def _place_m(self, at_s: float) -> float:
        step = min(round((at_s - self._left_s) / STEP_S), len(self._position_m) - 1)
        return round(float(self._position_m[step]), 1)

    def _traffic(self, streams: list[Stream], link_bytes: int) -> Traffic:
        pauses = [pause for each in streams for pause in each.pauses(self._conditions.delay_ms)]
        gaps_ms = gaps_at([at_s for at_s, _, _ in self._handoffs], pauses)
        longest = max(pauses, key=lambda pause: pause.gap_ms, default=None)
        names = self._signal.names
        return Traffic(
            handoffs=tuple(
                Handoff(self._place_m(at_s), names[old], names[new], gap_ms)
                for (at_s, old, new), gap_ms in zip(self._handoffs, gaps_ms, strict=True)
            ),
            gap_ms_max=longest.gap_ms if longest else 0.0,
            gap_position_m=self._place_m(longest.start_s) if longest else None,
            messages_sent=sum(stream.sent for stream in streams),
            messages_lost=sum(stream.lost for stream in streams),
            link_bytes=link_bytes,
        )


def gaps_at(handoffs_s: list[float], pauses: list[Pause]) -> list[float]:
    """For each handoff, the longest of the pauses that are nearer to it than to any other."""
    gaps_ms = [0.0] * len(handoffs_s)
    for pause in pauses:
        past = bisect_left(handoffs_s, pause.start_s)
        nearest = [
            (max(pause.start_s - at_s, at_s - pause.end_s), index)
            for index, at_s in enumerate(handoffs_s[max(past - 1, 0) : past + 1], max(past - 1, 0))
        ]
        apart_s, index = min(nearest, default=(math.inf, 0))
        if apart_s <= NEAR_S:
            gaps_ms[index] = max(gaps_ms[index], pause.gap_ms)
    return gaps_ms
