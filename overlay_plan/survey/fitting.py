"""Least-squares fits of one slope, and of two that meet at a break point, to a survey."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from overlay_common.table.cells import quote
from overlay_plan.errors import PlanError
from overlay_plan.line.model import Floats
from overlay_plan.propagation.signals import average
from overlay_plan.survey.readings import Series, Survey, merge_repeats

# Each slope rests on this many different distances, or a break would chase a single reading.
SIDE_DISTANCES_MIN = 3
BREAKS_TRIED = 2000  # between the readings; every reading's own distance is tried too
DISTANCE_M_MIN = 0.001
READINGS_MIN = 3

Place = tuple[float, float]  # in metres, along and across


@dataclass(frozen=True, slots=True)
class OneSlope:
    """`sigma_db` is the residuals' root mean square, and `deviation_db` their absolute mean."""

    rss_at_1_m_dbm: float
    exponent: float
    sigma_db: float
    deviation_db: float

    def rss_dbm(self, distance_m: Floats) -> Floats:
        return self.rss_at_1_m_dbm - 10 * self.exponent * np.log10(distance_m)


@dataclass(frozen=True, slots=True)
class TwoSlopes:
    rss_at_1_m_dbm: float
    break_m: float
    near_exponent: float
    far_exponent: float
    sigma_db: float
    near_sigma_db: float
    far_sigma_db: float
    deviation_db: float

    def rss_dbm(self, distance_m: Floats) -> Floats:
        near = self.near_exponent * np.log10(np.minimum(distance_m, self.break_m))
        far = self.far_exponent * np.log10(np.maximum(distance_m / self.break_m, 1))
        return np.asarray(self.rss_at_1_m_dbm - 10 * (near + far))


@dataclass(frozen=True, slots=True)
class Readings:
    """What was heard of one access point, and the fit to that alone."""

    name: str
    distance_m: Floats
    rss_dbm: Floats
    not_heard: int
    one_slope: OneSlope | None


@dataclass(frozen=True, slots=True)
class Fit:
    """Over all access points. `break_sigma_db` is what each of `breaks_m` would leave."""

    one_slope: OneSlope
    two_slopes: TwoSlopes | None
    distance_m: Floats
    breaks_m: Floats
    break_sigma_db: Floats
    access_points: tuple[Readings, ...]
    notes: tuple[str, ...]


def fit_survey(
    survey: Survey,
    places_m: Mapping[str, Place] | None = None,
    *,
    window_m: float | None = None,
    break_m: float | None = None,
) -> Fit:
    """Fit path-loss models with one and with two slopes to a survey.

    `places_m` says where the access points are. `window_m` averages the power first.
    """
    notes = list(survey.notes)
    places = _places(survey, places_m or {}, notes)
    each = tuple(_readings(s, places.get(s.name, (0, 0)), window_m, notes) for s in survey.series)
    distance_m = np.concatenate([readings.distance_m for readings in each])
    rss_dbm = np.concatenate([readings.rss_dbm for readings in each])
    if (one_slope := fit_one_slope(distance_m, rss_dbm)) is None:
        raise PlanError(
            f"{survey.source}: {rss_dbm.size} readings were heard, at "
            f"{np.unique(distance_m).size} distances. A fit needs {READINGS_MIN} readings, at two "
            "distances or more above 0."
        )
    breaks_m, sigma_db = search_break(distance_m, rss_dbm)
    if break_m is not None and not (breaks_m.size and breaks_m[0] <= break_m <= breaks_m[-1]):
        fix = f"Give {breaks_m[0]:g} to {breaks_m[-1]:g}." if breaks_m.size else "Leave it out."
        raise PlanError(
            f"{survey.source}: --break-m {break_m:g} leaves fewer than {SIDE_DISTANCES_MIN} "
            f"distances on one side. {fix}"
        )
    if not breaks_m.size:
        notes.append("There are too few different distances for two slopes.")
    elif break_m is None:
        break_m = float(breaks_m[sigma_db.argmin()])
        if break_m in (breaks_m[0], breaks_m[-1]):
            notes.append("The best break point is at an end of the survey: trust one slope.")
    two_slopes = None if break_m is None else fit_two_slopes(distance_m, rss_dbm, break_m)
    # Schwarz's criterion, for two more parameters: the break point and the far exponent.
    if two_slopes and two_slopes.sigma_db * rss_dbm.size ** (1 / rss_dbm.size) > one_slope.sigma_db:
        notes.append("Two slopes gain no more than they would by chance: trust one slope.")
    if two_slopes and distance_m.max() < 2 * two_slopes.break_m:
        notes.append("The far slope spans less than a doubling of distance. Do not extend it.")
    if unheard := sum(readings.not_heard for readings in each if readings.rss_dbm.size):
        notes.append(
            f"Readings not heard, and left out: {unheard:,}. Losing the weakest flattens a slope."
        )
    if empty := sum(int(np.isnan(series.rss_dbm).sum()) for series in survey.series):
        notes.append(f"Empty cells, left out: {empty:,}. If not heard, they flatten a slope.")
    if distance_m.max() < 2 * distance_m.min():
        notes.append("The readings span less than a doubling of distance. Do not extend the fit.")
    if one_slope.exponent <= 0:
        notes.append("The signal does not fall with distance. Check --access-point.")
    return Fit(
        one_slope, two_slopes, distance_m, breaks_m, sigma_db, each, (*dict.fromkeys(notes),)
    )


def _places(survey: Survey, given: Mapping[str, Place], notes: list[str]) -> dict[str, Place]:
    names = [series.name for series in survey.series]
    heard = [series.name for series in survey.series if np.isfinite(series.rss_dbm).any()]
    if len(names) == len(given) == 1:
        return dict(zip(names, given.values(), strict=True))
    folded = {name.casefold(): place for name, place in given.items()}
    places = {name: folded[name.casefold()] for name in names if name.casefold() in folded}
    missing = [name for name in heard if name not in places]
    on_grid = survey.series[0].across_m is not None
    if not missing or (survey.is_distance and not given and not on_grid):
        return places
    if len(names) == 1 and not given and not on_grid:
        _check_origin(survey, notes)
        return places
    listed = ", ".join(map(quote, missing[:10])) + ", ..." * (len(missing) > 10)
    kind, form = ("X and Y", "X,Y") if on_grid else ("positions along the line", "POSITION")
    raise PlanError(
        f"{survey.source}: the file has {kind}, not distances, and does not say where these "
        f"access points are: {listed}. Give --access-point NAME={form} for each, in the file's "
        "own unit, "
        + (
            "and --grid-step-m if X and Y count steps."
            if on_grid
            else "or --line FILE, with --rename if it calls them otherwise."
        )
    )


def _check_origin(survey: Survey, notes: list[str]) -> None:
    """A chainage taken for a distance gives a slope that is wrong, and may look right."""
    position_m, rss_dbm = merge_repeats(survey.series[0].position_m, survey.series[0].rss_dbm)
    if np.abs(position_m).min() > np.ptp(position_m) > 0:
        raise PlanError(
            f"{survey.source}: the positions run from {position_m[0]:g} to {position_m[-1]:g} m, "
            "so they hardly count from the access point. Say where it is with "
            "--access-point POSITION, in the file's own unit."
        )
    notes.append(
        "The access point is taken to be at position 0; --access-point changes that. "
        f"The signal is strongest at {position_m[rss_dbm.argmax()]:g} m."
    )


def _readings(series: Series, place: Place, window_m: float | None, notes: list[str]) -> Readings:
    heard = np.isfinite(series.rss_dbm)
    along_m, rss_dbm = series.position_m[heard], series.rss_dbm[heard]
    across_m = np.zeros_like(along_m) if series.across_m is None else series.across_m[heard]
    if window_m is not None and heard.any():
        along_m, across_m, rss_dbm = _averaged(along_m, across_m, rss_dbm, window_m)
    distance_m: Floats = np.hypot(along_m - place[0], across_m - place[1]).round(9)
    if not (apart := distance_m >= DISTANCE_M_MIN).all():
        notes.append("Readings at a distance of 0 are left out: it has no logarithm.")
    if series.doubtful is not None and series.doubtful.any():
        notes.append("Some of the fitted values are doubtful.")
    distance_m, rss_dbm = distance_m[apart], rss_dbm[apart]
    not_heard = int(np.isneginf(series.rss_dbm).sum())
    return Readings(series.name, distance_m, rss_dbm, not_heard, fit_one_slope(distance_m, rss_dbm))


def _averaged(along_m: Floats, across_m: Floats, rss_dbm: Floats, window_m: float) -> Floats:
    """Each row of a grid is a line of its own."""
    order = np.argsort(across_m, kind="stable")
    parts = []
    for rows in np.split(order, np.flatnonzero(np.diff(across_m[order])) + 1):
        own_m, own_dbm = merge_repeats(along_m[rows], rss_dbm[rows])
        row_m = np.full_like(own_m, across_m[rows[0]])
        parts.append([own_m, row_m, average(own_m, own_dbm, window_m)])
    return np.concatenate(parts, axis=1)


def fit_one_slope(distance_m: Floats, rss_dbm: Floats) -> OneSlope | None:
    """None if there are too few readings."""
    if distance_m.size < READINGS_MIN or not np.ptp(distance_m):
        return None
    (start_dbm, exponent), error_db = _least_squares([-10 * np.log10(distance_m)], rss_dbm)
    return OneSlope(start_dbm, exponent, _rms(error_db), float(np.abs(error_db).mean()))


def fit_two_slopes(distance_m: Floats, rss_dbm: Floats, break_m: float) -> TwoSlopes:
    near = -10 * np.log10(np.minimum(distance_m, break_m))
    far = -10 * np.log10(np.maximum(distance_m / break_m, 1))
    (start_dbm, near_exponent, far_exponent), error_db = _least_squares([near, far], rss_dbm)
    return TwoSlopes(
        start_dbm,
        break_m,
        near_exponent,
        far_exponent,
        sigma_db=_rms(error_db),
        near_sigma_db=_rms(error_db[distance_m <= break_m]),
        far_sigma_db=_rms(error_db[distance_m > break_m]),
        deviation_db=float(np.abs(error_db).mean()),
    )


def search_break(distance_m: Floats, rss_dbm: Floats) -> tuple[Floats, Floats]:
    """The break points tried, and the sigma that each leaves.

    The error has several minima, so all are tried. Sums over the readings beyond each break give
    what a bend there takes from the one-slope error, without a fit of its own.
    """
    distinct_m = np.unique(distance_m)
    if distinct_m.size < 2 * SIDE_DISTANCES_MIN - 1:
        return np.empty(0), np.empty(0)
    inner_m = distinct_m[SIDE_DISTANCES_MIN - 1 : 1 - SIDE_DISTANCES_MIN]
    breaks_m = np.union1d(inner_m, np.geomspace(inner_m[0], inner_m[-1], BREAKS_TRIED))
    order = np.argsort(distance_m)
    centre = np.log10(distance_m).mean()
    x, knee = np.log10(distance_m[order]) - centre, np.log10(breaks_m) - centre
    _, error_db = _least_squares([x], rss_dbm[order])
    past = np.minimum(np.searchsorted(x, knee), x.size - 1)
    terms = np.array([np.ones_like(x), x, x * x, error_db, x * error_db])
    count, sum_x, sum_xx, sum_e, sum_xe = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1][:, past]
    bend, bend_x = sum_x - knee * count, sum_xx - knee * sum_x
    spread = bend_x - knee * bend - bend**2 / x.size - bend_x**2 / (x @ x)
    gain = (sum_xe - knee * sum_e) ** 2 / np.where(spread > 1e-12, spread, np.inf)
    return breaks_m, np.sqrt(np.maximum(error_db @ error_db - gain, 0) / x.size)


def _least_squares(terms: list[Floats], rss_dbm: Floats) -> tuple[list[float], Floats]:
    """The constant and each term's factor, and the residuals."""
    design = np.column_stack([np.ones_like(rss_dbm), *terms])
    factors = np.linalg.lstsq(design, rss_dbm, rcond=None)[0]
    return factors.tolist(), rss_dbm - design @ factors


def _rms(error_db: Floats) -> float:
    return float(np.sqrt(np.mean(error_db**2)))
