"""Runs a part of a day twice, and sets the halts beside what the links allowed."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from overlay_lab.studies.day.judge import (
    MISSING_S,
    Halt,
    Verdict,
    forced_stops,
    join_stops,
    judge,
    split_revoked,
)
from overlay_lab.studies.day.line import Run, overlap, part
from overlay_lab.studies.day.run import (
    HALT_AFTER_S,
    NODE_COUNTS,
    RAILWAY_COUNTS,
    WARM_UP_STEPS,
    Broken,
    Stop,
    jobs,
    run_job,
)
from overlay_lab.studies.day.scenario import Scenario
from overlay_lab.studies.day.ways import Ways, find_ways
from overlay_lab.studies.timetable.scene import STEPS_PER_S
from overlay_lab.support.process import run_all


@dataclass(frozen=True)
class Total:
    halts: int
    seconds: float


@dataclass(frozen=True)
class Study:
    scenario: Scenario
    steps: range
    # The ways of each train, with no allowance.
    ways: dict[Run, Ways]
    halts: list[Halt]
    totals: dict[str, Total]
    counts: dict[str, int]
    broken: list[Broken]

    @property
    def avoidable(self) -> list[Halt]:
        return [halt for halt in self.halts if halt.verdict is Verdict.AVOIDABLE]

    def train_seconds(self) -> dict[str, float]:
        """How long the trains had each way as their best."""
        steps: Counter[str] = Counter()
        for own in self.ways.values():
            best = {
                "wifi": own.wifi,
                "lte_and_relay": own.lte & own.relay,
                "only_lte": own.lte & ~own.relay,
                "only_relay": own.relay & ~own.lte,
                "nothing": ~own.any,
            }
            counted = overlap(own.steps, self.steps)
            for name, flags in best.items():
                steps[name] += int(flags[part(own.steps, counted)].sum()) if counted else 0
        return {name: count / STEPS_PER_S for name, count in steps.items()}


def study_day(
    scenario: Scenario,
    steps: range,
    processes: int = 1,
    progress: Callable[[float], None] = lambda share: None,
) -> Study:
    work = list(jobs(scenario.line, steps))
    stops: dict[bool, list[Stop]] = {False: [], True: []}
    counts, broken = Counter[str](), []
    outcomes = run_all(partial(run_job, scenario), work, min(processes, len(work)))
    for done, (job, outcome) in enumerate(zip(work, outcomes, strict=True), 1):
        stops[job.wifi_only] += outcome.stops
        broken += outcome.broken
        if not job.wifi_only:
            counts += outcome.counts
        progress(done / len(work))
    known = range(steps.start - WARM_UP_STEPS, steps.stop)
    allowed, bare = (find_ways(scenario, known, allowance=each) for each in (True, False))
    halts = judge(scenario, allowed, join_stops(stops[False]))

    def of_members(stops: Iterable[Stop]) -> Total:
        return _total(stop.end_s - stop.start_s for stop in split_revoked(scenario, stops)[0])

    def of_verdict(*verdicts: Verdict) -> Total:
        return _total(halt.seconds for halt in halts if halt.verdict in verdicts)

    totals = {
        "overlay": of_verdict(Verdict.AVOIDABLE, Verdict.UNAVOIDABLE),
        "avoidable": of_verdict(Verdict.AVOIDABLE),
        "links_with_allowance": of_members(forced_stops(allowed, steps, MISSING_S)),
        "links_without_allowance": of_members(forced_stops(bare, steps, HALT_AFTER_S)),
        "wifi_only": of_members(join_stops(stops[True])),
        "revoked": of_verdict(Verdict.REVOKED),
    }
    counted = {name: counts[name] for name in (*RAILWAY_COUNTS, *NODE_COUNTS)}
    return Study(scenario, steps, bare, halts, totals, counted, broken)


def _total(durations_s: Iterable[float]) -> Total:
    each = list(durations_s)
    return Total(len(each), round(sum(each), 1))
