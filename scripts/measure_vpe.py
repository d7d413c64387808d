"""Prints the tables of docs/plan/signal.md. It takes a few minutes."""

import math
import time
from dataclasses import replace

import numpy as np

from overlay_plan.line.file import EXAMPLE, load_line
from overlay_plan.line.model import AccessPoint, Floats, Line, Receiver, Section
from overlay_plan.propagation import rays, vpe, waveguide
from overlay_plan.propagation.signals import AVERAGE_WAVELENGTHS, Solution, average

FAR_M = np.arange(5001.0)


def one_section(section: Section, mhz: float, source_m: tuple[float, float]) -> Line:
    receiver = Receiver(0, section.height_m / 2)
    source = AccessPoint("a", 0, *source_m)
    return Line("measure", (section,), (source,), (receiver,), mhz, sensitivity_dbm=-300)


def averaged_dbm(line: Line, solution: Solution) -> Floats:
    rss_dbm = solution.rss_dbm[0]
    return average(FAR_M[: len(rss_dbm)], rss_dbm, AVERAGE_WAVELENGTHS * line.wavelength_m)


def far_slope(rss_dbm: Floats) -> str:
    known = (FAR_M >= 2000) & np.isfinite(rss_dbm)
    return f"{-1000 * np.polyfit(FAR_M[known], rss_dbm[known], 1)[0]:.2f}"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def straight_tunnels() -> None:
    row("tunnel", "MHz", "theory", "vpe", "rays", "doubtful", "to 500 m", "beyond")
    for width_m, height_m in (4.4, 4), (7.4, 5), (3, 3.5):
        for mhz in 900, 2440, 5800:
            section = Section(5000, "rectangle", width_m, height_m)
            line = one_section(section, mhz, (0, height_m / 2))
            solution = vpe.solve(line, line.access_points[0], FAR_M)
            marched = averaged_dbm(line, solution)
            traced = averaged_dbm(line, rays.solve(line, line.access_points[0], FAR_M))
            zones = solution.doubtful, ~solution.doubtful & (FAR_M < 500), FAR_M >= 500
            gaps = (f"{np.nanmean(np.abs(marched - traced)[zone]):.2f}" for zone in zones)
            theory = f"{waveguide.rectangle_db_per_km(section, mhz):.2f}"
            row(
                f"{width_m} x {height_m}", mhz, theory, far_slope(marched), far_slope(traced), *gaps
            )
    angles = np.arange(128) * math.pi / 64
    corners = tuple(zip(2 * np.cos(angles), 2 + 2 * np.sin(angles), strict=True))
    for mhz in 900, 2440:
        line = one_section(Section(5000, "outline", 4, 4, outline=corners), mhz, (0, 2))
        marched = averaged_dbm(line, vpe.solve(line, line.access_points[0], FAR_M))
        row("bore of 4", mhz, f"{waveguide.circle_db_per_km(2, mhz):.2f}", far_slope(marched))


def refinement() -> None:
    box, arch = Section(500, "rectangle", 4.4, 4), Section(500, "arch", 4.4, 4.6, 2.6)
    row("tunnel", "radius", "refine 0.7", "1", "1.4")
    for section in box, arch:
        for radius_m in None, 300, 135:
            line = one_section(replace(section, radius_m=radius_m), 2440, (1.4, 3.5))
            *coarser, finest = (
                averaged_dbm(line, vpe.solve(line, line.access_points[0], FAR_M[:501], refine=r))
                for r in (0.7, 1, 1.4, 2)
            )
            gaps = (f"{np.abs(each - finest)[100:].mean():.2f}" for each in coarser)
            row(section.shape, radius_m, *gaps)


def speed() -> None:
    box, arch = Section(1000, "rectangle", 4.4, 4), Section(1000, "arch", 4.4, 4.6, 2.6)
    lines: dict[str, Line] = {each.shape: one_section(each, 2440, (0, 2)) for each in (box, arch)}
    for name, line in {**lines, "example": load_line(EXAMPLE)}.items():
        started_s = time.process_time()
        for source in line.access_points:
            vpe.solve(line, source, np.arange(line.length_m + 1.0))
        row(name, f"{time.process_time() - started_s:.2f} s of CPU")


if __name__ == "__main__":
    speed()
    straight_tunnels()
    refinement()
