"""The parabolic equation against closed forms and theorems, and its refusals."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ai_zeros, airy

from overlay_plan.errors import PlanError
from overlay_plan.line.model import AccessPoint, Antenna, Line, Material, Receiver, Section
from overlay_plan.propagation import vpe, waveguide
from overlay_plan.propagation.signals import average
from overlay_plan.propagation.vpe.grid import choose_grid
from overlay_plan.propagation.vpe.rectangle import Rectangle
from overlay_plan.propagation.vpe.sweeps import Sweeps

BOX = Section(300, "rectangle", 4.4, 4.0)
ARCH = Section(150, "arch", 4.4, 4.6, 2.6)
OPEN = Section(100, "open")


def line_of(*sections, mhz=900, source=(0, 0, 2), receiver=(0, 2), **rest):
    rest.setdefault("sensitivity_dbm", -400)
    return Line("test", sections, (AccessPoint("a", *source),), (Receiver(*receiver),), mhz, **rest)


def solve(line, **options):
    return vpe.solve(line, line.access_points[0], np.arange(line.length_m + 1.0), **options)


def power(line, **options):
    """In dBm at each metre."""
    return solve(line, **options).rss_dbm[0]


def mean_dbm(rss_dbm):
    return 10 * np.log10(np.mean(10 ** (rss_dbm / 10)))


def slope_db_per_km(rss_dbm):
    return -1000 * np.polyfit(np.arange(len(rss_dbm)), rss_dbm, 1)[0]


def outline(section, corners=None):
    corners = section.polygon() if corners is None else corners
    return replace(section, shape="outline", outline=tuple(map(tuple, corners.tolist())))


@pytest.mark.parametrize(("width_m", "height_m", "db_per_km"), [(4.4, 4, 2.95), (7.4, 5, 1.39)])
def test_waveguide_theory_gives_the_known_attenuations(width_m, height_m, db_per_km):
    section = Section(1, "rectangle", width_m, height_m)
    assert waveguide.rectangle_db_per_km(section, 2440) == pytest.approx(db_per_km, abs=0.005)


@pytest.mark.parametrize(
    ("width_m", "height_m", "mhz", "polarisation", "tolerance"),
    [
        (4.4, 4, 2440, "vertical", 0.1),
        (4.4, 4, 2440, "horizontal", 0.1),
        (7.4, 5, 2440, "vertical", 0.15),
        (7.4, 5, 900, "horizontal", 0.03),
        (4.4, 4, 465, "vertical", 0.1),
        (3, 3.5, 5800, "vertical", 0.1),
    ],
)
def test_the_far_slope_is_the_dominant_modes(width_m, height_m, mhz, polarisation, tolerance):
    section = Section(5000, "rectangle", width_m, height_m)
    centre = (0, height_m / 2)
    line = line_of(
        section, mhz=mhz, source=(0, *centre), receiver=centre, polarisation=polarisation
    )
    theory = waveguide.rectangle_db_per_km(section, mhz, polarisation)
    assert slope_db_per_km(power(line)[2000:]) == pytest.approx(theory, rel=tolerance)


@pytest.mark.parametrize("shape", [lambda section: section, outline])
def test_the_far_power_is_the_dominant_modes_even_from_beside_a_wall(shape):
    section = replace(BOX, length_m=1500, floor=Material(12, 0.02))
    line = line_of(shape(section), source=(0, 1.9, 2))
    coupling = line.wavelength_m**2 / (math.pi * 4.4 * 4) * math.cos(math.pi * 1.9 / 4.4)
    theory = 20 + 20 * math.log10(coupling) - 1.5 * waveguide.rectangle_db_per_km(section, 900)
    assert power(line)[-1] == pytest.approx(theory, abs=0.5)


def test_a_bore_loses_what_its_eh11_mode_does():
    angles = np.arange(96) * math.pi / 48
    corners = 2 * np.column_stack([np.cos(angles), 1 + np.sin(angles)])
    rss_dbm = power(line_of(outline(replace(BOX, length_m=1500), corners)))
    theory = waveguide.circle_db_per_km(2, 900)
    assert slope_db_per_km(rss_dbm[700:]) == pytest.approx(theory, rel=0.02)


def test_slanted_walls_turn_the_polarisation():
    # Far along a flat tunnel only the field along its wide walls is left. Tilted by 30 degrees,
    # vertical antennas each couple to that by sin 30.
    flat = Section(1300, "rectangle", 5, 2.5)
    cosine, sine = math.cos(math.pi / 6), 0.5
    corners = (flat.polygon() - (0, 1.25)) @ [[cosine, sine], [-sine, cosine]] + (0, 3)
    tilted = power(line_of(outline(flat, corners), source=(0, 0, 3), receiver=(0, 3)))
    level = power(line_of(flat, source=(0, 0, 1.25), receiver=(0, 1.25), polarisation="horizontal"))
    assert tilted[1100:] == pytest.approx(level[1100:] + 40 * math.log10(sine), abs=0.6)


@pytest.mark.parametrize("method", [Rectangle, Sweeps])
@pytest.mark.parametrize("radius_m", [300, -300])
def test_airys_mode_clings_to_a_curves_outer_wall_and_loses_what_it_should(method, radius_m):
    section = replace(BOX, length_m=100, radius_m=radius_m)
    grid = choose_grid([section], 2440, 299.792458 / 2440, 1)
    scale_m = (300 / (2 * grid.wavenumber**2)) ** (1 / 3)
    normal, along = waveguide.grazing_constants(section.walls, 2440)
    side_m, floor_m = (1 / (1j * grid.wavenumber * each) for each in (along, normal))
    from_wall_m = 2.2 + np.sign(radius_m) * grid.offset_m
    field = grid.zeros()
    field[1] = np.outer(
        airy((from_wall_m + side_m) / scale_m + ai_zeros(1)[0][0])[0],
        np.sin(math.pi * (grid.height_m + floor_m) / (4 + 2 * floor_m)),
    )
    probes = [grid.point(1, np.sign(radius_m) * (gap_m - 2.2), 2) for gap_m in (0.3, 0.9)]
    power_mw, _ = method(grid, section).advance(
        field, 100, np.array([0.0, 100]), probes, lambda *_: True
    )
    nepers_per_m = (1 / along).real / 300 + grid.wavelength_m**2 / 2 * (1 / normal).real / 4**3
    loss_db = 10 * np.log10(power_mw[:, 0] / power_mw[:, 1])
    assert loss_db == pytest.approx(868.6 * nepers_per_m, rel=0.05)


@pytest.mark.parametrize("polarisation", ["vertical", "horizontal"])
def test_open_air_gives_two_rays(polarisation):
    air = Section(2000, "open")
    line = line_of(air, mhz=2440, source=(0, 2, 5), receiver=(0, 3), polarisation=polarisation)
    direct_m, image_m = (np.hypot(np.arange(100, 2001), math.hypot(2, up)) for up in (2, 8))
    permittivity, sine = air.floor.complex_permittivity(2440), 8 / image_m
    root = np.sqrt(permittivity - 1 + sine**2) / (permittivity if polarisation == "vertical" else 1)
    direct, image = (np.exp(-2j * np.pi * m / line.wavelength_m) / m for m in (direct_m, image_m))
    field = 10 * line.wavelength_m / (4 * np.pi) * (direct + (sine - root) / (sine + root) * image)
    assert np.abs(power(line)[100:] - 20 * np.log10(np.abs(field))).mean() < 0.05


@pytest.mark.parametrize("radius_m", [None, 600])
def test_past_a_portal_open_air_is_a_hall_whose_walls_are_out_of_reach(radius_m):
    air = Section(40, "open", radius_m=radius_m)
    hall = replace(air, shape="rectangle", width_m=20, height_m=16)
    outside, inside = (power(line_of(BOX, gap, BOX, receiver=(0.8, 2))) for gap in (air, hall))
    assert np.abs(outside - inside)[305:].mean() < 0.3


def test_the_antennas_may_change_places_on_a_mixed_line():
    bend = replace(ARCH, radius_m=-300)
    sections = BOX, bend, replace(OPEN, radius_m=1500), Section(120, "arch", 7.4, 5.6, 2.6)
    there = power(line_of(*sections, source=(0, 1.5, 3), receiver=(-1, 2)))[-1]
    back = power(line_of(*sections, source=(670, -1, 2), receiver=(1.5, 3)))[0]
    assert there == pytest.approx(back, abs=0.3)


@pytest.mark.parametrize("before_m", [1, 3, 10, 50])
@pytest.mark.parametrize("tunnel", [BOX, replace(ARCH, length_m=300)])
def test_an_antenna_outside_a_portal_sends_what_it_would_receive(tunnel, before_m):
    sections = replace(OPEN, length_m=before_m), tunnel
    there = power(line_of(*sections, source=(0, 1, 3)))[-1]
    back = power(line_of(*sections, source=(before_m + 300, 0, 2), receiver=(1, 3)))[0]
    assert there == pytest.approx(back, abs=0.5)


def test_cutting_a_section_in_pieces_changes_nothing():
    whole = power(line_of(ARCH))
    pieces = power(line_of(*[replace(ARCH, length_m=m) for m in (70, 0.25, 9.75, 70)]))
    assert np.abs(whole - pieces)[70:].mean() < 0.1


def test_steep_waves_from_a_narrowing_do_not_outlast_the_signal():
    narrow = Section(1500, "rectangle", 3, 2.5)
    hall = Section(100, "rectangle", 8, 6)
    swept, exact = (power(line_of(hall, each))[-1] for each in (outline(narrow), narrow))
    assert exact < -150
    assert swept == pytest.approx(exact, abs=1)


@pytest.mark.parametrize("section", [BOX, ARCH, replace(ARCH, radius_m=300)])
def test_a_finer_grid_gives_the_same_answer(section):
    line = line_of(section, source=(0, 1.5, 3.3))
    position_m = np.arange(line.length_m + 1.0)
    coarse, fine = (average(position_m, power(line, refine=r), 13) for r in (1, 1.5))
    assert 0 < np.nanmean(np.abs(coarse - fine)) < 0.5


@pytest.mark.parametrize("section", [BOX, replace(ARCH, length_m=300), replace(OPEN, length_m=300)])
def test_antennas_have_their_gain_and_their_backs(section):
    line = line_of(section, section, source=(300, 0, 2))
    plain = power(line)
    beam = Antenna("beam", 8, "up", front_to_back_db=15)
    source = replace(line.access_points[0], eirp_dbm=23, antenna=beam)
    sent = power(replace(line, access_points=(source,)))
    taken = power(replace(line, receivers=(Receiver(0, 2, beam),)))
    for rss_dbm, down_db, up_db in ((sent, -12, 3), (taken, 8, -7)):
        assert mean_dbm(rss_dbm[:50]) - mean_dbm(plain[:50]) == pytest.approx(down_db, abs=0.2)
        assert mean_dbm(rss_dbm[-50:]) - mean_dbm(plain[-50:]) == pytest.approx(up_db, abs=0.2)


def test_near_the_antenna_there_is_no_number_and_then_a_doubtful_one():
    solution = solve(line_of(BOX, mhz=2440, source=(150, 0, 2)))
    distance_m = np.abs(np.arange(301) - 150)
    assert (np.isnan(solution.rss_dbm[0]) == (distance_m < 22)).all()
    assert (solution.doubtful == ((distance_m >= 22) & (distance_m < 63))).all()
    assert "steep rays" in solution.notes[0]


def test_metal_walls_keep_steep_rays_alive_so_there_is_no_number():
    steel = Material(1, 1e6)
    assert np.isnan(power(line_of(replace(BOX, walls=steel, floor=steel)))).all()


def test_a_narrow_receiving_beam_is_doubtful_for_longer():
    line = line_of(BOX)
    narrow = replace(line, receivers=(Receiver(0, 2, Antenna("beam", 22)),))
    assert solve(narrow).doubtful.sum() > 2 * solve(line).doubtful.sum()


@pytest.mark.parametrize(
    ("section", "reason"),
    [
        (replace(BOX, radius_m=-50), "Section 2 curves too sharply"),
        (replace(BOX, height_m=1.2), "Section 2 is under 5 wavelengths"),
        (replace(ARCH, width_m=90, height_m=60), "Section 2 is too many wavelengths"),
        (replace(BOX, walls=Material(1, 0)), "Section 2 has a material too much like air"),
        (replace(OPEN, radius_m=3), "turns by over 15 degrees"),
    ],
)
def test_there_is_no_number_in_or_past_a_section_that_is_not_valid(section, reason):
    solution = solve(line_of(BOX, section, BOX))
    assert np.isfinite(solution.rss_dbm[0, 100:300]).all()
    assert np.isnan(solution.rss_dbm[0, 301:]).all()
    assert any(reason in note for note in solution.notes)


def test_a_small_section_is_refused_on_the_coarse_grid_of_a_hall():
    solution = solve(line_of(replace(BOX, height_m=2.2), replace(BOX, width_m=120)))
    assert np.isnan(solution.rss_dbm).all()
    assert "Section 1 is too small" in solution.notes[0]


def test_an_antenna_in_a_wall_gets_no_number_and_one_on_it_a_doubtful_one():
    solution = solve(line_of(BOX, ARCH, receiver=(2, 3.8)))
    assert np.isfinite(solution.rss_dbm[0, 100:300]).all()
    assert np.isnan(solution.rss_dbm[0, 301:]).all()
    assert "not inside the tunnel" in solve(line_of(ARCH, source=(0, 2, 4))).notes[0]
    assert solve(line_of(BOX, source=(0, 2.19, 2))).doubtful[100:].all()


def test_the_march_stops_far_under_the_sensitivity():
    line = line_of(replace(ARCH, length_m=1500), BOX)
    whole, cut = power(line), power(replace(line, sensitivity_dbm=-30))
    stop = np.flatnonzero(np.isneginf(cut))[0]
    assert stop < 1500
    assert np.isneginf(cut[stop:]).all()
    assert whole[stop:].max() < -45
    np.testing.assert_allclose(cut[: stop - 1], whole[: stop - 1])


def test_progress_rises_to_one_within_a_long_section():
    shares = []
    solve(line_of(ARCH, source=(50, 0, 2)), progress=shares.append)
    assert len(shares) > 5
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize("refine", [0, 100, math.nan])
def test_an_absurd_refinement_is_refused(refine):
    with pytest.raises(PlanError, match="refine"):
        solve(line_of(BOX), refine=refine)
