"""Other numbers of trains and bases, the worst base to lose, and the best place for one more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from overlay_plan.coverage.radio import BASES_MAX
from overlay_plan.errors import PlanError
from overlay_plan.line.model import Floats
from overlay_plan.progress import Progress
from overlay_plan.repeaters.intervals import Estimate, from_rounds
from overlay_plan.repeaters.rounds import shares_online
from overlay_plan.repeaters.scenario import ROUNDS, RandomLine, check_run
from overlay_plan.repeaters.study import RepeaterStudy, study_repeaters

SWEEP_MAX = 50
_SEARCH_ROUNDS = 400
_SEARCH_PLACES = 41
# Each try halves the step, on both sides of the best place so far.
_SEARCH_HALVINGS = 5


@dataclass(frozen=True, slots=True)
class BaseChange:
    """The line with the base at `km` lost or added, and how much of the chance that moves."""

    km: float
    online_relayed: Estimate
    change: Estimate


@dataclass(frozen=True, slots=True)
class BaseAdvice:
    losses: tuple[BaseChange, ...]  # the worst first
    addition: BaseChange | None  # None where no place gains anything


def with_bases(line: RandomLine, count: int) -> RandomLine:
    """All working, and each in the middle of an equal part of the line."""
    if not 1 <= count <= BASES_MAX:
        raise PlanError(f"a sweep has {count:,} bases. Give 1 to {BASES_MAX:,}.")
    bases_km = tuple((index + 0.5) * line.length_km / count for index in range(count))
    return replace(line, radio=replace(line.radio, bases_km=bases_km), failed_km=())


def sweep(
    lines: Sequence[RandomLine], rounds: int, seed: int, progress: Progress
) -> list[RepeaterStudy]:
    check_run(lines, rounds, seed)
    studies: list[RepeaterStudy] = []

    def report(share: float) -> None:
        progress((len(studies) + share) / len(lines))

    for line in lines:
        studies.append(study_repeaters(line, rounds=rounds, seed=seed, progress=report))
    return studies


def advise_repeaters(
    line: RandomLine, *, rounds: int = ROUNDS, seed: int = 0, progress: Progress | None = None
) -> BaseAdvice:
    """What losing each base costs, and where one more gains most. All see the same trains."""
    working_km = list(dict.fromkeys(line.working_km))
    search_rounds = min(rounds, _SEARCH_ROUNDS)
    places_km = _places_to_try(line)
    check_run([line], rounds, seed)
    searches = len(places_km) + 2 * _SEARCH_HALVINGS
    runs = len(working_km) + 2 + searches * search_rounds / rounds
    check_run([line] * round(runs), rounds, seed)
    _with_base_at(line, 0)  # refuse now if there is no room for one more
    done = 0.0

    def online(other: RandomLine, count: int = rounds, seed: int = seed) -> Floats:
        nonlocal done
        shares = shares_online(other, count, seed)
        done += count / rounds
        if progress:
            progress(min(done / runs, 1))
        return shares

    now = online(line)

    def change(km: float, other: RandomLine) -> BaseChange:
        then = online(other)
        return BaseChange(km, from_rounds(then), from_rounds(np.abs(then - now)))

    losses = [change(km, replace(line, failed_km=(*line.failed_km, km))) for km in working_km]
    losses.sort(key=lambda loss: -loss.change.mean)

    # The search has rounds of its own, or the winner's luck would count as its gain.
    def score(km: float) -> float:
        return float(online(_with_base_at(line, km), search_rounds, seed + 1).mean())

    scores = {km: score(km) for km in places_km}
    step_km = line.length_km / (_SEARCH_PLACES - 1)
    for _ in range(_SEARCH_HALVINGS):
        best_km = max(scores, key=scores.__getitem__)
        step_km /= 2
        for km in (_on_line(line, best_km - step_km), _on_line(line, best_km + step_km)):
            scores[km] = score(km)
    best_km = max(scores, key=scores.__getitem__)
    addition = change(best_km, _with_base_at(line, best_km))
    return BaseAdvice(tuple(losses), addition if addition.change.mean else None)


def _places_to_try(line: RandomLine) -> list[float]:
    """The middle of each gap between bases, which even steps may miss, then even steps."""
    edges_km = np.unique(np.clip([0, *line.working_km, line.length_km], 0, line.length_km))
    steps_km = np.linspace(0, line.length_km, _SEARCH_PLACES)
    places_km = np.r_[(edges_km[1:] + edges_km[:-1]) / 2, steps_km]
    return list(dict.fromkeys(_on_line(line, km) for km in places_km))


def _on_line(line: RandomLine, km: float) -> float:
    step_km = line.grid_km or 0.001
    return float(min(max(round(round(km / step_km) * step_km, 9), 0), line.length_km))


def _with_base_at(line: RandomLine, km: float) -> RandomLine:
    if len(line.radio.bases_km) == BASES_MAX:
        raise PlanError(f"{BASES_MAX:,} bases leave no room for one more. Give a part of the line.")
    return replace(line, radio=replace(line.radio, bases_km=(*line.radio.bases_km, km)))
