"""A rectangle, straight or curved, where any number of ADI steps costs the same as one.

Its two sweeps commute and its components do not couple. So each sweep is diagonalised once, and
n steps raise its eigenvalues to the power n.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from overlay_plan.line.model import Floats, Section
from overlay_plan.propagation.vpe.grid import COMPONENTS, Complexes, Field, GoOn, Grid, Pattern
from overlay_plan.propagation.vpe.walls import end_term
from overlay_plan.propagation.waveguide import rectangle_constants

# Steps are free here, so they are short.
_STEPS_PER_GRID_STEP = 16
_POSITIONS_AT_ONCE = 4096


@dataclass(frozen=True, slots=True)
class _Modes:
    """Of one sweep. `shapes` has a column for each, and `shares` splits a field into them."""

    eigenvalues: Complexes
    rates_per_m: Complexes
    shapes: Complexes
    shares: Complexes

    def after(self, distance_m: Floats) -> Complexes:
        return np.asarray(np.exp(np.outer(distance_m, self.rates_per_m)))


@lru_cache(maxsize=64)
def _modes(grid: Grid, section: Section, component: int, axis: int) -> _Modes:
    nodes_m = (grid.offset_m, grid.height_m)[axis]
    low_m, high_m = ((-section.width_m / 2, section.width_m / 2), (0, section.height_m))[axis]
    within = (nodes_m > low_m) & (nodes_m < high_m)
    nodes_m = nodes_m[within]
    count = len(nodes_m)
    matrix = (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count) + 0j) / grid.cell_m**2
    constants = rectangle_constants(section, grid.frequency_mhz, COMPONENTS[component])[axis]
    gaps_m = np.array([nodes_m[0] - low_m, high_m - nodes_m[-1]])
    matrix[[0, -1], [0, -1]] += end_term(grid, np.array(constants), gaps_m, np.ones(2))
    matrix = np.linalg.solve(np.eye(count) + grid.compact_m2 * matrix, matrix)
    if axis == 0:
        matrix += np.diag(grid.bend(section, nodes_m))

    eigenvalues, vectors = np.linalg.eig(matrix)
    # With under four cells to a period, a wave crawls across the grid and the walls cannot damp
    # it. In a real tunnel it is gone within metres.
    kept = np.abs(eigenvalues) < min(2 / grid.cell_m**2, grid.wavenumber**2)
    step_m = grid.step_m / _STEPS_PER_GRID_STEP
    half_step = eigenvalues[kept] * step_m / (4j * grid.wavenumber)
    embed = np.eye(len(within))[:, within]
    return _Modes(
        eigenvalues[kept].astype(complex),
        np.asarray(np.log((1 + half_step) / (1 - half_step)) / step_m, complex),
        embed @ vectors[:, kept],
        np.linalg.inv(vectors)[kept] @ embed.T,
    )


@dataclass(frozen=True, slots=True)
class Rectangle:
    grid: Grid
    section: Section

    def _split(self, field: Field, component: int) -> tuple[_Modes, Complexes, _Modes]:
        across, upward = (_modes(self.grid, self.section, component, axis) for axis in (0, 1))
        return across, across.shares @ field[component] @ upward.shares.T, upward

    def shape(self, field: Field, pattern: Pattern) -> Field:
        """Weigh each wave in a field by its angle to the track."""
        shaped = self.grid.zeros()
        for component in np.flatnonzero(field.any(axis=(1, 2))).tolist():
            across, amounts, upward = self._split(field, component)
            squares = np.abs(np.add.outer(across.eigenvalues, upward.eigenvalues))
            amounts *= pattern(np.sqrt(squares) / self.grid.wavenumber)
            shaped[component] = across.shapes @ amounts @ upward.shapes.T
        return shaped

    def advance(
        self, field: Field, length_m: float, at_m: Floats, probes: list[Field], go_on: GoOn
    ) -> tuple[Floats, Field]:
        """The power at each probe and distance, and the last field. It never stops early."""
        read = np.zeros((len(probes), len(at_m)), complex)
        last = self.grid.zeros()
        for component in np.flatnonzero(field.any(axis=(1, 2))).tolist():
            across, amounts, upward = self._split(field, component)
            seen = [amounts * (across.shapes.T @ p[component] @ upward.shapes) for p in probes]
            for first in range(0, len(at_m), _POSITIONS_AT_ONCE):
                some = slice(first, first + _POSITIONS_AT_ONCE)
                left, right = across.after(at_m[some]), upward.after(at_m[some])
                read[:, some] += [((left @ each) * right).sum(axis=1) for each in seen]
            end_m = np.array([length_m])
            amounts = amounts * across.after(end_m).T * upward.after(end_m)
            last[component] = across.shapes @ amounts @ upward.shapes.T
        return np.abs(read) ** 2, last
