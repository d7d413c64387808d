"""A quick look at a straight rectangular tunnel, and its slope beside waveguide theory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import AccessPoint, Floats, Line, Receiver, Section
from overlay_plan.progress import Progress
from overlay_plan.propagation.signals import AVERAGE_WAVELENGTHS
from overlay_plan.propagation.solvers import heard, solver
from overlay_plan.propagation.waveguide import rectangle_db_per_km

EIRP_DBM = 20.0
# The slope is fitted from this share of the length on: 2 to 5 km, in a tunnel of 5 km.
_FAR_SHARE = 0.4
_FAR_SAMPLES_MIN = 50
_ALONE_DB = 10
_THEORY_WAVELENGTHS_MIN = 5  # it takes the waves to graze the walls


@dataclass(frozen=True, slots=True)
class TunnelSignal:
    """Only the distances at which the method gives a number. Slopes are losses, so positive.

    `far_slope_db_per_km` is None if too few sure samples lie in `far_m`, and `theory_db_per_km`
    if the tunnel is too narrow for the theory.
    """

    distance_m: Floats
    rss_dbm: Floats
    doubtful: NDArray[np.bool_]
    far_m: tuple[float, float]
    far_slope_db_per_km: float | None
    theory_db_per_km: float | None
    notes: tuple[str, ...]


def straight_tunnel(
    section: Section,
    frequency_mhz: float,
    method: str,
    *,
    averaged: bool = True,
    progress: Progress | None = None,
) -> TunnelSignal:
    """One sample a metre, between isotropic, vertically polarised antennas at the centre."""
    middle_m = section.height_m / 2
    source = AccessPoint("antenna", 0, 0, middle_m, EIRP_DBM)
    line = Line("the tunnel", (section,), (source,), (Receiver(0, middle_m),), frequency_mhz)
    distance_m = np.arange(1.0, int(section.length_m) + 1)
    solution = solver(method)(line, source, distance_m, progress)
    window_m = AVERAGE_WAVELENGTHS * line.wavelength_m if averaged else 0
    rss_dbm, doubtful = heard(line, solution, distance_m, window_m)
    notes = list(solution.notes)
    known = np.isfinite(rss_dbm)
    if not known.all():
        missing_m = distance_m[~known]
        notes.append(
            f"{len(missing_m)} of {len(known)} distances, between {missing_m[0]:g} and "
            f"{missing_m[-1]:g} m, are left out: {method} gives no number there."
        )

    theory_db_per_km = None
    if min(section.width_m, section.height_m) >= _THEORY_WAVELENGTHS_MIN * line.wavelength_m:
        theory_db_per_km = rectangle_db_per_km(section, frequency_mhz)
    far_m = (float(round(_FAR_SHARE * section.length_m)), float(distance_m[-1]))
    far = known & ~doubtful & (distance_m >= far_m[0])
    slope_db_per_km = None
    if np.count_nonzero(far) >= _FAR_SAMPLES_MIN:
        slope_db_per_km = -float(np.polyfit(distance_m[far] / 1000, rss_dbm[far], 1)[0])
        # The next mode that a central antenna excites has three half-waves between the side walls,
        # and so nine times the loss to them. A tunnel of endless height has only that loss.
        side_walls = Section(1, "rectangle", section.width_m, np.inf)
        floor_and_roof = Section(1, "rectangle", np.inf, section.height_m)
        least = min(rectangle_db_per_km(s, frequency_mhz) for s in (side_walls, floor_and_roof))
        alone_m = _ALONE_DB / (8 * least) * 1000
        if far_m[0] < alone_m:
            notes.append(
                f"Theory gives the dominant mode alone. Up to about {alone_m:,.0f} m the next one "
                f"is within {_ALONE_DB} dB of it, so a slope fitted there can differ."
            )
    return TunnelSignal(
        distance_m[known],
        rss_dbm[known],
        doubtful[known],
        far_m,
        slope_db_per_km,
        theory_db_per_km,
        tuple(notes),
    )
