"""A line, as the solvers see it.

`position_m` runs along the track from the start of the first section. Across it, `offset_m` is to
the right of the centre line for one who faces up the line, and `height_m` is above the floor.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.chainage import Chainage
from overlay_plan.line.pattern import MeasuredPattern, amplitude_towards

Floats = NDArray[np.float64]
Shape = Literal["rectangle", "arch", "outline", "open"]
Polarisation = Literal["vertical", "horizontal"]

# Not from scipy.constants, which takes longer to import than a straight tunnel takes to solve.
LIGHT_M_PER_S = 299_792_458.0
_VACUUM_FARAD_PER_M = 8.8541878188e-12
# The gain of a beam times its two half-power widths, in square degrees: a rule of thumb.
_BEAM_SQUARE_DEGREES = 36_400
_WIDE_M = 6  # room for two tracks, or for a platform
_CURVED_RADIUS_M = 1000
DIPOLE_GAIN_DBI = 2.15
_ROUNDING_M = 1e-6
_ROUND_THE_TRACK = np.linspace(0, 2 * math.pi, 24, endpoint=False)
Spans = tuple[tuple[float, float], ...]  # the start and the end of each stretch


@dataclass(frozen=True, slots=True)
class Material:
    """The relative permittivity and the conductivity of a wall or a floor."""

    permittivity: float
    conductivity_s_per_m: float

    def complex_permittivity(self, frequency_mhz: float) -> complex:
        """Relative, for fields that go as exp(+j omega t)."""
        omega = 2e6 * math.pi * frequency_mhz
        loss = self.conductivity_s_per_m / (omega * _VACUUM_FARAD_PER_M)
        return complex(self.permittivity, -loss)


CONCRETE = Material(5.0, 0.001)


@dataclass(frozen=True, slots=True)
class Section:
    """A stretch of the line with one cross-section and one curvature.

    An arch is upright walls of `wall_height_m` under half an ellipse; open air has only a floor.

    An `outline` is a polygon of (offset_m, height_m), anticlockwise, as a point cloud gives it.
    `radius_m` is positive where the line bends to the right, and None where it is straight. The
    inside of an open curve is free of obstacles for `clearance_m` from the centre line.
    """

    length_m: float
    shape: Shape
    width_m: float = 0.0
    height_m: float = 0.0
    wall_height_m: float = 0.0
    radius_m: float | None = None
    walls: Material = CONCRETE
    floor: Material = CONCRETE
    outline: tuple[tuple[float, float], ...] = ()
    clearance_m: float = 4.0

    @property
    def kind(self) -> str:
        """Sections of one kind, such as `wide-curved-arch`, share a calibration's extra loss."""
        is_curved = self.radius_m is not None and abs(self.radius_m) < _CURVED_RADIUS_M
        return "wide-" * (self.width_m >= _WIDE_M) + "curved-" * is_curved + self.shape

    def polygon(self, roof_segments: int = 64) -> Floats:
        """The corners, anticlockwise, as rows of (offset_m, height_m). Open air has none."""
        half_m = self.width_m / 2
        if self.shape == "rectangle":
            top = [(half_m, self.height_m), (-half_m, self.height_m)]
            return np.array([(-half_m, 0.0), (half_m, 0.0), *top])
        if self.shape == "arch":
            angles = np.linspace(0, math.pi, roof_segments + 1)
            rise_m = (self.height_m - self.wall_height_m) * np.sin(angles)
            roof = np.column_stack([half_m * np.cos(angles), self.wall_height_m + rise_m])
            return (
                np.vstack([[(-half_m, 0.0), (half_m, 0.0)], roof]) if self.wall_height_m else roof
            )
        return np.array(self.outline, dtype=float).reshape(-1, 2)


@dataclass(frozen=True, slots=True)
class Antenna:
    """An antenna's pattern and gain.

    A `beam`, such as a Yagi, faces `up` the line, `down` it, or `both` ways.

    A `measured` pattern takes the place of its width and its front-to-back ratio.
    """

    pattern: Literal["isotropic", "dipole", "beam"] = "isotropic"
    beam_gain_dbi: float = 0.0
    facing: Literal["up", "down", "both"] = "both"
    beamwidth_deg: float | None = None  # None: what the gain implies
    front_to_back_db: float = 20.0
    measured: MeasuredPattern | None = None

    @property
    def gain_dbi(self) -> float:
        """The gain in the strongest direction."""
        return {"isotropic": 0.0, "dipole": DIPOLE_GAIN_DBI}.get(self.pattern, self.beam_gain_dbi)

    def amplitude(
        self, along: Floats, upright: Floats, across: tuple[Floats, Floats] | None = None
    ) -> Floats:
        """The field as a share of its peak, in directions given by two of their cosines.

        `along` is with the direction up the line, and `upright` with the axis of polarisation.
        A measured pattern also needs those `across` the line, to the right and upwards. Without
        them it gives the mean power of all the directions at that angle to the track.
        """
        if self.measured is not None:
            facing = {"up": 1, "down": -1}.get(self.facing, np.where(along < 0, -1, 1))
            facing = facing * np.ones_like(along)
            if across is not None:
                return amplitude_towards(self.measured, facing, along, *across)
            sine = np.sqrt(np.maximum(1 - along**2, 0))
            ring = (np.multiply.outer(each(_ROUND_THE_TRACK), sine) for each in (np.cos, np.sin))
            power = amplitude_towards(self.measured, facing, along, *ring) ** 2
            return np.asarray(np.sqrt(power.mean(axis=0)))
        if self.pattern == "isotropic":
            return np.ones_like(along)
        if self.pattern == "dipole":
            sine = np.sqrt(np.maximum(1 - upright**2, 1e-12))
            return np.asarray(np.cos(math.pi / 2 * upright) / sine)
        ahead = {"up": along, "down": -along, "both": np.abs(along)}[self.facing]
        width_deg = self.beamwidth_deg or math.sqrt(
            _BEAM_SQUARE_DEGREES / 10 ** (self.gain_dbi / 10)
        )
        loss_db = 12 * (np.degrees(np.arccos(np.clip(ahead, -1, 1))) / width_deg) ** 2
        return np.asarray(10 ** (-np.minimum(loss_db, self.front_to_back_db) / 20))


@dataclass(frozen=True, slots=True)
class AccessPoint:
    """A trackside radio, `position_m` along the line and `offset_m` from its centre line.

    `suggest` must keep one that is `fixed`.
    """

    name: str
    position_m: float
    offset_m: float
    height_m: float
    eirp_dbm: float = 20.0
    antenna: Antenna = Antenna()
    fixed: bool = False


@dataclass(frozen=True, slots=True)
class Zone:
    """A named stretch of the line. Both of its ends belong to it."""

    name: str
    start_m: float
    end_m: float

    def holds(self, position_m: float) -> bool:
        return self.start_m <= position_m <= self.end_m


@dataclass(frozen=True, slots=True)
class Receiver:
    """A train's antenna. `loss_db` is that of its cables and connectors."""

    offset_m: float
    height_m: float
    antenna: Antenna = Antenna()
    loss_db: float = 0.0


@dataclass(frozen=True, slots=True)
class ExtraLoss:
    """`surveyed_m` is the most of this kind of section through which a reading was heard."""

    kind: str
    db_per_km: float
    surveyed_m: float


@dataclass(frozen=True, slots=True)
class SurveyedSite:
    """An access point of a survey. `weak_m` has the stretches where the survey found it under the
    threshold, against the prediction."""

    name: str
    position_m: float
    weak_m: Spans = ()


@dataclass(frozen=True, slots=True)
class Calibration:
    """What a survey adds to a solver. A kind of section that is not in `losses` is uncalibrated.

    The errors are root mean squares, and `spread_db` is what a coverage probability uses.
    `reach_m` is the greatest distance at which an access point was heard. In `holes_m` the survey
    found no coverage, and the prediction is too far off to be believed of any access point.
    """

    survey: str
    model: str
    frequency_mhz: float
    polarisation: Polarisation
    offset_db: float
    spread_db: float
    held_out_error_db: float
    uncalibrated_error_db: float
    reach_m: float
    losses: tuple[ExtraLoss, ...] = ()
    sites: tuple[SurveyedSite, ...] = ()
    holes_m: Spans = ()


@dataclass(frozen=True, slots=True)
class TrackFile:
    """Where the line lies on the Earth. `start` and `end` are its own, as (latitude, longitude)."""

    path: str
    name: str | None = None
    start: tuple[float, float] | None = None
    end: tuple[float, float] | None = None
    reverse: bool | None = None  # None: whichever way fits


@dataclass(frozen=True, slots=True)
class Line:
    """A stretch of track with its radios, as `load_line` returns it.

    `source` names the file in errors. `suggest` puts no site in a `forbidden` stretch.
    `blocking_loss_db` is the loss that another train in the tunnel causes.
    """

    source: str
    sections: tuple[Section, ...]
    access_points: tuple[AccessPoint, ...]
    receivers: tuple[Receiver, ...]
    frequency_mhz: float = 2440.0
    polarisation: Polarisation = "vertical"
    threshold_dbm: float = -70.0
    sensitivity_dbm: float = -84.0
    name: str | None = None
    stations: tuple[Zone, ...] = ()
    forbidden: tuple[Zone, ...] = ()
    calibration: Calibration | None = None
    blocking_loss_db: float = 0.0
    chainage: Chainage | None = None
    track: TrackFile | None = None

    def to_chainage_m[T: (float, Floats)](self, position_m: T) -> T:
        """The chainage of a position. Without a chainage origin, it is the position itself."""
        return (self.chainage or Chainage()).at(position_m)

    def from_chainage_m[T: (float, Floats)](self, chainage_m: T) -> T:
        """The position of a chainage."""
        return (self.chainage or Chainage()).position_m(chainage_m)

    def place(self, position_m: float) -> str:
        """A position for a reader: "12+750", or "350 m" on a line without a chainage origin."""
        return self.chainage.text(position_m) if self.chainage else f"{position_m:,.0f} m"

    @property
    def wavelength_m(self) -> float:
        """The wavelength at `frequency_mhz`."""
        return LIGHT_M_PER_S / (self.frequency_mhz * 1e6)

    @property
    def ends_m(self) -> list[float]:
        """Where each section ends."""
        return list(accumulate(section.length_m for section in self.sections))

    @property
    def length_m(self) -> float:
        """The length of all sections together."""
        return self.ends_m[-1]


def sections_ahead(
    line: Line, from_m: float, direction: int
) -> Iterator[tuple[int, Section, float]]:
    """The sections up (1) or down (-1) the line, each with its number and length to cross."""
    numbered = list(enumerate(zip(line.sections, line.ends_m, strict=True), 1))
    for number, (section, end_m) in numbered[::direction]:
        edges_m = (end_m - section.length_m, end_m)
        near_m, far_m = sorted(max(direction * (edge_m - from_m), 0) for edge_m in edges_m)
        if far_m - near_m >= _ROUNDING_M:
            yield number, section, far_m - near_m
