"""A line's file: what it means, and what a mistake in it is told."""

import pytest
from click.testing import CliRunner

from overlay_plan.cli import main
from overlay_plan.errors import PlanError
from overlay_plan.line.file import EXAMPLE, load_line
from overlay_plan.line.model import (
    CONCRETE,
    AccessPoint,
    Antenna,
    Line,
    Material,
    Receiver,
    Section,
)

BOX = 'shape = "rectangle"\nwidth_m = 7.4\nheight_m = 5'
TEXT = f"""version = 1
frequency_mhz = 5800
polarisation = "Horizontal"
threshold_dbm = -72
sensitivity_dbm = -90
[material.brick]
permittivity = 4
conductivity_s_per_m = 0.02
[antenna.yagi]
gain_dbi = 14
beamwidth_deg = 30
front_to_back_db = 18
[[section]]
length_m = 100
{BOX}
[[section]]
length_m = 200
shape = "arch"
width_m = 4.4
height_m = 4.6
wall_height_m = 2.6
radius_m = -300
walls = "brick"
[[section]]
length_m = 50
shape = "open"
floor = "brick"
[[access_point]]
name = "Süd"
position_m = 20
offset_m = 3
height_m = 4.5
eirp_dbm = 17
antenna = "yagi"
facing = "up"
[[receiver]]
offset_m = -0.6
height_m = 3.6
antenna = "dipole"
loss_db = 2
"""


@pytest.fixture
def load(tmp_path):
    def load(old="", new="", encoding="utf-8"):
        assert old in TEXT
        (tmp_path / "line.toml").write_bytes(TEXT.replace(old, new).encode(encoding))
        return load_line(tmp_path / "line.toml")

    return load


def outline(corners):
    return f'shape = "outline"\noutline = {corners}'


def test_every_key_reaches_the_line(load, tmp_path):
    brick = Material(4, 0.02)
    assert load() == Line(
        str(tmp_path / "line.toml"),
        (
            Section(100, "rectangle", 7.4, 5),
            Section(200, "arch", 4.4, 4.6, 2.6, -300, brick, CONCRETE),
            Section(50, "open", floor=brick),
        ),
        (AccessPoint("Süd", 20, 3, 4.5, 17, Antenna("beam", 14, "up", 30, 18)),),
        (Receiver(-0.6, 3.6, Antenna("dipole"), 2),),
        5800,
        "horizontal",
        -72,
        -90,
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_the_same(load, encoding):
    assert load("\n", "\r\n", encoding) == load()


def test_an_outline_may_run_clockwise_and_repeat_its_first_corner(load):
    section = load(BOX, outline([[-4, 0], [0, 9], [4, 6], [4, 0], [-4, 0]])).sections[0]
    assert section.outline == ((4, 0), (4, 6), (0, 9), (-4, 0))
    assert (section.width_m, section.height_m) == (8, 9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1\n", "", "version is missing"),
        ("version = 1", "version = 2\nnew_key = 1", "version is 2, .* upgrade"),
        ("version = 1", "version = true", "version is true"),
        (
            "width_m = 4.4",
            "width = 4.4",
            r'unknown key "width" in \[\[section\]\] number 2. Did you mean "width_m"',
        ),
        ("[[receiver]]", "[[receivers]]", 'Did you mean "receiver"'),
        ("[[receiver]]", "[receiver]", "in double brackets"),
        ("[material.brick]", "[material]", r"\[material.brick\]"),
        ("width_m = 4.4", "width_m = 4,4", "line 21.* `width_m = 4,4`.* decimal point"),
        ("width_m = 4.4", 'width_m = "4.4 m"', "a number from 1 to 30, with no quotes"),
        ("width_m = 4.4", "width_m = nan", "width_m in .* number 2 is NaN"),
        ("length_m = 50", "length_m = inf", "length_m in .* number 3 is Infinity"),
        ("length_m = 50", "length_m = " + "9" * 400, "length_m in .* number 3 is 999"),
        ("length_m = 50", "length_m = 99999", "Plan it in parts"),
        ("5800", "5.8", "from 100 to 10000"),
        ('"arch"', '"arched"', 'Did you mean "arch". Choose from "rectangle", "arch"'),
        ("wall_height_m = 2.6\n", "", "number 2: wall_height_m is missing"),
        ("wall_height_m = 2.6", "wall_height_m = 4.6", "no room for an arch"),
        ('"open"', '"open"\nwidth_m = 9', 'shape "open" has no width_m'),
        ("-300", "0", "Leave it out for a straight section"),
        ('walls = "brick"', 'walls = "brik"', 'no material "brik". Did you mean "brick"'),
        ('antenna = "yagi"', 'antenna = "dish"', r'"Süd": there is no antenna "dish"'),
        ('antenna = "yagi"', 'antenna = "dipole"', "cannot face one way"),
        ("position_m = 20", "position_m = 351", "sections end at 350 m"),
        ("position_m = 20", "position_m = 150", r'"Süd": .* not inside \[\[section\]\] number 2'),
        ("position_m = 20", "position_m = 100", r"not inside \[\[section\]\] number 2"),
        ("offset_m = 3", "offset_m = 3.7", r"not inside \[\[section\]\] number 1"),
        ("offset_m = -0.6", "offset_m = -2", r"receiver\]\] number 1: .* number 2 \(arch"),
        ("height_m = 3.6", "height_m = 0", "clear of the walls, roof and floor"),
        (
            "[[rec",
            '[[access_point]]\nname = "Süd "\nposition_m = 9\nheight_m = 3\n[[rec',
            "its own",
        ),
        ("-72", "-95", "Raise it to at least -90"),
        (BOX, outline([[-4, 0], [4, 6], [4, 0], [-4, 7]]), "crosses itself"),
        (BOX, outline([[-4, 1], [4, 1], [0, 9]]), "no corner at height 0"),
        (BOX, outline([[0, 0], [0, 0], [0, 0]]), "encloses 0 m2"),
        (BOX, outline([1, 2, 3]), r"corners of \[offset_m, height_m\]"),
        (BOX, 'cloud = "a.xyz"', r'unknown key "length_m" in .* number 1 \(a cloud\)'),
        (f"length_m = 100\n{BOX}", 'cloud = "a.xyz"', "number 1: .*a.xyz: no such file"),
        (f"length_m = 100\n{BOX}", r'cloud = "a\u0000"', "number 1: cloud is"),
    ],
)
def test_a_mistake_is_told_with_the_file_the_place_and_a_fix(load, old, new, message):
    with pytest.raises(PlanError, match=f"line.toml: .*{message}"):
        load(old, new)


def test_an_access_point_may_stand_at_the_very_end(load):
    assert load("position_m = 20", "position_m = 350").access_points[0].position_m == 350


def test_the_example_has_the_papers_cross_section_at_each_access_point():
    line = load_line(EXAMPLE)
    found = [
        next(s for s, end_m in zip(line.sections, line.ends_m, strict=True) if end_m > a.position_m)
        for a in line.access_points
    ]
    assert line.length_m == 3500
    assert "".join(section.shape[0] for section in found) == "raaaaaarar"
    assert [s.width_m for s in found] == [4.4, 7.4, 4.4, 4.4, 7.4, 4.4, 4.4, 7.4, 4.4, 7.4]


def test_the_example_is_written_but_never_over_a_file(tmp_path):
    file = tmp_path / "new" / "line.toml"
    assert CliRunner().invoke(main, ["example", str(file)]).exit_code == 0
    assert load_line(file).sections == load_line(EXAMPLE).sections
    file.write_text("mine")
    again = CliRunner().invoke(main, ["example", str(file)])
    assert (again.exit_code, file.read_text()) == (2, "mine")
    assert "Give another name" in again.stderr
