"""All that happens to a line in a day. None of it depends on the overlay, or on the hours run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from random import Random

import numpy as np

from overlay.polling.zone import MARGIN_M, REACH_M
from overlay.testing.link import LinkModel
from overlay.testing.trace.model import CapacityTrace, Trace
from overlay_lab.studies.day.line import (
    WAYSIDES,
    Flags,
    Line,
    Run,
    overlap,
    part,
    times_s,
    within,
)
from overlay_lab.studies.timetable.scene import STEPS_PER_S
from overlay_plan.timetable.model import Floats
from vobc_app.train import LENGTH_M

# How much an incident would matter to a train, at each of its places.
type Harm = Callable[[Run, Floats], Floats]

WIFI = LinkModel(delay_ms=2, bandwidth_kbps=10_000)
AIR = LinkModel(delay_ms=3, bandwidth_kbps=6000)
AIR_RANGE_M = 500
# One way, for a recording that has no delay of its own.
LTE_DELAY_MS = 30
# How long a wayside stands still in a take-over, and from its crash until its standby serves.
PAUSE_S = 0.2
DAY_S = 24 * 3600
# An incident falls on the worst moment within this time.
SEARCH_STEPS = 1200 * STEPS_PER_S


class Kind(StrEnum):
    DEAD_ACCESS_POINT = "dead access point"
    UPGRADE = "upgrade"
    CRASH = "crash"
    REVOCATION = "revocation"


@dataclass(frozen=True)
class Incident:
    """`node` is the wayside of the zone or the revoked train, and `trains` are in that zone."""

    kind: Kind
    at_s: float
    node: str
    trains: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Load:
    """What each train sends in every minute, beside its replies."""

    video_mbit_s: float = 0.5
    video_seconds: int = 5
    upload_bytes: int = 200_000


@dataclass(frozen=True, eq=False)
class Scenario:
    line: Line
    recordings: Sequence[Trace]
    incidents: Sequence[Incident]
    load: Load
    seed: int

    def lte(self, run: Run, origin_s: float = 0) -> LinkModel:
        """A train's own recording and offset, on a clock that starts at the time `origin_s`."""
        rng = Random(f"{self.seed} {run.name} lte")
        trace = rng.choice(self.recordings)
        # A clock may start just before midnight, but a recording has no negative times.
        start_s = DAY_S + rng.uniform(0, trace.duration_s) + origin_s
        return LinkModel(
            delay_ms=0 if trace.has_delay else LTE_DELAY_MS,
            trace=trace,
            trace_start_s=start_s,
        )

    def wifi(self, run: Run, steps: range) -> Flags:
        track_m = run.track_m(steps)
        has_died = times_s(steps) >= self.time_of(Kind.DEAD_ACCESS_POINT)
        return ~(self.line.in_hole(track_m) | (has_died & within(track_m, self.line.dead_m)))

    def air(self, running: dict[Run, range]) -> Iterator[tuple[Run, Run, range, Flags]]:
        """Each two trains that ever hear each other, the steps of both, and in which they do."""
        runs = list(running)
        for index, one in enumerate(runs):
            for other in runs[index + 1 :]:
                if not (steps := overlap(running[one], running[other])):
                    break  # the rest depart later still
                near = np.abs(one.track_m(steps) - other.track_m(steps)) <= AIR_RANGE_M
                if near.any():
                    yield one, other, steps, near

    def time_of(self, kind: Kind, node: str | None = None) -> float:
        times = (i.at_s for i in self.incidents if i.kind is kind and node in (None, i.node))
        return min(times, default=np.inf)


def plan_day(line: Line, recordings: Sequence[Trace], load: Load, seed: int) -> Scenario:
    """Spread the incidents over the day, each at a moment when it can do harm."""

    def is_covered(track_m: Floats) -> Flags:
        return ~(line.in_hole(track_m) | within(track_m, line.dead_m))

    def in_zone(zone: int) -> Harm:
        def harm(run: Run, track_m: Floats) -> Floats:
            # A train counts for more if it has no Wi-Fi, and if no other zone polls it as well.
            ends_m = (track_m + run.direction * m for m in (REACH_M, -LENGTH_M - MARGIN_M))
            is_alone = np.all([line.zones(end_m) == zone for end_m in ends_m], axis=0)
            weight = 1.0 + ~is_covered(track_m) + 3 * is_alone
            return np.where(line.zones(track_m) == zone, weight, 0.0)

        return harm

    def at_dead(run: Run, track_m: Floats) -> Floats:
        return within(track_m, line.dead_m).astype(float)

    def with_wifi(run: Run, track_m: Floats) -> Floats:
        return np.where(is_covered(track_m) & (line.zones(track_m) == 1), 1.0, 0.0)

    plan = [
        (0.15, Kind.DEAD_ACCESS_POINT, 1, at_dead),
        *((0.25 + 0.05 * zone, Kind.UPGRADE, zone, in_zone(zone)) for zone in range(3)),
        (0.55, Kind.CRASH, 1, in_zone(1)),
        (0.75, Kind.REVOCATION, 1, with_wifi),
    ]
    incidents = []
    for share, kind, zone, harm in plan:
        if worst := _worst_moment(line, share, harm):
            at_s, victim = worst
            trains = tuple(
                run.name
                for run in line.runs
                if run.times_s[0] <= at_s < run.times_s[-1]
                and line.wayside_at(run.position_m(at_s)) == WAYSIDES[zone]
            )
            node = victim.name if kind is Kind.REVOCATION else WAYSIDES[zone]
            incidents.append(Incident(kind, at_s, node, trains))
    return Scenario(line, recordings, sorted(incidents, key=lambda each: each.at_s), load, seed)


def _worst_moment(line: Line, share: float, harm: Harm) -> tuple[float, Run] | None:
    """The middle of the first worst stretch after that share of the day, and a train it hits."""
    day = line.steps
    length = min(SEARCH_STEPS, len(day) // 5 + 1)
    starts = range(day.start + int(share * len(day)), day.stop, length)
    for start in (*starts, *range(day.start, starts.start, length)):
        steps, total = range(start, start + length), np.zeros(length + 1)
        for run, own in (running := line.running(steps)).items():
            total[part(steps, own)] += harm(run, run.track_m(own))
        if total.any():
            first = int(total.argmax())
            step = start + first + int((total[first:] < total[first]).argmax()) // 2
            hit = (run for run, own in running.items() if step in own)
            victim = max(hit, key=lambda run: harm(run, run.track_m(range(step, step + 1)))[0])
            return step / STEPS_PER_S, victim
    return None


def generated_recording() -> Trace:
    """Ten minutes of LTE at 0.5 to 8 Mbit/s, with outages of 1 to 12 s for a fifth of the time."""
    rng = Random("generated recording")
    rates_kbps: list[float] = []
    while len(rates_kbps) < 600:
        rates_kbps += [rng.uniform(500, 8000) for _ in range(rng.randint(5, 45))]
        rates_kbps += [0] * rng.randint(1, 12)
    ends_s = range(1, len(rates_kbps) + 1)
    return CapacityTrace("a generated recording", "steps", ends_s, [125 * r for r in rates_kbps])
