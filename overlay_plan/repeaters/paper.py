"""The paper's two basic models, and its figures beside ours."""

from dataclasses import dataclass, replace

from overlay_plan.coverage.radio import Radio
from overlay_plan.repeaters.intervals import Estimate
from overlay_plan.repeaters.scenario import RandomLine
from overlay_plan.repeaters.study import RepeaterStudy, study_repeaters

GRID_KM = 1.0
MODELS = {
    "two-bases": RandomLine(500, 120, Radio((167, 333), 40, 10)),
    "failed-base": RandomLine(640, 120, Radio(tuple(range(40, 640, 80)), 40, 10), failed_km=(280,)),
}
# As the paper prints them. It calls the second a gain of "more than 25%"; relative to no relay it
# would be over 70%, so we read it as points.
_PUBLISHED = {
    "two-bases": {"relative gain of one relay": 0.16, "gain of 18 relays, in points": 0.25},
    "failed-base": {"mean chance in the hole": 0.516, "least chance in the hole": 0.35},
}


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    paper: float
    grid: Estimate
    continuous: Estimate


def beside_paper(line: RandomLine, study: RepeaterStudy, rounds: int, seed: int) -> list[Figure]:
    """Empty unless `line` is one of the paper's. `study` is that of `line`."""
    for model, published in _PUBLISHED.items():
        both = [replace(MODELS[model], grid_km=grid_km) for grid_km in (GRID_KM, None)]
        if line in both:
            grid, continuous = (
                _figures(study if one == line else study_repeaters(one, rounds=rounds, seed=seed))
                for one in both
            )
            return list(map(Figure, published, published.values(), grid, continuous, strict=True))
    return []


def _figures(study: RepeaterStudy) -> list[Estimate]:
    if study.hole:
        return [study.hole.online, study.hole.least]
    direct = study.online_direct.mean

    def gain(relays: int, unit: float) -> Estimate:
        online = [study.online_direct, *(step.online for step in study.by_relays[:relays])][-1]
        return Estimate(*((x - direct) / unit for x in (online.mean, online.low, online.high)))

    return [gain(1, direct), gain(18, 1)]
