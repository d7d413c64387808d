"""The fewest access points that keep double coverage, so that any one of them may fail."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp

from overlay_common.toml import show
from overlay_plan.errors import PlanError
from overlay_plan.handoff.holes import Mask, Stretch, anyone, doubts, in_doubt, stretches
from overlay_plan.line import polygons
from overlay_plan.line.model import AccessPoint, Floats, Line
from overlay_plan.progress import Progress
from overlay_plan.propagation.corrections import mismatch
from overlay_plan.propagation.pathloss import PRESETS
from overlay_plan.propagation.prediction import predict
from overlay_plan.propagation.signals import Signal, at_most_dbm, only

COVER = 2
CANDIDATES_MAX = 500
SEARCH_S = 60.0
_CLEARANCE_M = 0.2
_BESIDE_FORBIDDEN_M = 1.0


@dataclass(frozen=True, slots=True)
class Placement:
    """`signal` is that of the chosen. No fewer than `least` of the candidates can do.

    `short` is where all the candidates together cannot give double coverage, and `unknown` where
    they are not known to; there the chosen include whichever one does cover. `doubtful` is where
    double coverage counts on a number that may be far off. `lost` is where the chosen give less
    than they were chosen for, and `lost_reshadowed` the same under another draw of shadowing.

    `uncovered` is the part of `short` that no candidate covers at all. `barred` is where sites in
    the forbidden stretches would have given more. `displaced` are the line's own that lie in one.
    """

    signal: Signal
    level_dbm: float
    candidates: int
    least: int
    short: tuple[Stretch, ...]
    unknown: tuple[Stretch, ...]
    doubtful: tuple[Stretch, ...]
    access_points: tuple[AccessPoint, ...] = ()
    lost: tuple[Stretch, ...] | None = None
    lost_reshadowed: tuple[Stretch, ...] | None = None
    uncovered: tuple[Stretch, ...] = ()
    barred: tuple[Stretch, ...] = ()
    displaced: tuple[str, ...] = ()
    file: Path | None = None  # the line with these access points, once it is written

    @property
    def proved(self) -> bool:
        return len(self.signal.names) == self.least


def fewest(
    signal: Signal,
    level_dbm: float,
    *,
    built: Mask | None = None,
    fixed: Mask | None = None,
    search_s: float = SEARCH_S,
) -> Placement:
    """Chooses among a signal's access points. Of equally few, as many as can be are `built`.

    Those that are `fixed` are always chosen.
    """
    good = signal.rss_dbm >= level_dbm
    rows, least = _multicover(
        good, built, np.zeros(len(good), bool) if fixed is None else fixed, search_s
    )
    chosen = only(signal, rows)
    double = good.sum(axis=0) >= COVER
    at_most = (at_most_dbm(signal) >= level_dbm).sum(axis=0)
    short = at_most < COVER
    return Placement(
        chosen,
        level_dbm,
        len(signal.names),
        least,
        stretches(signal.position_m, short, anyone(doubts(signal))),
        stretches(signal.position_m, ~short & ~double),
        in_doubt(chosen, level_dbm, COVER),
        uncovered=stretches(signal.position_m, at_most == 0),
    )


def _cover(signal: Signal, level_dbm: float) -> NDArray[np.intp]:
    """How many access points reach the level at each position, up to COVER."""
    return np.asarray(np.minimum((signal.rss_dbm >= level_dbm).sum(axis=0), COVER))


def suggest(
    line: Line,
    model: str,
    *,
    spacing_m: float = 100.0,
    margin_db: float = 0.0,
    step_m: float = 1.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> Placement:
    """Suggest sites that cover the line, among its access points and new ones.

    The choice is checked by predicting the signal again.
    """
    sites = candidates(line, spacing_m)
    level_dbm = line.threshold_dbm + margin_db
    report = progress or (lambda share: None)

    def heard(
        access_points: tuple[AccessPoint, ...], seed: int, start: float, end: float
    ) -> Signal:
        signal = predict(
            replace(line, access_points=access_points),
            model,
            step_m=step_m,
            seed=seed,
            progress=lambda share: report(start + (end - start) * share),
        )
        return _vouched(signal, line, level_dbm) if line.calibration else signal

    # The forbidden sites are predicted too, to tell what forbidding them costs.
    every = heard(sites, seed, 0, 0.75)
    rows = np.flatnonzero([not _forbids(line, site) for site in sites])
    allowed = only(every, rows)
    built = np.array([sites[row] in line.access_points for row in rows], bool)
    fixed = np.array([sites[row].fixed for row in rows], bool)
    found = replace(
        fewest(allowed, level_dbm, built=built, fixed=fixed),
        barred=stretches(every.position_m, _cover(allowed, level_dbm) < _cover(every, level_dbm)),
        displaced=tuple(site.name for site in line.access_points if _forbids(line, site)),
    )
    chosen = tuple(site for site in sites if site.name in found.signal.names)
    if not chosen:
        return found
    promised = _cover(found.signal, level_dbm)

    def lost(again: Signal) -> tuple[Stretch, ...]:
        return stretches(again.position_m, _cover(again, line.threshold_dbm) < promised)

    return replace(
        found,
        access_points=chosen,
        lost=lost(heard(chosen, seed, 0.75, 1)),
        # The search favours candidates whose draw was lucky, and a real tunnel draws anew.
        lost_reshadowed=lost(heard(chosen, seed + 1, 1, 1)) if model in PRESETS else None,
    )


def _vouched(signal: Signal, line: Line, level_dbm: float) -> Signal:
    """A report gives no credit to a doubtful signal, so sites for a surveyed line need none."""
    if mismatch(line, signal.source):
        return signal
    unsure = doubts(signal) & (signal.rss_dbm >= level_dbm)
    return replace(signal, rss_dbm=np.where(unsure, np.nan, signal.rss_dbm))


def _forbids(line: Line, site: AccessPoint) -> str | None:
    """The name of a forbidden stretch in which the site lies."""
    return next((zone.name for zone in line.forbidden if zone.holds(site.position_m)), None)


def candidates(line: Line, spacing_m: float) -> tuple[AccessPoint, ...]:
    """The line's own access points, and new ones at both ends and every `spacing_m` between.

    A new one is a copy of the nearest, facing both ways if any does, or else each way in use.
    There is also one just outside each end of a forbidden stretch.
    """
    for site in line.access_points:
        if site.fixed and (zone := _forbids(line, site)):
            raise PlanError(
                f"{line.source}: {show(site.name)} is fixed, but stands in the forbidden stretch "
                f"{show(zone)}. Remove its fixed = true, or shorten the stretch."
            )
    facings = sorted({each.antenna.facing for each in line.access_points})
    facings = ["both"] if "both" in facings else facings
    if not 0 < spacing_m < math.inf or line.length_m / spacing_m * len(facings) > CANDIDATES_MAX:
        raise PlanError(
            f"{line.source}: a spacing of {spacing_m:g} m does not keep to the limit of "
            f"{CANDIDATES_MAX} candidates. Give at least "
            f"{math.ceil(line.length_m * len(facings) / CANDIDATES_MAX)} m."
        )
    sites = {each.name: each for each in line.access_points}
    grid_m = np.arange(0, line.length_m - 1e-3, spacing_m).round(6).tolist()
    beside_m = [
        round(at_m, 6)
        for each in line.forbidden
        for at_m in (each.start_m - _BESIDE_FORBIDDEN_M, each.end_m + _BESIDE_FORBIDDEN_M)
        if 0 < at_m < line.length_m
    ]
    for at_m in sorted({*grid_m, *beside_m, line.length_m}):
        for facing in facings:
            alike = [each for each in line.access_points if each.antenna.facing == facing]
            nearest = alike[int(np.argmin([abs(each.position_m - at_m) for each in alike]))]
            if abs(nearest.position_m - at_m) < 1e-3:
                continue
            where = line.chainage.text(at_m, 2) if line.chainage else f"{at_m:.9g}"
            name = f"new-{where}" + ("" if facing == "both" else f"-{facing}")
            while name in sites:
                name += "+"
            sites[name] = _fitted(replace(nearest, name=name, position_m=at_m, fixed=False), line)
    return tuple(sorted(sites.values(), key=lambda site: site.position_m))


def _fitted(site: AccessPoint, line: Line) -> AccessPoint:
    """Moved, if it would lie in a wall, towards a receiver: that is inside every section."""
    ends_m, at_m = line.ends_m, site.position_m
    touched = line.sections[bisect_left(ends_m, at_m) : bisect_right(ends_m, at_m) + 1]
    walls = [section.polygon() for section in touched if section.shape != "open"]
    mount = np.array([site.offset_m, site.height_m])
    mounts = np.array([[each.offset_m, each.height_m] for each in line.receivers])
    inside = mounts[np.linalg.norm(mounts - mount, axis=1).argmin()]
    for point in np.linspace(mount, inside, 21).round(2):
        if all(
            polygons.contains(corners, point)
            and polygons.distance_m(corners, point[None])[0] >= _CLEARANCE_M
            for corners in walls
        ):
            break
    return replace(site, offset_m=float(point[0]), height_m=float(point[1]))


def _multicover(
    good: Mask, built: Mask | None, fixed: Mask, search_s: float
) -> tuple[NDArray[np.intp], int]:
    """The rows that cover each column as often as all rows do, up to COVER; and a lower bound."""
    patterns = np.unique(good.T[good.any(axis=0)], axis=0)
    if not patterns.size:
        return np.flatnonzero(fixed), int(fixed.sum())
    needs = np.minimum(patterns.sum(axis=1), COVER)
    rules = [LinearConstraint(patterns.astype(float), lb=needs)]
    ones = np.ones(len(good))

    def cheapest(cost: Floats, known: Mask) -> tuple[Mask, float]:
        """Out of time, the solver may have no cover, or a worse one than is `known`."""
        result = milp(
            cost,
            constraints=rules,
            integrality=ones.astype(int),
            bounds=Bounds(fixed.astype(float), 1),
            options={"time_limit": search_s, "mip_rel_gap": 0},
        )
        found = known if result.x is None else result.x > 0.5
        return found if cost @ found < cost @ known else known, result.mip_dual_bound or 0.0

    chosen, bound = cheapest(ones, np.asarray(good.any(axis=1) | fixed))
    if built is not None:
        rules.append(LinearConstraint(ones, ub=chosen.sum()))
        chosen, _ = cheapest(ones * ~built, chosen)
    return np.flatnonzero(chosen), math.ceil(max(bound - 1e-6, needs.max(), fixed.sum()))
