"""How each path's SNR level steps from one epoch to the next."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import speed_of_light

from overlay_plan.errors import PlanError
from overlay_plan.handoff.policy.parameters import PolicyParameters, check_limits
from overlay_plan.line.model import Floats

NOISE_DBM = -100
FREQUENCY_MHZ = 5800  # which the path-loss formula is for
PASSES = 200
STEPS_FEW = 20
RADIO_LIMITS: dict[str, tuple[float, float]] = {
    "power_dbm": (-30, 100),
    "height_m": (0.1, 100),
    "shadowing_db": (0, 30),
    "shadowing_m": (0.1, 10_000),
}


@dataclass(frozen=True, slots=True)
class Channels:
    """How the signals of two access points change, as two Markov chains.

    Two matrices: row `i` has the chances of each level, one epoch after level `i`.

    A ride starts at the levels `start`, or else with the first at its best and the second at its
    worst. That bears on the figures of a policy, and not on the policy.
    """

    source: str
    first: Floats
    second: Floats
    notes: tuple[str, ...] = ()
    start: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for matrix in (self.first, self.second):
            square = np.shape(matrix) == (len(self.first),) * 2
            if not (square and np.min(matrix) >= 0 and abs(np.sum(matrix, 1) - 1).max() < 1e-9):
                raise PlanError(
                    f"{self.source}: not two matrices of chances. "
                    "Make them square and of one size, with rows that sum to 1."
                )

    def alternating(self) -> Channels:
        """For two radios that take turns at being the one that is left."""
        mean = np.add(self.first, self.second) / 2
        return replace(self, source=f"{self.source}, alternating", first=mean, second=mean)


# Measured on the Beijing metro by Zhu and others: an access point behind, and one ahead.
PAPER = Channels(
    "the paper",
    np.array(
        [
            [0.9964, 0.0036, 0, 0],
            [0.0313, 0.9531, 0.0156, 0],
            [0, 0.0400, 0.9600, 0],
            [0, 0, 0.0067, 0.9933],
        ]
    ),
    np.array(
        [
            [0.9891, 0.0109, 0, 0],
            [0.0294, 0.9412, 0.0294, 0],
            [0, 0.0200, 0.9400, 0.0400],
            [0, 0, 0.0069, 0.9931],
        ]
    ),
)


def estimate(
    source: str, first_db: Floats, second_db: Floats, levels_db: tuple[float, ...]
) -> Channels:
    """Count the steps in two series with one SNR an epoch. No step crosses a NaN."""
    matrices, seen, notes = [], [], []
    levels = len(levels_db) + 1
    for path, snr_db in (("first", first_db), ("second", second_db)):
        level = np.searchsorted(levels_db, snr_db, "right")
        known = ~np.isnan(snr_db[:-1]) & ~np.isnan(snr_db[1:])
        counts = np.zeros((levels, levels))
        np.add.at(counts, (level[:-1][known], level[1:][known]), 1)
        seen.append(np.flatnonzero(counts.sum(axis=1)))
        for index, steps in enumerate(counts.sum(axis=1)):
            where = f"{source}: the {path} path at {level_name(index, levels_db)} dB"
            if steps == 0:
                # To guess that a level soon ends would make the policy sit out a dying link.
                counts[index, index] = 1
                notes.append(f"{where} was never seen. That level is taken to last.")
            elif steps < STEPS_FEW:
                notes.append(
                    f"{where} was seen in only {steps:.0f} of the epochs. Its row is rough."
                )
        matrices.append(counts / counts.sum(axis=1, keepdims=True))
    start = int(seen[0][-1]), int(seen[1][0])
    return Channels(source, matrices[0], matrices[1], tuple(notes), start)


def level_name(level: int, levels_db: tuple[float, ...]) -> str:
    if level == 0:
        return f"<{levels_db[0]:g}"
    if level == len(levels_db):
        return f">={levels_db[-1]:g}"
    return f"{levels_db[level - 1]:g}..{levels_db[level]:g}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Radio:
    """What the paper's path-loss model needs."""

    power_dbm: float = 20.0  # with the gains of both antennas
    height_m: float = 3.0  # of both antennas
    shadowing_db: float = 4.0
    shadowing_m: float = 20.0  # over which its correlation falls to 1/e

    def __post_init__(self) -> None:
        check_limits(self, RADIO_LIMITS)

    def mean_snr_db(self, distance_m: Floats) -> Floats:
        loss_db = 15.6 + 40 * np.log10(distance_m) - 20 * np.log10(self.height_m**2)
        return np.asarray(self.power_dbm - loss_db - NOISE_DBM)


def from_path_loss(parameters: PolicyParameters, radio: Radio, seed: int = 0) -> Channels:
    """Estimate from simulated passes from one access point to the next."""
    rng = np.random.default_rng(seed)
    behind_m = (np.arange(int(parameters.period_epochs)) + 0.5) * parameters.epoch_m
    first_db, second_db = (
        passes_db(distance_m, parameters.epoch_m, radio, rng)
        for distance_m in (behind_m, parameters.spacing_m - behind_m)
    )
    gap = np.full((PASSES, 1), np.nan)
    return estimate(
        "path loss",
        np.hstack([first_db, gap]).ravel(),
        np.hstack([second_db, gap]).ravel(),
        parameters.levels_db,
    )


def passes_db(distance_m: Floats, epoch_m: float, radio: Radio, rng: np.random.Generator) -> Floats:
    """The SNR of each epoch, with a row for each pass."""
    shadow = rng.standard_normal((len(distance_m), PASSES))
    kept = np.exp(-epoch_m / radio.shadowing_m)
    for epoch in range(1, len(shadow)):
        shadow[epoch] = kept * shadow[epoch - 1] + np.sqrt(1 - kept**2) * shadow[epoch]
    # Rayleigh fading has an exponential power that is new every half wavelength. An epoch's SNR
    # is a mean, as in the paper's measurement, and the mean of exponentials is a gamma variable.
    fades = max(1.0, 2 * epoch_m * FREQUENCY_MHZ * 1e6 / speed_of_light)
    fading_db = 10 * np.log10(rng.gamma(fades, 1 / fades, shadow.T.shape))
    return np.asarray(radio.mean_snr_db(distance_m) + radio.shadowing_db * shadow.T + fading_db)
