"""Clouds generated from known sections give those sections back."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from overlay_plan.cli import main
from overlay_plan.errors import PlanError
from overlay_plan.line import polygons
from overlay_plan.line.cloud import cut_cloud, load_cloud
from overlay_plan.line.file import load_line
from overlay_plan.line.model import Material, Section
from tests.plan.line.scans import scan

BOX = Section(60, "rectangle", 4.4, 4.0)
ARCH = Section(60, "arch", 4.4, 4.6, 2.6)
BEND = replace(ARCH, radius_m=200)
WIDE = Section(60, "arch", 7.4, 5.6, 2.6)
OPEN = Section(60, "open")
NATIONAL_GRID = np.array([530_000, 5_182_000, 40])
REST_OF_A_LINE = """
[[access_point]]
name = "a"
position_m = 100
height_m = 3
[[receiver]]
height_m = 3
"""


def assert_like(found, truth, joints_m=3.0):
    assert [section.shape for section in found] == [section.shape for section in truth]
    for got, wanted in zip(found, truth, strict=True):
        assert got.length_m == pytest.approx(wanted.length_m, abs=joints_m)
        assert got.width_m == pytest.approx(wanted.width_m, abs=0.05)
        assert got.height_m == pytest.approx(wanted.height_m, abs=0.05)
        assert got.wall_height_m == pytest.approx(wanted.wall_height_m, abs=0.1)
        assert (got.radius_m or 0) == pytest.approx(wanted.radius_m or 0, rel=0.05)


def kept_for(cut, rule):
    return [at_m for at_m, reason in cut.kept if reason == rule]


def test_every_kind_of_section_comes_back_from_a_sloping_scan_on_a_national_grid():
    truth = [BOX, replace(BOX, radius_m=-250), WIDE, OPEN, BEND, ARCH]
    cut = cut_cloud(scan(truth, grade=0.03) + NATIONAL_GRID)
    assert_like(cut.sections, truth, joints_m=5)
    assert cut.notes == ()
    assert cut.centres[0] == pytest.approx(NATIONAL_GRID, abs=1.5, rel=0)
    assert np.nanmax(cut.misfit_m) < 0.03


@pytest.mark.parametrize(
    "how",
    [{"rings_m": 0.5}, {"per_m": 20}, {"noise_m": 0.08}, {"noise_m": 0}, {"bearing_deg": 0}],
    ids=str,
)
def test_the_manner_of_scanning_does_not_matter(how):
    assert_like(cut_cloud(scan([BOX, BEND], **how)).sections, [BOX, BEND], joints_m=5)


def test_strays_and_lost_pulses_are_left_out_and_counted():
    points = scan([BOX, BEND]) + NATIONAL_GRID
    dust = np.random.default_rng(1).uniform(points.min(axis=0), points.max(axis=0), (300, 3))
    cut = cut_cloud(np.vstack([points, dust, np.zeros((500, 3))]))
    assert_like(cut.sections, [BOX, BEND])
    assert "of 12,800 points lie away" in cut.notes[0]


def test_from_the_other_end_a_right_hand_bend_is_a_left_hand_one():
    cut = cut_cloud(scan([BOX, BEND]), reverse=True)
    assert_like(cut.sections, [replace(BEND, radius_m=-200), BOX])


def test_a_spiral_that_passes_over_itself_is_followed():
    sections = cut_cloud(scan([replace(BOX, length_m=700, radius_m=100)], grade=0.03)).sections
    assert sum(s.length_m for s in sections) == pytest.approx(700, abs=2)
    turn = sum(s.length_m / s.radius_m for s in sections if s.radius_m)
    assert abs(turn) == pytest.approx(7, rel=0.03)


@pytest.mark.parametrize("turn_deg", [2, 5])
def test_a_slice_is_kept_for_every_turn_of_the_direction(turn_deg):
    cut = cut_cloud(scan([replace(BOX, length_m=300, radius_m=500)]), turn_deg=turn_deg)
    # The first slice past the angle is kept, and slices are 2 m thick.
    apart_m = np.diff(kept_for(cut, "direction")).mean()
    assert apart_m == pytest.approx(500 * np.radians(turn_deg) + 1, abs=1.2)
    assert [section.radius_m for section in cut.sections] == pytest.approx([500], rel=0.02)


def test_a_bend_of_under_two_degrees_is_straight():
    cut = cut_cloud(scan([replace(BOX, length_m=100, radius_m=4000)]))
    assert cut.kept == ((0, "start"),)
    assert cut.sections[0].radius_m is None


@pytest.mark.parametrize(("growth", "cuts_m"), [(1.07, []), (1.14, [60])])
def test_a_slice_is_kept_for_ten_percent_of_area(growth, cuts_m):
    cut = cut_cloud(scan([BOX, replace(BOX, width_m=4.4 * growth)]))
    assert kept_for(cut, "area") == pytest.approx(cuts_m, abs=4)
    assert len(cut.sections) == 1 + len(cuts_m)


def test_a_slice_is_kept_for_a_change_of_type_at_the_same_area():
    box = replace(BOX, height_m=polygons.area_m2(ARCH.polygon()) / 4.4)
    assert kept_for(cut_cloud(scan([box, ARCH])), "type") == pytest.approx([60], abs=2.5)


def test_a_widening_to_one_side_is_no_curve_and_is_reported():
    lopsided = Section(60, "outline", outline=((-2.2, 0), (5.2, 0), (5.2, 5), (-2.2, 5)))
    cut = cut_cloud(scan([BOX, lopsided]))
    assert_like(cut.sections, [BOX, Section(60, "rectangle", 7.4, 5)])
    assert "moves 1.5 m to one side" in cut.notes[0]


def test_another_shape_becomes_an_outline_the_right_way_round():
    truth = ((-2.5, 0), (2.5, 0), (2.5, 5), (-2.5, 3.2))
    (section,) = cut_cloud(scan([Section(80, "outline", outline=truth)])).sections
    assert section.shape == "outline"
    assert polygons.distance_m(np.array(truth), section.polygon()).max() < 0.08
    assert polygons.area_m2(section.polygon()) == pytest.approx(20.5, rel=0.03)


def test_two_bores_side_by_side_are_flagged():
    points = scan([BOX])
    assert "bore" in " ".join(cut_cloud(np.vstack([points, points + np.array([0, 7, 0])])).notes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p * 1000, "Check the unit"),
        (lambda p: p * [1e-5, 1e-5, 1], "not degrees"),
        (lambda p: p[:, ::-1], "stand on end"),
        (lambda p: p[:30], "too few points"),
        (lambda p: p[:0], "too few points"),
        (lambda p: p[abs(p[:, 0] - 60) > 10], "falls into 2 pieces"),
        (lambda p: scan([replace(BOX, length_m=628, radius_m=100)]), "closes in a ring"),
    ],
)
def test_what_is_no_tunnel_is_refused(spoil, message):
    with pytest.raises(PlanError, match=f"^scan.xyz: .*{message}"):
        cut_cloud(spoil(scan([BOX, BEND])), source="scan.xyz")


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 -3.25\n4 5 6",
        "  1.5\t\t2\t-3.25 \r\n\r\n4\t\t5\t6\r\n",
        "1.5, 2, -3.25\n4, 5, 6\n,,\n",
        "1,5 2 -3,25\n4 5 6\n",
        "1.500,2.000,-3.250\n4.000,5.000,6.000\n",
        "1.5 2 -3.25\t100\t200\t255\n4 5 6\t100\t200\t255\n",
        "Scan 7, north bore\nx;y;z\n1,5;2;-3,25\n4;5;6\n;;\n",
        '"X","Y","Z"\n"1,5","2","-3,25"\n"4","5","6"\n',
        "//X Y Z R G B\n1.5 2 -3.25 9 9 9\n# moved the tripod\nnan nan nan 0 0 0\n4 5 6 9 9 9\n",
        "#X Y Z\n1.5 2 -3.25\n#7 8 9\n########\n## 7 8 9\n#NOTE moved\n4 5 6\n",
        "2\n1.5e0 2 -3.25 -1200\n4 5 6 -900\n",
        "Point,Northing (m),Easting (m),Elevation (m),Code\n1,2,1.5,-3.25,wall\n2,5,4,6,roof\n",
        "id X [m] Y [m] Z [m]\np1 1.5 2 -3.25\np2 4 5 6\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_read_the_same_however_they_were_saved(tmp_path, text, encoding):
    (tmp_path / "a.xyz").write_bytes(text.encode(encoding))
    assert load_cloud(tmp_path / "a.xyz").tolist() == [[1.5, 2, -3.25], [4, 5, 6]]


@pytest.mark.parametrize(
    "row",
    [
        '"5,182,000.25","1,200.5",40',
        "5,182,000.25 1,200.5 40",
        "5.182.000,25;1.200,5;40",
        "5 182 000,25\t1\xa0200,5\t40",
    ],
)
def test_thousands_may_be_set_apart(tmp_path, row):
    (tmp_path / "a.xyz").write_text(row, encoding="utf-8")
    assert load_cloud(tmp_path / "a.xyz").tolist() == [[5_182_000.25, 1200.5, 40]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x y z\n1 2 3\n\n4 5 six\n7 8 9\n", 'line 4 is "4 5 six"'),
        ("x,y,z\nn/a,2,3\n4,5,6\n", 'line 2 is "n/a,2,3"'),
        ("1,2,3\n#REF!,5,6\n", 'line 2 is "#REF!,5,6"'),
        ("x;y;z\n#N/A;2;3\n4;5;6\n", 'line 2 is "#N/A;2;3"'),
        ("1;2;3\n#NV;#NV;#NV\n", 'line 2 is "#NV;#NV;#NV"'),
        ("1\t2\t3\n#DIV/0!\t5\t6\n", 'line 2 is "#DIV/0!'),
        ("1 2 3\n#¡VALOR! 5 6\n", "line 2 is"),
        ("1,2,3\n########,5,6\n", 'line 2 is "########,5,6"'),
        ("1 2 3\n4 5", 'line 2 is "4 5"'),
        ("1 2\n3 4\n", "no point in its first"),
        ("", "no point in its first"),
        ("LASF\0\0\0\1\2", "not a text file"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "a.xyz").write_text(text, encoding="utf-8")
    with pytest.raises(PlanError, match=f"a.xyz: {message}"):
        load_cloud(tmp_path / "a.xyz")


@pytest.mark.parametrize("up", ["x", "y"])
def test_another_upward_axis_and_unit_do_not_mirror_the_line(tmp_path, up):
    x, y, z = scan([BEND], bearing_deg=60).T / 0.3048
    np.savetxt(tmp_path / "a.xyz", np.column_stack({"y": [y, z, x], "x": [z, x, y]}[up]), "%.3f")
    assert_like(cut_cloud(load_cloud(tmp_path / "a.xyz", up=up, unit="ft")).sections, [BEND])


def test_the_command_writes_the_sections_that_a_line_gets_from_the_cloud_itself(tmp_path):
    lean_to = Section(40, "outline", outline=((-2.5, 0), (2.5, 0), (2.5, 5), (-2.5, 3.6)))
    np.savetxt(tmp_path / "scan.xyz", scan([BOX, BEND, lean_to, OPEN]), "%.3f")
    arguments = ["sections", str(tmp_path / "scan.xyz"), "--out", str(tmp_path)]
    printed = CliRunner().invoke(main, arguments).stdout
    result = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)
    tables = (tmp_path / "sections.toml").read_text()
    (tmp_path / "pasted.toml").write_text(f"version = 1\n{tables}{REST_OF_A_LINE}")
    (tmp_path / "direct.toml").write_text(
        "version = 1\n[material.iron]\npermittivity = 2\nconductivity_s_per_m = 1e6\n"
        f'[[section]]\ncloud = "scan.xyz"\nwalls = "iron"\n{REST_OF_A_LINE}'
    )

    pasted = load_line(tmp_path / "pasted.toml").sections
    in_iron = tuple(replace(section, walls=Material(2, 1e6)) for section in pasted)
    assert load_line(tmp_path / "direct.toml").sections == in_iron
    assert [row["shape"] for row in result["sections"]] == ["rectangle", "arch", "outline", "open"]
    assert tables in printed
    assert (tmp_path / "sections.png").stat().st_size > 10_000
