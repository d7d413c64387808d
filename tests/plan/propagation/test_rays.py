"""The ray tracer against closed forms, and against the symmetries that any right answer has."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from overlay_plan.line.model import AccessPoint, Antenna, Line, Material, Receiver, Section
from overlay_plan.propagation.rays import solve, tracer
from overlay_plan.propagation.rays.facets import cross_section
from overlay_plan.propagation.rays.lattice import Lattice
from overlay_plan.propagation.signals import average

WAVELENGTH_M = 299_792_458 / 2440e6
AIR = Material(1.0, 0.0)
GRAVEL = Material(12.0, 0.05)
BOX = Section(300, "rectangle", 4.4, 4.0)
ARCH = Section(300, "arch", 5.0, 4.8, 2.5)
OPEN = Section(300, "open")
SOURCE = AccessPoint("ap", 0, 1.2, 3.1)
RECEIVER = Receiver(-0.4, 2.2)
POLARISATIONS = ["vertical", "horizontal"]


def line_of(sections, source=SOURCE, receiver=RECEIVER, **settings):
    return Line("test", tuple(sections), (source,), (receiver,), **settings)


def solved(sections, position_m, source=SOURCE, receiver=RECEIVER, **settings):
    return solve(line_of(sections, source, receiver, **settings), source, np.array(position_m))


def rss(*args, **settings):
    return solved(*args, **settings).rss_dbm[0]


def dbm(field):
    return 20 + 20 * np.log10(np.abs(field) * WAVELENGTH_M / (4 * math.pi))


def clear(section):
    return replace(section, walls=AIR, floor=AIR)


def deviation_db(position_m, first_dbm, second_dbm):
    window_m = 40 * WAVELENGTH_M
    return np.abs(
        average(position_m, first_dbm, window_m) - average(position_m, second_dbm, window_m)
    )


@pytest.mark.parametrize("polarisation", POLARISATIONS)
@pytest.mark.parametrize("section", [BOX, ARCH, OPEN], ids=lambda section: section.shape)
def test_walls_of_air_leave_friis_on_both_sides(section, polarisation):
    position_m = np.arange(301.0)
    source = replace(SOURCE, position_m=100)
    found = rss([clear(section)], position_m, source, polarisation=polarisation)
    distance_m = np.sqrt((position_m - 100) ** 2 + 1.6**2 + 0.9**2)
    assert found == pytest.approx(dbm(1 / distance_m), abs=0.01)


@pytest.mark.parametrize("polarisation", POLARISATIONS)
@pytest.mark.parametrize("section", [BOX, OPEN], ids=["lattice", "tracer"])
def test_a_floor_alone_gives_the_two_ray_model(section, polarisation):
    position_m = np.arange(1.0, 300)
    sections = [replace(section, walls=AIR, floor=GRAVEL)]
    found = solved(sections, position_m, receiver=Receiver(1.2, 2.2), polarisation=polarisation)

    direct_m, bounced_m = np.hypot(position_m, 0.9), np.hypot(position_m, 5.3)
    sine, permittivity = 5.3 / bounced_m, GRAVEL.complex_permittivity(2440)
    z = np.sqrt(permittivity - 1 + sine**2) / (permittivity if polarisation == "vertical" else 1)
    lag = np.exp(-2j * math.pi * (bounced_m - direct_m) / WAVELENGTH_M)
    expected = 1 / direct_m + (sine - z) / (sine + z) * lag / bounced_m
    assert found.rss_dbm[0] == pytest.approx(dbm(expected), abs=0.03)
    assert not found.doubtful.any()


def test_only_the_vertical_field_is_not_reflected_at_brewsters_angle():
    sections = [replace(OPEN, floor=Material(5.0, 0.0))]
    at_m = np.array([5.3 * math.sqrt(5)])
    share = {}
    for polarisation in POLARISATIONS:
        line = line_of(sections, receiver=Receiver(1.2, 2.2), polarisation=polarisation)
        share[polarisation] = abs(tracer.trace(line, SOURCE, at_m).field[1].item()) * 5.3 * 6**0.5
    assert share == pytest.approx({"vertical": 0, "horizontal": (5 - 1) / (5 + 1)}, abs=1e-4)


@pytest.mark.parametrize("section", [BOX, OPEN], ids=["lattice", "tracer"])
def test_eirp_holds_the_transmit_gain_and_the_receive_gain_is_added(section):
    source = AccessPoint("ap", 150, 0, 2, antenna=Antenna("beam", 12, "up", front_to_back_db=20))
    receiver = Receiver(0, 2, Antenna("beam", 9, "down", front_to_back_db=15))
    found = rss([clear(section)], [50, 250], source, receiver)
    assert found - dbm(1 / 100) == pytest.approx([9 - 20 - 15, 9], abs=0.01)


def test_a_dipole_is_weaker_towards_its_axis():
    source = AccessPoint("ap", 0, 0, 12, antenna=Antenna("dipole"))
    pattern = math.cos(math.pi / 2 * math.sqrt(0.5)) / math.sqrt(0.5)
    found = rss([clear(OPEN)], [10], source, Receiver(0, 2))
    assert found == pytest.approx(dbm(pattern / math.hypot(10, 10)), abs=0.01)


@pytest.mark.parametrize(
    ("width_m", "height_m", "polarisation", "theory_db_per_km", "tolerance"),
    [
        (4.4, 4.0, "vertical", 2.95, 0.10),
        (4.0, 4.4, "horizontal", 2.95, 0.10),
        (7.4, 5.0, "vertical", 1.39, 0.15),
    ],
)
def test_far_slope_is_the_dominant_modes(
    width_m, height_m, polarisation, theory_db_per_km, tolerance
):
    position_m = np.arange(2000.0, 5001, 5)
    section = Section(5000, "rectangle", width_m, height_m)
    source, receiver = AccessPoint("ap", 0, 0, height_m / 2), Receiver(0, height_m / 2)
    found = solved([section], position_m, source, receiver, polarisation=polarisation)
    slope = np.polyfit(position_m / 1000, found.rss_dbm[0], 1)[0]
    assert -slope == pytest.approx(theory_db_per_km, rel=tolerance)
    assert not found.doubtful.any()
    assert not found.notes


def test_far_level_is_the_dominant_modes():
    # One term of the guide's Green function; at 900 MHz the next mode is long gone at 1 km.
    wavelength_m = 299_792_458 / 900e6
    nepers_per_m = wavelength_m**2 / 2 * (1 / 4.4**3 + 5 / 4.0**3) / math.sqrt(5 - 1)
    field = 4 * wavelength_m / (4.4 * 4.0) * math.exp(-nepers_per_m * 1000)
    sections, source = [replace(BOX, length_m=1000)], AccessPoint("ap", 0, 0, 2)
    found = rss(sections, [1000], source, Receiver(0, 2), frequency_mhz=900)
    assert found == pytest.approx(20 + 20 * np.log10(field * wavelength_m / 4 / math.pi), abs=0.5)


def test_the_chosen_order_agrees_with_a_far_higher_one():
    position_m = np.array([0.0, 3, 20, 100, 290])
    m, n = np.mgrid[-60:61, -60:61].reshape(2, -1)
    expected = Lattice(line_of([BOX]), BOX, SOURCE, RECEIVER).field(m, n, position_m)
    assert rss([BOX], position_m) == pytest.approx(dbm(expected), abs=0.05)


@pytest.mark.parametrize("polarisation", POLARISATIONS)
@pytest.mark.parametrize(
    ("source", "receiver"),
    [
        (
            AccessPoint("ap", 100, 1.2, 3.1, antenna=Antenna("beam", 6, "up", front_to_back_db=99)),
            Receiver(-0.4, 2.23, Antenna("dipole")),
        ),
        (AccessPoint("in-the-centre", 100, 0, 2), Receiver(0, 2)),
    ],
)
def test_the_tracer_finds_the_lattice_order_by_order(source, receiver, polarisation):
    section = replace(BOX, floor=GRAVEL)
    # Not joined, so that the beams have to cross from cell to cell.
    line = line_of([replace(section, length_m=60)] * 5, source, receiver, polarisation=polarisation)
    position_m = np.arange(0.5, 300)
    traced = tracer.trace(line, source, position_m).field[:, 0]
    m, n = np.mgrid[-6:7, -6:7]
    for order in range(7):
        ring = abs(m) + abs(n) == order
        for side in (position_m < 92, position_m > 108):
            ahead_m = position_m[side] - 100
            images = Lattice(line, section, source, receiver).field(m[ring], n[ring], ahead_m)
            assert (
                np.max(np.abs(np.abs(traced[order, side]) - np.abs(images)) * abs(ahead_m)) < 0.02
            )


def test_the_beams_of_an_arch_find_the_same_images_as_trying_every_one():
    normals, limits_m = cross_section(ARCH, [])
    assert len(normals) == 7
    mirror = Material(1, 1e14)
    line = line_of([replace(ARCH, walls=mirror, floor=mirror)])
    power = tracer.trace(line, SOURCE, np.array([40.0])).power.ravel()
    for order in range(5):
        expected = 0
        for walls in itertools.product(range(7), repeat=order):
            images = [np.array([1.2, 3.1])]
            for wall in walls:
                depth_m = limits_m[wall] - normals[wall] @ images[-1]
                images.append(images[-1] + 2 * depth_m * normals[wall])
            point = np.array([-0.4, 2.2])
            for wall, image in zip(walls[::-1], images[::-1], strict=False):
                near, far = limits_m[wall] - normals[wall] @ np.array([point, image]).T
                if not near > 1e-9 > far:
                    break
                point = point + (image - point) * near / (near - far)
                if np.any(normals @ point > limits_m + 1e-9):
                    break
            else:
                expected += matched_share(normals, walls, images[-1]) / (
                    40**2 + np.sum((images[-1] - (-0.4, 2.2)) ** 2)
                )
        assert power[order] == pytest.approx(expected, rel=1e-3)


def matched_share(normals, walls, image):
    """The power that a vertical antenna takes from the image of one in perfect mirrors."""
    axis = np.array([0.0, 1.0, 0.0])
    for wall in walls:
        normal = np.append(normals[wall], 0)
        axis = 2 * (axis @ normal) * normal - axis
    ray = np.append((-0.4, 2.2) - image, 40)
    sent, taken = np.cross(ray, axis), np.cross(ray, (0, 1, 0))
    return (sent @ taken) ** 2 / (sent @ sent) / (taken @ taken)


@pytest.mark.parametrize("polarisation", POLARISATIONS)
@pytest.mark.parametrize("far_m", [70, 140, 190, 250])
def test_swapping_the_antennas_changes_nothing(far_m, polarisation):
    sections = [
        replace(ARCH, length_m=90, radius_m=400),
        Section(60, "rectangle", 7.4, 5.0, floor=GRAVEL),
        replace(BOX, length_m=60, radius_m=-700),
        OPEN,
    ]
    yagi, dipole = Antenna("beam", 10, "up"), Antenna("dipole")
    there = AccessPoint("a", 10, 1.2, 3.1, 20 + yagi.gain_dbi, yagi), Receiver(-0.4, 2.2, dipole)
    back = AccessPoint("b", far_m, -0.4, 2.2, 22.15, dipole), Receiver(1.2, 3.1, yagi)
    assert rss(sections, [far_m], *there, polarisation=polarisation) == pytest.approx(
        rss(sections, [10], *back, polarisation=polarisation), abs=0.05
    )


@pytest.mark.parametrize("section", [BOX, ARCH], ids=lambda section: section.shape)
def test_a_very_gentle_curve_is_as_good_as_straight(section):
    section, position_m = replace(section, length_m=80), np.arange(1.0, 80, 0.25)
    curved = rss([replace(section, radius_m=1e7)], position_m)
    assert deviation_db(position_m, curved, rss([section], position_m)).mean() < 0.3


def test_a_left_curve_is_the_mirror_image_of_a_right_one():
    position_m = np.arange(1.0, 100)
    right = rss([replace(ARCH, radius_m=400)], position_m)
    mirrored = replace(SOURCE, offset_m=-1.2), Receiver(0.4, 2.2)
    left = rss([replace(ARCH, radius_m=-400)], position_m, *mirrored)
    assert deviation_db(position_m, left, right).mean() < 0.05


def test_the_direct_ray_is_a_chord_until_the_inner_wall_of_a_curve_hides_it():
    position_m = np.arange(1.0, 300)
    sections = [replace(BOX, radius_m=300)]
    source = AccessPoint("ap", 0, 1.2, 2)
    direct = tracer.trace(line_of(sections, source, Receiver(1.2, 2)), source, position_m).field[
        0, 0
    ]
    seen = direct != 0
    assert position_m[seen].max() == pytest.approx(600 * math.acos(297.8 / 298.8), abs=2)
    chord_m = 2 * 298.8 * np.sin(position_m[seen] / 600)
    assert 1 / np.abs(direct[seen]) == pytest.approx(chord_m, rel=1e-3)


@pytest.mark.parametrize("section", [BOX, ARCH, replace(BOX, radius_m=2000)])
def test_a_section_split_in_two_is_the_same_section(section):
    position_m = np.arange(0.0, 301, 3)
    halves = [replace(section, length_m=111), replace(section, length_m=189)]
    assert rss(halves, position_m) == pytest.approx(rss([section], position_m), abs=1e-6)


def test_an_outline_of_a_rectangle_is_a_rectangle():
    corners = ((-2.2, 0), (0, 0), (2.2, 0), (2.2, 4), (-2.2, 4))
    position_m = np.arange(1.0, 60, 0.25)
    found = rss([Section(300, "outline", outline=corners)], position_m)
    assert deviation_db(position_m, found, rss([BOX], position_m)).mean() < 0.3


def test_a_step_casts_a_shadow():
    sections = [clear(Section(100, "rectangle", 10, 5)), clear(BOX)]
    source = AccessPoint("ap", 0, 4, 2)
    # The line of sight grazes the step, 2.2 m from the centre, when the receiver is at 222 m.
    direct = tracer.trace(line_of(sections, source, Receiver(0, 2)), source, np.array([220.0, 224]))
    assert np.abs(direct.field[0, 0]) == pytest.approx([1 / 220, 0], rel=1e-3)


def test_the_access_points_own_rectangle_converges_whatever_lies_around_it():
    position_m = np.arange(0.0, 301)
    alone = solved([BOX], position_m, replace(SOURCE, position_m=300))
    within = solved([ARCH, BOX, OPEN], position_m + 300, replace(SOURCE, position_m=600))
    assert within.rss_dbm == pytest.approx(alone.rss_dbm, abs=0.1)
    assert not within.doubtful.any()


def test_six_reflections_are_doubtful_wherever_they_are_far_from_the_converged_sum():
    box, position_m = replace(BOX, length_m=1500), np.arange(1.0, 1500)
    outline = Section(1500, "outline", outline=tuple(map(tuple, box.polygon())))
    six = solved([outline], position_m)
    error_db = deviation_db(position_m, six.rss_dbm[0], rss([box], position_m))
    assert not six.doubtful[0, :50].any()
    assert error_db[~six.doubtful[0]].max() < 3
    assert error_db[six.doubtful[0]].mean() > 3
    assert "not converged" in six.notes[0]


def test_an_antenna_close_under_an_arch_is_not_cut_off_by_the_facets():
    assert np.isfinite(rss([ARCH], [10, 50], AccessPoint("ap", 0, 1.0, 4.55))).all()


HOLLOW = Section(300, "outline", outline=((-3, 0), (2, 0), (2, 2), (4, 2), (4, 5), (-3, 5)))
METAL = Material(1, 1e7)
LONG_BOX = replace(BOX, length_m=3000)


@pytest.mark.parametrize(
    ("sections", "at_m", "settings", "cause"),
    [
        ([replace(BOX, length_m=1500, radius_m=100)], 1400, {}, "none arrives"),
        ([BOX], 100, {"frequency_mhz": 150}, "wavelengths"),
        ([OPEN, BOX, OPEN], 800, {"frequency_mhz": 150}, "wavelengths"),
        ([BOX], 0.1, {"receiver": Receiver(1.2, 3.1)}, "near field"),
        ([BOX], 301, {}, "ends of the line"),
        ([BOX], 100, {"receiver": Receiver(0, 4.5)}, "receiver is outside"),
        ([ARCH], 100, {"source": AccessPoint("ap", 0, 2.4, 4.5)}, "access point that is outside"),
        ([replace(BOX, walls=METAL, floor=METAL)], 20, {}, "do not converge"),
        ([LONG_BOX], 2000, {"frequency_mhz": 450}, "do not converge"),
    ],
)
def test_where_rays_are_not_valid_there_is_a_note_and_no_number(sections, at_m, settings, cause):
    found = solved(sections, [at_m], **settings)
    assert np.isnan(found.rss_dbm).all()
    assert not found.doubtful.any()
    assert [cause in note for note in found.notes] == [True]


@pytest.mark.parametrize(
    ("sections", "at_m", "cause"),
    [([OPEN, BOX], 550, "portal"), ([HOLLOW], 10, "hollow")],
)
def test_what_rays_leave_out_makes_them_doubtful(sections, at_m, cause):
    found = solved(sections, [at_m])
    assert found.doubtful.all()
    assert any(cause in note for note in found.notes)


def test_too_many_beams_are_thinned_and_said_to_be(monkeypatch):
    monkeypatch.setattr(tracer, "BEAMS_MAX", 20)
    found = solved([ARCH], [10])
    assert found.doubtful.all()
    assert any("dropped" in note for note in found.notes)


def test_positions_come_in_any_order_and_each_receiver_has_its_row():
    receivers = (RECEIVER, Receiver(0.5, 3.0))
    line = Line("test", (BOX, ARCH, OPEN), (SOURCE,), receivers)
    shares = []
    found = solve(line, SOURCE, np.array([320.0, 5, 900, 320]), shares.append)
    for row, receiver in zip(found.rss_dbm, receivers, strict=True):
        expected = rss(line.sections, [5, 320, 900], receiver=receiver)
        assert row == pytest.approx(expected[[1, 0, 2, 1]])
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert solve(line, SOURCE, np.array([])).rss_dbm.shape == (2, 0)


def test_orders_that_agree_by_chance_far_away_stay_doubtful():
    corners = ((-3.7, 0), (3.7, 0), (3.7, 5), (-3.7, 5))
    position_m, source = np.arange(3001.0), AccessPoint("ap", 1500, 0, 2.5)
    found = solved(
        [Section(3000, "outline", outline=corners)], position_m, source, Receiver(0, 2.5)
    )
    assert found.doubtful[0, np.abs(position_m - 1500) > 300].all()
