"""Signal along a line by image-based ray tracing."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import AccessPoint, Floats, Line, Section
from overlay_plan.progress import Progress
from overlay_plan.propagation.rays import validity
from overlay_plan.propagation.rays.facets import holds, joined
from overlay_plan.propagation.rays.lattice import Lattice
from overlay_plan.propagation.rays.tracer import REFLECTIONS, trace
from overlay_plan.propagation.signals import Solution

__all__ = ["solve"]


def solve(
    line: Line, access_point: AccessPoint, position_m: Floats, progress: Progress | None = None
) -> Solution:
    """The power from one access point at each of the line's receivers, on either side of it."""
    line = replace(line, sections=joined(line.sections))
    position_m, asked = np.unique(np.asarray(position_m, float), return_inverse=True)
    field = np.zeros((len(line.receivers), len(position_m)), complex)
    doubtful = np.zeros(field.shape, bool)
    valid = np.ones(field.shape, bool)
    notes = []
    for note, where in validity.invalid(line, access_point, position_m):
        if np.any(where & valid):
            notes.append(note)
            valid &= ~where

    own = list(_own_rectangles(line, access_point, position_m))
    traced = valid.any(axis=0)
    for _, here in own:
        traced &= ~here
    lattices = list(product(own, enumerate(line.receivers)))
    parts = len(lattices) + bool(traced.any())

    def report(part: int, share: float) -> None:
        if progress:
            progress((part + share) / parts)

    for part, ((section, here), (row, receiver)) in enumerate(lattices):
        wanted = here & valid[row]
        lattice = Lattice(line, section, access_point, receiver)
        field[row, wanted], doubtful[row, wanted] = lattice.converged_field(
            position_m[wanted] - access_point.position_m, partial(report, part)
        )
    if doubtful.any():
        notes.append(
            "The images do not converge everywhere: the signal is too weak, the distance too "
            "great, or the walls reflect too well. Rays give a doubtful number there, or none."
        )
    valid &= ~np.isnan(field)

    if traced.any():
        rays = trace(line, access_point, position_m[traced], partial(report, parts - 1))
        field[:, traced] = rays.field.sum(axis=0)
        reached = valid[:, traced] & (field[:, traced] != 0)
        if np.any(valid[:, traced] & ~reached):
            notes.append(
                f"Rays give no number where none arrives within {REFLECTIONS} reflections, "
                "as far round a curve or in the shadow of a step or a portal."
            )
        for note, where in validity.doubts(line, access_point, position_m[traced], rays):
            if np.any(where & reached):
                notes.append(note)
                doubtful[:, traced] |= where

    valid &= field != 0
    gain_db = np.array([[receiver.antenna.gain_dbi] for receiver in line.receivers])
    amplitude = np.where(valid, np.abs(field), np.nan) * line.wavelength_m / (4 * math.pi)
    rss_dbm = access_point.eirp_dbm + gain_db + 20 * np.log10(amplitude)
    if progress:
        progress(1.0)
    return Solution(rss_dbm[:, asked], (doubtful & valid)[:, asked], tuple(notes))


def _own_rectangles(
    line: Line, access_point: AccessPoint, position_m: Floats
) -> Iterator[tuple[Section, NDArray[np.bool_]]]:
    """The straight rectangle round the access point (two, at a joint), and the positions in it.

    No ray comes back from further along the line, so such a section can be solved alone.
    """
    for section, end_m in zip(line.sections, line.ends_m, strict=True):
        first_m, last_m = end_m - section.length_m - 1e-6, end_m + 1e-6
        plain = section.shape == "rectangle" and section.radius_m is None
        if plain and first_m <= access_point.position_m <= last_m and holds(section, access_point):
            yield section, (position_m >= first_m) & (position_m <= last_m)
