"""Holds each halt against the ways that its train had."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from overlay_lab.studies.day.line import Flags, Run, times_s
from overlay_lab.studies.day.run import HALT_AFTER_S, Stop
from overlay_lab.studies.day.scenario import Kind, Scenario
from overlay_lab.studies.day.ways import Ways
from overlay_lab.studies.simulate.railway import CYCLE_MS
from overlay_lab.studies.timetable.scene import STEP_S, STEPS_PER_S

# The first poll that a train misses is due this long before it halts.
MISSING_S = HALT_AFTER_S - CYCLE_MS / 1000


class Verdict(StrEnum):
    UNAVOIDABLE = "unavoidable"
    AVOIDABLE = "avoidable"
    REVOKED = "revoked"


@dataclass(frozen=True)
class Halt:
    train: str
    trip: str
    start_s: float
    seconds: float
    km: float
    zone: str
    verdict: Verdict
    cause: str
    events: tuple[tuple[float, str], ...]


def join_stops(stops: Iterable[Stop]) -> list[Stop]:
    """Make one of a stop that goes on from one period into the next."""
    joined: list[Stop] = []
    for stop in sorted(stops, key=lambda stop: (stop.train, stop.start_s)):
        if joined and (joined[-1].train, joined[-1].end_s) == (stop.train, stop.start_s):
            joined[-1] = replace(joined[-1], end_s=stop.end_s)
        else:
            joined.append(stop)
    return sorted(joined, key=lambda stop: stop.start_s)


def split_revoked(scenario: Scenario, stops: Iterable[Stop]) -> tuple[list[Stop], list[Stop]]:
    """The stops of members of the fleet, and those of a train from its revocation on."""
    members, revoked = [], []
    for stop in stops:
        revoked_s = scenario.time_of(Kind.REVOCATION, stop.train)
        if stop.start_s < revoked_s:
            members.append(replace(stop, end_s=min(stop.end_s, revoked_s)))
        if stop.end_s > revoked_s:
            revoked.append(replace(stop, start_s=max(stop.start_s, revoked_s)))
    return members, revoked


def forced_stops(ways: Mapping[Run, Ways], steps: range, after_s: float) -> Iterator[Stop]:
    """The stops of a train that halts `after_s` into each stretch in which no way serves it."""
    from_s, to_s = steps.start / STEPS_PER_S, steps.stop / STEPS_PER_S
    for run, own in ways.items():
        for first, last in _stretches(~own.any):
            start_s = max((own.steps.start + first) / STEPS_PER_S + after_s, from_s)
            if start_s < (end_s := min((own.steps.start + last) / STEPS_PER_S, to_s)):
                yield Stop(run.name, start_s, end_s)


def judge(scenario: Scenario, ways: Mapping[Run, Ways], stops: Iterable[Stop]) -> list[Halt]:
    """A halt is avoidable if a way served the train at any time from its first missed poll on.

    So one that had to begin is still avoidable if it lasts too long. An upgrade or a crash excuses
    nothing.
    """
    runs, halts = {run.name: run for run in ways}, []
    members, revoked = split_revoked(scenario, stops)
    for stop, is_revoked in [(each, False) for each in members] + [(s, True) for s in revoked]:
        run = runs[stop.train]
        verdict, cause = Verdict.REVOKED, "its certificate is revoked"
        if not is_revoked:
            verdict, cause = _explain(scenario, run, ways[run], stop)
        at_m = run.position_m(stop.start_s)
        halts.append(
            Halt(
                run.name,
                run.trip,
                round(stop.start_s, 3),
                round(stop.end_s - stop.start_s, 3),
                round(at_m / 1000, 3),
                scenario.line.wayside_at(at_m),
                verdict,
                cause,
                stop.events if verdict is Verdict.AVOIDABLE else (),
            )
        )
    return sorted(halts, key=lambda halt: halt.start_s)


def _explain(scenario: Scenario, run: Run, ways: Ways, stop: Stop) -> tuple[Verdict, str]:
    at_s = times_s(ways.steps)
    during = (stop.start_s - MISSING_S <= at_s) & (at_s < stop.end_s)
    if not (served := np.flatnonzero(during & ways.any)).size:
        in_hole = scenario.line.in_hole(run.track_m(ways.steps)[during]).any()
        relays = "neighbours cut off too" if ways.in_range[during].any() else "no train in range"
        return (
            Verdict.UNAVOIDABLE,
            f"{'Wi-Fi hole' if in_hole else 'dead access point'}, LTE out, {relays}",
        )
    first = served[0]
    way = "Wi-Fi" if ways.wifi[first] else "LTE" if ways.lte[first] else "a relay"
    cause = f"{way} worked"
    if at_s[first] > stop.start_s:
        cause = f"resumed {stop.end_s - at_s[first]:.2f} s late, though {cause}"
    for incident in scenario.incidents:
        if stop.start_s - HALT_AFTER_S - STEP_S <= incident.at_s <= stop.end_s:
            cause += f"; {incident.kind} ({incident.node})"
    return Verdict.AVOIDABLE, cause


def _stretches(flags: Flags) -> list[list[int]]:
    """The first index of each stretch of true values, and the one after its last."""
    edges: list[list[int]] = (
        np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()
    )
    return edges
