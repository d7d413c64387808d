"""What walls and antennas do to the field of a ray. The first axis of a vector is x, y, z."""

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import Floats

Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]


def dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


def mirror(vector: Floats, normal: Floats) -> Floats:
    return vector - 2 * dot(vector, normal) * normal


def fresnel(permittivity: complex | Complexes, cosine: Floats) -> tuple[Complexes, Complexes]:
    """The TE coefficient, and -(TE + TM) / sine^2, at this cosine of the angle from the normal.

    A field E that travels along d becomes TE E + second (E.n) (n - (n.d) d), mirrored in the wall.
    This form needs no plane of incidence, of which a ray that meets the wall squarely has none.
    """
    cosine = np.maximum(cosine, 1e-100)  # or a ray along a wall of air would give 0 / 0
    root = np.sqrt(permittivity - 1 + cosine**2 + 0j)
    contrast = (permittivity - 1) / (cosine + root)
    return -contrast / (cosine + root), 2 * contrast / (permittivity * cosine + root)


def reflect(
    field: Complexes, direction: Floats, normal: Floats, permittivity: Complexes
) -> tuple[Complexes, Floats]:
    """The field and the direction of a ray after a wall."""
    cosine = dot(direction, normal)
    te, coupling = fresnel(permittivity, np.abs(cosine))
    leaving = direction - 2 * cosine * normal
    across = (field * normal).sum(axis=0)
    field = te * (field - 2 * across * normal) - coupling * across * (normal + cosine * leaving)
    return field, leaving


def sine_of(cosine: Floats) -> Floats:
    """Never zero: it divides, and a ray along an antenna's axis has no polarisation."""
    return np.sqrt(np.maximum(1 - cosine**2, 1e-12))
