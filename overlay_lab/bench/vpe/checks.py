"""Times the solver, and compares it with waveguide theory, with rays and with finer grids."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from overlay_plan.line.file import EXAMPLE, load_line
from overlay_plan.line.model import AccessPoint, Floats, Line, Receiver, Section
from overlay_plan.propagation import rays, vpe, waveguide
from overlay_plan.propagation.signals import AVERAGE_WAVELENGTHS, Solution, average

# A position for each metre of the straight tunnels. Their slopes are fitted over the far part.
POSITIONS_M = np.arange(5001.0)
SLOPE_FROM_M = 2000
NEAR_M = 500
RECTANGLES_M = ((4.4, 4), (7.4, 5), (3, 3.5))
RECTANGLE_MHZ = (900, 2440, 5800)
BORE_RADIUS_M = 2
BORE_MHZ = (900, 2440)
# The tunnels that are timed and refined.
SECTIONS = (Section(1000, "rectangle", 4.4, 4), Section(1000, "arch", 4.4, 4.6, 2.6))
SECTION_MHZ = 2440
CURVE_RADII_M = (None, 300, 135)
REFINED_FROM_M, REFINED_TO_M = 100, 500


@dataclass(frozen=True, slots=True)
class Speed:
    line: str
    cpu_s: float


@dataclass(frozen=True, slots=True)
class Straight:
    """Three slopes, and the mean difference from rays in three zones. A bore is not traced."""

    tunnel: str
    frequency_mhz: int
    theory_db_per_km: float
    vpe_db_per_km: float
    rays_db_per_km: float | None = None
    doubtful_db: float | None = None
    near_db: float | None = None
    far_db: float | None = None


@dataclass(frozen=True, slots=True)
class Refinement:
    """The mean difference from `refine=2`, with `refine` at 0.7, 1 and 1.4."""

    tunnel: str
    radius_m: int | None
    coarse_db: float
    default_db: float
    fine_db: float


def speed() -> list[Speed]:
    lines: dict[str, Line] = {
        each.shape: _one_section(each, SECTION_MHZ, (0, 2)) for each in SECTIONS
    }
    rows = []
    for name, line in {**lines, "example": load_line(EXAMPLE)}.items():
        started_s = time.process_time()
        for source in line.access_points:
            vpe.solve(line, source, np.arange(line.length_m + 1.0))
        rows.append(Speed(name, time.process_time() - started_s))
    return rows


def straight_tunnels() -> list[Straight]:
    rectangles = [
        _rectangle(width_m, height_m, mhz)
        for width_m, height_m in RECTANGLES_M
        for mhz in RECTANGLE_MHZ
    ]
    return rectangles + [_bore(mhz) for mhz in BORE_MHZ]


def refinement() -> list[Refinement]:
    return [_refine(section, radius_m) for section in SECTIONS for radius_m in CURVE_RADII_M]


def _rectangle(width_m: float, height_m: float, mhz: int) -> Straight:
    section = Section(float(POSITIONS_M[-1]), "rectangle", width_m, height_m)
    line = _one_section(section, mhz, (0, height_m / 2))
    solution = vpe.solve(line, line.access_points[0], POSITIONS_M)
    marched = _averaged_dbm(line, solution)
    traced = _averaged_dbm(line, rays.solve(line, line.access_points[0], POSITIONS_M))
    near = POSITIONS_M < NEAR_M
    zones = solution.doubtful, ~solution.doubtful & near, ~near
    return Straight(
        f"{width_m} x {height_m}",
        mhz,
        waveguide.rectangle_db_per_km(section, mhz),
        _slope_db_per_km(marched),
        _slope_db_per_km(traced),
        *(float(np.nanmean(np.abs(marched - traced)[zone])) for zone in zones),
    )


def _bore(mhz: int) -> Straight:
    radius_m, angles = BORE_RADIUS_M, np.linspace(0, 2 * math.pi, 128, endpoint=False)
    corners = tuple(zip(radius_m * np.cos(angles), radius_m * (1 + np.sin(angles)), strict=True))
    across_m = 2 * radius_m
    section = Section(float(POSITIONS_M[-1]), "outline", across_m, across_m, outline=corners)
    line = _one_section(section, mhz, (0, radius_m))
    marched = _averaged_dbm(line, vpe.solve(line, line.access_points[0], POSITIONS_M))
    theory = waveguide.circle_db_per_km(radius_m, mhz)
    return Straight(f"bore, {across_m} across", mhz, theory, _slope_db_per_km(marched))


def _refine(section: Section, radius_m: int | None) -> Refinement:
    section = replace(section, length_m=REFINED_TO_M, radius_m=radius_m)
    line = _one_section(section, SECTION_MHZ, (1.4, 3.5))
    source, positions_m = line.access_points[0], POSITIONS_M[: REFINED_TO_M + 1]
    *coarser, finest = (
        _averaged_dbm(line, vpe.solve(line, source, positions_m, refine=factor))
        for factor in (0.7, 1, 1.4, 2)
    )
    differences_db = (float(np.abs(each - finest)[REFINED_FROM_M:].mean()) for each in coarser)
    return Refinement(section.shape, radius_m, *differences_db)


def _one_section(section: Section, mhz: float, source_m: tuple[float, float]) -> Line:
    receiver = Receiver(0, section.height_m / 2)
    source = AccessPoint("a", 0, *source_m)
    return Line("measure", (section,), (source,), (receiver,), mhz, sensitivity_dbm=-300)


def _averaged_dbm(line: Line, solution: Solution) -> Floats:
    rss_dbm = solution.rss_dbm[0]
    return average(POSITIONS_M[: len(rss_dbm)], rss_dbm, AVERAGE_WAVELENGTHS * line.wavelength_m)


def _slope_db_per_km(rss_dbm: Floats) -> float:
    known = (POSITIONS_M >= SLOPE_FROM_M) & np.isfinite(rss_dbm)
    return float(-1000 * np.polyfit(POSITIONS_M[known], rss_dbm[known], 1)[0])
