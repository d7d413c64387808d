"""The one grid that all sections of a line share, so that a field passes on without resampling."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import Floats, Polarisation, Section

Complexes = NDArray[np.complex128]
# Indexed by component, offset and height. Its square is what an isotropic antenna takes, in mW.
Field = Complexes
# An antenna's amplitude, by the sine of the angle to the track.
Pattern = Callable[[Floats], Floats]
# Told the distance marched and the field there, says whether to march further.
GoOn = Callable[[float, Complexes], bool]
COMPONENTS: tuple[Polarisation, ...] = ("horizontal", "vertical")

# The steepest wave that cells of half a wavelength carry well: 15 degrees.
_SINE_MAX = 0.26
_CELLS_ACROSS_MIN = 32
# Past these, the cells grow and the method keeps to shallower waves.
_SWEPT_CELLS_MAX = 20_000
_CELLS_ACROSS_MAX = 320
COARSENING_MAX = 2.5


@dataclass(frozen=True, slots=True)
class Grid:
    """Nodes lie at (index + 1/2) cells from the centre line and from the floor."""

    frequency_mhz: float
    wavelength_m: float
    cell_m: float
    sine_max: float
    columns: range
    rows: range

    @property
    def wavenumber(self) -> float:
        return 2 * math.pi / self.wavelength_m

    @property
    def step_m(self) -> float:
        """Four wavelengths for cells of a half. The error of splitting grows with step / cell^2."""
        return 16 * self.cell_m**2 / self.wavelength_m

    @property
    def compact_m2(self) -> float:
        """The c in D / (1 + c D), which stands for the second derivative; D is the difference.

        Douglas's term makes it right to fourth order in the cell, and Claerbout's in the angle.
        Without the second, modes stay in step for ever, and fades come out far too deep.
        """
        return self.cell_m**2 / 12 + 1 / (2 * self.wavenumber) ** 2

    @property
    def offset_m(self) -> Floats:
        return np.asarray((np.array(self.columns) + 0.5) * self.cell_m)

    @property
    def height_m(self) -> Floats:
        return np.asarray((np.array(self.rows) + 0.5) * self.cell_m)

    def zeros(self) -> Field:
        return np.zeros((len(COMPONENTS), len(self.columns), len(self.rows)), complex)

    def nodes_round_m(self, at_m: float) -> Floats:
        """The node on either side of a place, along either axis."""
        return np.asarray(
            (math.floor(at_m / self.cell_m - 0.5) + np.array([0.5, 1.5])) * self.cell_m
        )

    def weights(self, nodes_m: Floats, at_m: float) -> Floats:
        """Of linear interpolation along one axis."""
        return np.maximum(1 - np.abs(nodes_m - at_m) / self.cell_m, 0)

    def point(self, component: int, offset_m: float, height_m: float) -> Field:
        """The weights that read one component at a point."""
        field = self.zeros()
        field[component] = np.outer(
            self.weights(self.offset_m, offset_m), self.weights(self.height_m, height_m)
        )
        return field

    def passband(self, sine: Floats) -> Floats:
        """The share of a wave's amplitude that is launched. Half its power is at `sine_max`."""
        return taper(sine / self.sine_max, 0.8, 1.35)

    def bend(self, section: Section, offset_m: Floats) -> Floats:
        """A curve's term in the equation.

        A phase common to the whole field changes no power, and a step is exact for a phase that
        stands still. So the term is zero where the middling wave of a curve turns back.
        """
        if section.radius_m is None:
            return np.zeros_like(offset_m)
        inward = offset_m / section.radius_m
        return np.asarray(-2 * self.wavenumber**2 * (inward - inward.max() + np.ptp(inward) / 4))


def taper(value: Floats, one_until: float, zero_from: float) -> Floats:
    share = np.clip((value - one_until) / (zero_from - one_until), 0, 1)
    return np.asarray((1 + np.cos(math.pi * share)) / 2)


def extent_m(section: Section) -> tuple[float, float]:
    """The width and height of a tunnel of any shape."""
    width_m, height_m = np.ptp(section.polygon(), axis=0)
    return float(width_m), float(height_m)


def coarsening(section: Section, wavelength_m: float) -> float:
    """The smallest cell that a tunnel can afford, in half wavelengths."""
    width_m, height_m = extent_m(section)
    cell_m = max(width_m, height_m) / _CELLS_ACROSS_MAX
    if section.shape != "rectangle":
        cell_m = max(cell_m, math.sqrt(width_m * height_m / _SWEPT_CELLS_MAX))
    return cell_m / (wavelength_m / 2)


def choose_grid(
    tunnels: Sequence[Section], frequency_mhz: float, wavelength_m: float, refine: float
) -> Grid:
    half_m = wavelength_m / 2
    wanted_m = min([half_m, *(min(extent_m(each)) / _CELLS_ACROSS_MIN for each in tunnels)])
    afforded_m = half_m * max((coarsening(each, wavelength_m) for each in tunnels), default=0)
    cell_m = max(wanted_m, afforded_m) / refine
    corners = np.vstack([np.zeros((1, 2)), *(each.polygon() for each in tunnels)]) / cell_m
    columns, rows = (range(math.floor(axis.min()), math.ceil(axis.max())) for axis in corners.T)
    sine_max = _SINE_MAX * min(1, half_m / cell_m)
    return Grid(frequency_mhz, wavelength_m, cell_m, sine_max, columns, rows)
