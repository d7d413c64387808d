"""Plane geometry of a cross-section, given as rows of (offset_m, height_m)."""

import numpy as np

from overlay_plan.line.model import Floats


def cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def area_m2(corners: Floats) -> float:
    """Negative if the corners run clockwise."""
    return float(cross(corners, np.roll(corners, -1, axis=0)).sum() / 2)


def distance_m(corners: Floats, points: Floats) -> Floats:
    """From each point to the nearest side."""
    sides = np.roll(corners, -1, axis=0) - corners
    apart = points[:, None] - corners
    shares = (apart * sides).sum(axis=-1) / np.maximum((sides**2).sum(axis=-1), 1e-18)
    misses = apart - np.clip(shares, 0, 1)[..., None] * sides
    return np.asarray(np.sqrt((misses**2).sum(axis=-1).min(axis=1)))


def contains(corners: Floats, point: Floats) -> bool:
    """By the angle through which the sides wind round the point."""
    starts = corners - point
    ends = np.roll(starts, -1, axis=0)
    return bool(abs(np.arctan2(cross(starts, ends), (starts * ends).sum(axis=1)).sum()) > np.pi)


def crosses_itself(corners: Floats) -> bool:
    ends = np.roll(corners, -1, axis=0)
    sides = (ends - corners)[:, None]
    parts = cross(sides, corners - corners[:, None]) * cross(sides, ends - corners[:, None]) < 0
    return bool((parts & parts.T).any())
