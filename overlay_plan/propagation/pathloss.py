"""Empirical path loss: one or two slopes against the logarithm of distance, and shadowing."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from overlay_plan.errors import PlanError
from overlay_plan.line.model import LIGHT_M_PER_S, Floats

# Nearer than this a receiver is in the antenna's near field, where no slope holds.
DISTANCE_M_MIN = 1.0


def free_space_loss_db(distance_m: ArrayLike, frequency_mhz: float) -> Floats:
    wavelengths = np.asarray(distance_m, dtype=float) * frequency_mhz * 1e6 / LIGHT_M_PER_S
    return np.asarray(20 * np.log10(4 * math.pi * wavelengths))


@dataclass(frozen=True, slots=True)
class Slope:
    """From `start_m` on, the loss grows by ten times `exponent` dB for each tenfold distance."""

    start_m: float
    exponent: float
    sigma_db: float


@dataclass(frozen=True, slots=True)
class PathLoss:
    """Free space up to `near.start_m`, then one slope, or two that meet at `far.start_m`."""

    near: Slope
    far: Slope | None = None
    decorrelation_m: float = 20.0  # over which the shadowing's correlation falls to 1/e
    measured_mhz: float | None = None
    description: str = ""

    def __post_init__(self) -> None:
        if not 0 < self.near.start_m < (self.far.start_m if self.far else math.inf):
            raise PlanError("the near slope must start above 0 m, and before the far one.")
        if not self.decorrelation_m > 0:
            raise PlanError(f"decorrelation_m is {self.decorrelation_m}. Give more than 0.")

    def loss_db(self, distance_m: ArrayLike, frequency_mhz: float) -> Floats:
        """The median loss, between isotropic antennas."""
        reach_m = np.maximum(np.abs(np.asarray(distance_m, dtype=float)), DISTANCE_M_MIN)
        loss_db = free_space_loss_db(np.minimum(reach_m, self.near.start_m), frequency_mhz)
        exponent = 0.0
        for slope in filter(None, (self.near, self.far)):
            decades = np.log10(np.maximum(reach_m / slope.start_m, 1))
            loss_db = loss_db + 10 * (slope.exponent - exponent) * decades
            exponent = slope.exponent
        return loss_db

    def shadowing_db(self, distance_m: ArrayLike, rng: np.random.Generator) -> Floats:
        """One draw at each distance, in the order in which a train passes them (the last axis).

        Gaussian, with a correlation that falls exponentially with the distance travelled, so that
        its statistics do not hang on the step. Distances may be negative before the access point.
        """
        along_m = np.atleast_1d(np.asarray(distance_m, dtype=float))
        kept = np.exp(-np.abs(np.diff(along_m, prepend=np.inf)) / self.decorrelation_m)
        fresh = rng.standard_normal(along_m.shape) * np.sqrt(1 - kept**2)
        state, draws = 0.0, []
        for share, news in zip(kept.ravel().tolist(), fresh.ravel().tolist(), strict=True):
            state = share * state + news
            draws.append(state)
        far = self.far or self.near
        sigma_db = np.where(np.abs(along_m) > far.start_m, far.sigma_db, self.near.sigma_db)
        return np.reshape(sigma_db.ravel() * draws, np.shape(distance_m))


def _measured(description: str, mhz: float, near: Slope, far: Slope | None = None) -> PathLoss:
    return PathLoss(near, far, measured_mhz=mhz, description=description)


_CURVED = "curved tunnel (Guan and others)"
_MIXED = "straight and curved tunnel"
_NEARLY_STRAIGHT = "nearly straight tunnel, far from the antenna (Zhang and others)"

# Table III of Sood and others. It gives no loss at a reference distance, so each starts from free
# space at 1 m. The two steep ones were fitted to distant readings only, and start from 100 m.
PRESETS = {
    "curved-920": _measured(_CURVED, 920, Slope(1, 0.94, 4.95)),
    "curved-2400": _measured(_CURVED, 2400, Slope(1, 1.81, 3.61)),
    "curved-5705": _measured(_CURVED, 5705, Slope(1, 2.2, 3.36)),
    "mixed-2400": _measured(f"{_MIXED} (Li and others)", 2400, Slope(1, 1.58, 5.9)),
    "mixed-2642": _measured(f"{_MIXED} (Choi and others)", 2642, Slope(1, 2.19, 5.25)),
    "mixed-5000": _measured(f"{_MIXED} (Li and others)", 5000, Slope(1, 1.62, 4.4)),
    "straight-2642": _measured("straight tunnel (Choi and others)", 2642, Slope(1, 1.94, 5.47)),
    "nearly-straight-465": _measured(_NEARLY_STRAIGHT, 465, Slope(100, 9.72, 7.15)),
    "nearly-straight-820": _measured(_NEARLY_STRAIGHT, 820, Slope(100, 8.17, 4.58)),
    "two-slope-2138": _measured(
        f"{_MIXED} (Cai and others)", 2137.6, Slope(1, 0.32, 3.5), Slope(100, 3.98, 5.1)
    ),
}
