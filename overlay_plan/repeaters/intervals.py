"""Confidence intervals of 95%."""

from dataclasses import dataclass

import numpy as np

from overlay_plan.line.model import Floats

CONFIDENCE = 0.95
# Enough for any use, and too few to show the slack that ranges are given against rounding.
DIGITS = 8
_Z = 1.959964


@dataclass(frozen=True, slots=True)
class Estimate:
    """A mean, and its confidence interval of 95%."""

    mean: float
    low: float
    high: float


def from_sums(total: float, squares: float, rounds: int) -> Estimate:
    """The mean of a share from 0 to 1 that each round gives once.

    The places of one round hang together, so only rounds count as samples. The second term is
    Wilson's room for an outcome too rare to have been drawn; without it, rounds that all agree
    would claim certainty.
    """
    mean = min(max(float(total) / rounds, 0), 1)
    variance = max(squares - rounds * mean**2, 0) / (rounds - 1)
    spread = _Z * np.sqrt(variance / rounds)
    unseen = _Z**2 / (rounds + _Z**2)
    low = mean - np.hypot(spread, unseen * mean)
    high = mean + np.hypot(spread, unseen * (1 - mean))
    return Estimate(*np.clip([mean, low, high], 0, 1).round(DIGITS).tolist())


def from_rounds(shares: Floats) -> Estimate:
    return from_sums(shares.sum(), np.square(shares).sum(), len(shares))


def wilson(share: Floats, rounds: int) -> tuple[Floats, Floats]:
    """The bounds of a chance that was met in `share` of the rounds."""
    extra = _Z**2 / rounds
    half = np.sqrt(extra * share * (1 - share) + extra**2 / 4)
    low, high = ((share + extra / 2 + side * half) / (1 + extra) for side in (-1, 1))
    return np.clip(low, 0, share), np.clip(high, share, 1)
