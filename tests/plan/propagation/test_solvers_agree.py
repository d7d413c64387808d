"""Rays and the parabolic equation share no mathematics, so each checks the other."""

import numpy as np
import pytest

from overlay_plan.line.model import AccessPoint, Antenna, Line, Material, Receiver, Section
from overlay_plan.propagation import rays, vpe
from overlay_plan.propagation.signals import AVERAGE_WAVELENGTHS, average

PLAIN = Antenna()
NARROW = Section(2000, "rectangle", 4.4, 4)
WIDE = Section(2000, "rectangle", 7.4, 5)
WET_FLOOR = Section(2000, "rectangle", 4.4, 4, floor=Material(15, 0.05))


@pytest.mark.parametrize(
    ("section", "mhz", "polarisation", "place_m", "antenna"),
    [
        (NARROW, 2440, "vertical", (0, 2), PLAIN),
        (WIDE, 2440, "vertical", (0, 2.5), PLAIN),
        (WIDE, 2440, "vertical", (3.4, 4.3), Antenna("beam", 14)),
        (WET_FLOOR, 2440, "horizontal", (1.6, 3.4), Antenna("dipole")),
        (WIDE, 900, "vertical", (-2, 4), PLAIN),
        (NARROW, 5800, "vertical", (1.6, 3.4), PLAIN),
        (Section(2000, "open"), 2440, "vertical", (2, 5), Antenna("beam", 14)),
    ],
)
def test_averaged_powers_agree_beyond_500_m(section, mhz, polarisation, place_m, antenna):
    source = AccessPoint("a", 0, *place_m, antenna=antenna)
    receivers = Receiver(0, 2.5, antenna), Receiver(0.64, 3.6, antenna)
    line = Line("test", (section,), (source,), receivers, mhz, polarisation)
    position_m = np.arange(500, 2001.0)
    window_m = AVERAGE_WAVELENGTHS * line.wavelength_m
    traced, marched = (
        average(position_m, method.solve(line, source, position_m).rss_dbm, window_m)
        for method in (rays, vpe)
    )
    assert np.isfinite(marched).all()
    assert np.isfinite(traced).mean() > 0.95  # rays give no number in the deepest fades
    # Planning needs 3 dB. Holding them to one catches a fault long before that.
    assert np.nanmean(np.abs(traced - marched), axis=1).max() < 1
