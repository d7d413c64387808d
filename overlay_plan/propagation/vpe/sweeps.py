"""Peaceman and Rachford's ADI in a tunnel of any outline, with both components of the field.

A slanted wall couples the components at each end of a grid line. Turned to the axes of the first
wall, they couple only at the second. One is then laid out from the first wall to the second and
the other back again, so that a whole sweep is one tridiagonal matrix, factorised once.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from overlay_plan.line.model import Floats, Section
from overlay_plan.propagation.vpe.grid import Complexes, Field, GoOn, Grid, Pattern, extent_m
from overlay_plan.propagation.vpe.walls import find_ends, inside

# The phase that a curve may add across the tunnel in one step.
_BEND_RADIANS_MAX = 0.25
_STEPS_PER_DAMPING = 32
# Over five steps in a row, this scales a wave that turns by p a step by 1 - sin(p / 2)^4.
_DAMPING = np.array([-1, 4, 10, 4, -1]) / 16
_KRYLOV_VECTORS = 40


class _Sweep:
    """The second difference along one axis. `gather` takes a flat field to this sweep's order."""

    def __init__(
        self, grid: Grid, section: Section, within: NDArray[np.bool_], axis: int, step_m: float
    ) -> None:
        lines, places = np.nonzero(within.T if axis == 0 else within)
        column, row = (places, lines) if axis == 0 else (lines, places)
        nodes_m = np.column_stack([grid.offset_m[column], grid.height_m[row]])
        starts = np.r_[True, (np.diff(lines) != 0) | (np.diff(places) != 1)]
        first = np.flatnonzero(starts)
        last = np.r_[first[1:], len(starts)] - 1
        run, node = np.cumsum(starts) - 1, np.arange(len(starts))
        out, back = first[run] + node, 2 * last[run] + 1 + first[run] - node
        near = find_ends(grid, section, nodes_m[first], axis, -1)
        far = find_ends(grid, section, nodes_m[last], axis, +1)

        flat = np.ravel_multi_index((column, row), within.shape)
        x, y = near.normal[run].T
        indices = np.r_[out, out, back, back], np.tile(np.r_[flat, flat + within.size], 2)
        size = 2 * len(node)
        self.gather = sparse.csr_array((np.r_[x, y, -y, x], indices), (size, 2 * within.size))

        diagonal = np.full(size, -2 / grid.cell_m**2, complex)
        beside = np.full(size - 1, 1 / grid.cell_m**2, complex)
        diagonal[out[first]] += near.normal_term
        diagonal[back[first]] += near.along_term
        cosine = (near.normal * far.normal).sum(axis=1)
        sine = near.normal[:, 0] * far.normal[:, 1] - near.normal[:, 1] * far.normal[:, 0]
        diagonal[out[last]] += far.normal_term * cosine**2 + far.along_term * sine**2
        diagonal[back[last]] += far.normal_term * sine**2 + far.along_term * cosine**2
        beside[out[last]] = (far.normal_term - far.along_term) * cosine * sine
        beside[back[first[:-1]]] = 0
        bands: Complexes = np.array([np.r_[beside, 0], diagonal, np.r_[0, beside]])
        self.difference = sparse.dia_array((bands, np.arange(-1, 2)), shape=(size, size))

        bend = np.zeros(size)
        if axis == 0:
            bend[np.r_[out, back]] = np.tile(grid.bend(section, nodes_m[:, 0]), 2)
        # With M = 1 + c difference, the derivative is (1 - 1 / M) / c, and the implicit half step
        # inverts P + ratio / M, where P is diagonal. Woodbury's identity makes that tridiagonal.
        scale = step_m / (4j * grid.wavenumber)
        self._ratio = scale / grid.compact_m2
        self._over_p = 1 / (1 - self._ratio - scale * bend)
        self._mass = grid.compact_m2 * beside, 1 + grid.compact_m2 * diagonal
        off, middle = (each / self._ratio for each in self._mass)
        self._factors = lapack.zgttrf(off, middle + self._over_p, off)[:5]

    def implicit(self, values: Complexes) -> Complexes:
        scaled = self._over_p * values
        solved: Complexes = lapack.zgttrs(*self._factors, scaled)[0]
        solved *= self._over_p
        return scaled - solved

    def undo_implicit(self, values: Complexes) -> Complexes:
        off, middle = self._mass
        solved: Complexes = lapack.zgtsv(off, middle, off, values)[3]
        return values / self._over_p + self._ratio * solved


class Sweeps:
    def __init__(self, grid: Grid, section: Section) -> None:
        self._grid = grid
        step_m = grid.step_m
        if section.radius_m is not None:
            radians_per_m = grid.wavenumber * extent_m(section)[0] / abs(section.radius_m)
            step_m = min(step_m, _BEND_RADIANS_MAX / radians_per_m)
        self._step_m = section.length_m / math.ceil(section.length_m / step_m)
        within = inside(section, grid.offset_m, grid.height_m)
        self._across = _Sweep(grid, section, within, 0, self._step_m)
        self._upward = _Sweep(grid, section, within, 1, self._step_m)
        # Complex, or every product would convert the matrix anew.
        self._turn = (self._across.gather @ self._upward.gather.T).astype(complex).tocsr()
        self._turn_back = self._turn.T.tocsr()

    def _gather(self, field: Field) -> Complexes:
        return np.asarray(self._upward.gather @ field.ravel())

    def _scatter(self, values: Complexes) -> Field:
        return np.asarray(self._upward.gather.T @ values).reshape(self._grid.zeros().shape)

    def shape(self, field: Field, pattern: Pattern) -> Field:
        """Weigh each wave in a field by its angle to the track.

        The waves are the tunnel's own, found by shift-and-invert Arnoldi. Those of free space
        would be cut off by the wall that an antenna hangs on.
        """
        across = self._turn_back @ self._across.difference @ self._turn
        squared_sines = -(across + self._upward.difference) / self._grid.wavenumber**2
        start = self._gather(field)
        shift = self._grid.sine_max**2
        matrix = (squared_sines + shift * sparse.eye_array(len(start))).tocsc()
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A")
        basis = np.zeros((_KRYLOV_VECTORS + 1, len(start)), complex)
        reduced = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS), complex)
        basis[0] = start / np.linalg.norm(start)
        for index in range(_KRYLOV_VECTORS):
            known, new = basis[: index + 1], factors.solve(basis[index])
            for _ in range(2):  # once leaves too much rounding error
                overlap = (known @ new.conj()).conj()
                reduced[: index + 1, index] += overlap
                new = new - overlap @ known
            reduced[index + 1, index] = np.linalg.norm(new)
            basis[index + 1] = new / reduced[index + 1, index]
        values, vectors = np.linalg.eig(reduced[:-1])
        amounts = pattern(np.sqrt(np.abs(1 / values - shift))) * np.linalg.inv(vectors)[:, 0]
        return self._scatter(np.linalg.norm(start) * (vectors @ amounts) @ basis[:-1])

    def _step(self, state: Complexes) -> tuple[Complexes, Complexes]:
        """The field now, and the state a step later.

        The state is (1 - upward) field. Each explicit half is then twice the last solution less
        its right-hand side, and needs no product.
        """
        field = self._upward.implicit(state)
        turned = self._turn @ (2 * field - state)
        return field, self._turn_back @ (2 * self._across.implicit(turned) - turned)

    def advance(
        self, field: Field, length_m: float, at_m: Floats, probes: list[Field], go_on: GoOn
    ) -> tuple[Floats, Field]:
        """The power at each probe and distance, and the last field: zero after a stop."""
        upward = self._upward
        reader = sparse.csr_array(np.array([self._gather(probe) for probe in probes]))
        values = self._gather(field)
        state = upward.undo_implicit(values)
        steps = round(length_m / self._step_m)
        read = np.zeros((steps + 1, len(probes)), complex)
        recent = [state]
        for step in range(1, steps + 1):
            values, state = self._step(state)
            read[step - 1] = reader @ values
            recent = [*recent[-2:], state]
            if len(recent) == 3 and (steps - step) % _STEPS_PER_DAMPING == 0:
                if not go_on(step * self._step_m, values):
                    state = np.zeros_like(state)
                    break
                # The scheme all but stops steep waves, such as the edge of a narrowing makes, so
                # they never reach a wall, and would outlast the real signal.
                for _ in range(2):
                    recent.append(self._step(recent[-1])[1])
                state = _DAMPING @ np.array(recent)
                recent = [state]
        values = upward.implicit(state)
        read[steps] = reader @ values
        steps_m = np.linspace(0, length_m, steps + 1)
        power_mw = np.array([np.interp(at_m, steps_m, each) for each in np.abs(read.T) ** 2])
        return power_mw, self._scatter(values)
