"""The numbers that a policy is solved for."""

import math
from dataclasses import dataclass
from itertools import pairwise

from overlay_plan.errors import PlanError

BOUNDS_MAX = 7
PERIOD_EPOCHS_MAX = 20_000
SNR_DB_MAX = 200
# At 18 Mbit/s in 10 MHz, three frames in four fail here: a link about to die.
FAILING_SNR_DB = 10.0

LIMITS: dict[str, tuple[float, float]] = {
    "penalty": (0, 100),
    "weight": (0, 1),
    "throughput_scale": (0, 100),
    "delay_scale": (0, 100),
    "bandwidth_mhz": (1, 320),
    "rate_mbit_s": (0.1, 1000),
    "packet_bytes": (1, 9000),
    "attempts": (1, 16),
    "wired_ms": (0, 10_000),
    "window_max": (1, 64),
    "window_threshold": (1, 64),
    "epoch_ms": (10, 1000),
    "spacing_m": (10, 20_000),
    "speed_kmh": (1, 600),
}


@dataclass(frozen=True, slots=True, kw_only=True)
class PolicyParameters:
    """The model for which `policy_table` solves.

    The defaults are the paper's values where it gives them. Throughput and the inverse of delay
    each count 1 at their best, times their scale.
    """

    # K. Two copies that share the air halve the throughput, which is half of the reward.
    penalty: float = 0.25
    weight: float = 0.5  # phi: of throughput, and the rest of delay
    throughput_scale: float = 1.0  # alpha
    delay_scale: float = 1.0  # beta
    levels_db: tuple[float, ...] = (15.0, 20.0, 25.0)
    level_snr_db: tuple[float, ...] | None = None  # None: see `snr_db`
    bandwidth_mhz: float = 10.0  # an ordinary 802.11p channel
    rate_mbit_s: float = 18.0
    packet_bytes: int = 400
    attempts: int = 7  # the usual retry limit of 802.11
    wired_ms: float = 100.0
    window_max: int = 32  # the largest that the paper discusses
    window_threshold: int = 16
    epoch_ms: int = 50
    spacing_m: float = 600.0
    speed_kmh: float = 80.0

    def __post_init__(self) -> None:
        check_limits(self, LIMITS)
        for name in ("packet_bytes", "attempts", "window_max", "window_threshold", "epoch_ms"):
            if not isinstance(value := getattr(self, name), int):
                raise PlanError(f"{name} is {value!r}. Give a whole number.")
        _check_rising("levels_db", self.levels_db)
        if not 1 <= len(self.levels_db) <= BOUNDS_MAX:
            raise PlanError(f"levels_db has {len(self.levels_db)} bounds. Give 1 to {BOUNDS_MAX}.")
        if self.level_snr_db is not None:
            _check_rising("level_snr_db", self.level_snr_db)
            if len(self.level_snr_db) != self.levels:
                raise PlanError(
                    f"level_snr_db has {len(self.level_snr_db)} values, but levels_db makes "
                    f"{self.levels} levels. Give one SNR for each level."
                )
        if not 2 <= self.period_epochs <= PERIOD_EPOCHS_MAX:
            raise PlanError(
                f"{self.spacing_m:g} m at {self.speed_kmh:g} km/h takes {self.period_epochs:,.1f} "
                f"epochs of {self.epoch_ms} ms, and must take 2 to {PERIOD_EPOCHS_MAX:,}. "
                "Change the spacing, the speed or the epoch."
            )

    @property
    def levels(self) -> int:
        """How many levels of signal there are."""
        return len(self.levels_db) + 1

    @property
    def snr_db(self) -> tuple[float, ...]:
        """The SNR that stands for each level: by default, its middle.

        The lowest reaches down to a dead link wherever its bound is put. If its SNR rose with the
        bound, raising the bounds to hand off earlier would give a policy that never hands off.
        """
        if self.level_snr_db is not None:
            return tuple(self.level_snr_db)
        middles = ((low + high) / 2 for low, high in pairwise(self.levels_db))
        return (min(FAILING_SNR_DB, self.levels_db[0] - 2.5), *middles, self.levels_db[-1] + 2.5)

    @property
    def epoch_m(self) -> float:
        """How far the train moves in one epoch."""
        return self.speed_kmh / 3.6 * self.epoch_ms / 1000

    @property
    def period_epochs(self) -> float:
        """The mean time from one access point to the next."""
        return self.spacing_m / self.epoch_m

    @property
    def discount(self) -> float:
        """The weight of the next epoch's reward against this one's."""
        return 1 - 1 / self.period_epochs


def check_limits(values: object, limits: dict[str, tuple[float, float]]) -> None:
    for name, (low, high) in limits.items():
        if not low <= (value := getattr(values, name)) <= high:
            raise PlanError(f"{name} is {value:g}. Give a number from {low:g} to {high:g}.")


def _check_rising(name: str, values_db: tuple[float, ...]) -> None:
    in_range = all(math.fabs(value) <= SNR_DB_MAX for value in values_db)
    if not in_range or any(low >= high for low, high in pairwise(values_db)):
        raise PlanError(
            f"{name} is {', '.join(f'{value:g}' for value in values_db)}. "
            f"Give numbers that rise, from -{SNR_DB_MAX} to {SNR_DB_MAX} dB."
        )
