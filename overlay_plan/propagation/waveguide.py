"""Waveguide theory of a tunnel many wavelengths across: what its least lossy mode loses."""

import cmath
import math

from overlay_plan.line.model import CONCRETE, Material, Polarisation, Section

_DB_PER_KM = 20_000 / math.log(10)  # for each neper a metre
_WAVELENGTH_M_MHZ = 299.792458
_BESSEL_J0_FIRST_ZERO = 2.404825557695773


def grazing_constants(material: Material, frequency_mhz: float) -> tuple[complex, complex]:
    """Z for the field normal to a wall, and Z for the field along it.

    A wave at a small angle to the wall is reflected by (sine - Z) / (sine + Z).
    """
    permittivity = material.complex_permittivity(frequency_mhz)
    along = cmath.sqrt(permittivity - 1)
    return along / permittivity, along


def rectangle_constants(
    section: Section, frequency_mhz: float, polarisation: Polarisation
) -> tuple[tuple[complex, complex], tuple[complex, complex]]:
    """The grazing constants of (left wall, right wall) and (floor, roof)."""
    normal, along = grazing_constants(section.walls, frequency_mhz)
    floor_normal, floor_along = grazing_constants(section.floor, frequency_mhz)
    if polarisation == "vertical":
        return (along, along), (floor_normal, normal)
    return (normal, normal), (floor_along, along)


def rectangle_db_per_km(
    section: Section, frequency_mhz: float, polarisation: Polarisation = "vertical"
) -> float:
    """The attenuation of the dominant mode of a straight rectangle."""
    pairs = rectangle_constants(section, frequency_mhz, polarisation)
    loss = sum(
        (1 / constant).real / size_m**3
        for pair, size_m in zip(pairs, (section.width_m, section.height_m), strict=True)
        for constant in pair
    )
    return _DB_PER_KM * (_WAVELENGTH_M_MHZ / frequency_mhz) ** 2 / 4 * loss


def circle_db_per_km(radius_m: float, frequency_mhz: float, walls: Material = CONCRETE) -> float:
    """The attenuation of the EH11 mode of a straight bore."""
    loss = sum((1 / constant).real for constant in grazing_constants(walls, frequency_mhz)) / 2
    scale_m = _BESSEL_J0_FIRST_ZERO * _WAVELENGTH_M_MHZ / frequency_mhz / (2 * math.pi)
    return _DB_PER_KM * scale_m**2 / radius_m**3 * loss
