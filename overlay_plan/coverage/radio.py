"""The bases of a line, and how far a radio reaches."""

import math
from dataclasses import dataclass

from overlay_plan.errors import PlanError

BASES_MAX = 1_000
RELAYS_MAX = 10_000
DISTANCE_KM_MAX = 20_000.0


@dataclass(frozen=True, slots=True)
class Radio:
    """Where the bases stand, and how far bases and trains reach.

    A link exists up to and at its range, measured along the track. A range of 0 is no radio.

    Each base stands at a km of the main line, which may lie beyond either end. `relays_max` is how
    many trains may lie between a train and a base; None is any number.
    """

    bases_km: tuple[float, ...]
    base_range_km: float
    train_range_km: float
    relays_max: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bases_km", tuple(map(float, self.bases_km)))
        if not 1 <= len(self.bases_km) <= BASES_MAX:
            raise PlanError(f"{len(self.bases_km):,} bases are given. Give 1 to {BASES_MAX:,}.")
        for name, values, least in (
            ("bases_km", self.bases_km, -DISTANCE_KM_MAX),
            ("base_range_km", [self.base_range_km], 0),
            ("train_range_km", [self.train_range_km], 0),
        ):
            for value in values:
                if not (math.isfinite(value) and least <= value <= DISTANCE_KM_MAX):
                    raise PlanError(
                        f"{name} has {value:g}. Give km, from {least:,g} to {DISTANCE_KM_MAX:,g}."
                    )
        if self.relays_max is not None and not 0 <= self.relays_max <= RELAYS_MAX:
            raise PlanError(f"relays_max is {self.relays_max}. Give 0 to {RELAYS_MAX:,}, or None.")


def off_line_notes(radio: Radio, first_km: float, last_km: float) -> list[str]:
    """Such a base is allowed, but is more often a wrong unit or origin."""
    notes = []
    for km in sorted(set(radio.bases_km)):
        if (beyond_km := max(first_km - km, km - last_km)) > 0.005:
            reach_km = min(radio.base_range_km - beyond_km, last_km - first_km)
            reach = f"still reaches {reach_km:.2f} km of it" if reach_km > 0 else "reaches none"
            notes.append(
                f"The base at km {km:g} is {beyond_km:.2f} km beyond the line, which runs from "
                f"km {first_km:g} to {last_km:.2f}. It {reach}."
            )
    return notes
