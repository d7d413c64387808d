import csv
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlay_common.table.cells import METRES_PER_UNIT
from overlay_plan.errors import PlanError
from overlay_plan.survey import sheet as module
from overlay_plan.survey.sheet import parse_sheet, read_sheet, write_sheet

ROWS = "1.5,-40.5\n20,-60\n300,-75.25\n"
GERMAN = "1,5;-40,5\n20;-60\n300;-75,25\n"


def columns(text, **options):
    sheet = parse_sheet(text, "s.csv")
    return [sheet.numbers(column, **options).tolist() for column in sheet.columns]


@pytest.mark.parametrize(
    "text",
    [
        "d,rss\n" + ROWS,
        "d;rss\n" + GERMAN,
        "sep=;\nd;rss\n" + GERMAN,
        "d\trss\n" + GERMAN.replace(";", "\t"),
        "d   rss\n" + ROWS.replace(",", "  "),
        "| d | rss |\n|---|---|\n|1.5|-40.5|\n|20|-60|\n|300|-75.25|\n",
        'd,rss\n"1,5","-40,5"\n20,-60\n300,"-75,25"\n',
        "Survey, line 4, north\n\nd;rss\n" + GERMAN,
        "Survey;\n;\nd;rss\n;\n" + GERMAN + ";\n;\n",
        "Frequency,2440\nDate,2024-03-01\nd,rss\n" + ROWS,
        "2024\nd,rss\n" + ROWS,
        "# d,rss\n" + ROWS,
        ",d,rss,\n,1.5,-40.5,\n,20,-60,\n,300,-75.25,\n",
        "d,rss\n1.5,-40.5\nd,rss\n20,-60\n# pause\n300,-75.25\nAverage,-58.6\n",
        "d,rss\n" + ROWS.replace("-", "\u2212").replace("20", "\u00a020 "),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(text):
    assert parse_sheet(text, "s.csv").header == ["d", "rss"]
    assert columns(text) == [[1.5, 20, 300], [-40.5, -60, -75.25]]


@pytest.mark.parametrize("text", [ROWS, GERMAN, "Survey of line 4\n" + ROWS])
def test_without_a_header_no_row_is_lost(text):
    assert parse_sheet(text, "s.csv").header == ["", ""]
    assert columns(text) == [[1.5, 20, 300], [-40.5, -60, -75.25]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("snr\n12,5\n13\n9,25\n", [[12.5, 13, 9.25]]),
        ("snr\n12,5\n13,5\n14,25\n", [[12.5, 13.5, 14.25]]),
        ("t,snr\n12,5\n13,5\n", [[12, 13], [5, 5]]),
        ("1,25\n2,26\n3,24\n", [[1, 2, 3], [25, 26, 24]]),
        ("d;r\n950;-1,5\n1.000;-2\n1.050,5;-3\n", [[950, 1000, 1050.5], [-1.5, -2, -3]]),
        ('d,r\n950,-1\n"1,000",-2\n', [[950, 1000], [-1, -2]]),
        ("d,r\n12.589,-1\n100,-2\n", [[12.589, 100], [-1, -2]]),
        ("d;r\n12,345;-1\n12,400;-2\n", [[12.345, 12.4], [-1, -2]]),
        ("d;r\n1 250;-1\n1'300.5;-2E+01\n", [[1250, 1300.5], [-1, -20]]),
    ],
)
def test_commas_and_points_are_told_apart(text, expected):
    assert columns(text) == expected


def test_cells_carry_units_and_chainages():
    text = "d;r\n1,2 km;1\n100 ft;2\nK12+345,5;3\n12+50;4\n1m 40ch;5\n7;6\n"
    sheet = parse_sheet(text, "s.csv")
    found = sheet.numbers(sheet.column("d"), units=METRES_PER_UNIT, scale=10)
    assert found == pytest.approx([1200, 30.48, 12345.5, 381, 2414.016, 70])


def test_text_cells_and_line_numbers_are_kept():
    sheet = parse_sheet('Winter\ntrain;stop;time\n\nA1;"Bank; N";07:42\nA1;Oval;07:45\n', "t.csv")
    assert list(sheet.column("STOP").cells) == ["Bank; N", "Oval"]
    assert (sheet.column("3").name, sheet.lines) == ("time", [4, 5])


def test_a_row_of_units_joins_the_header():
    assert parse_sheet("d,rss\nft,[dBm]\n" + ROWS, "s.csv").header == ["d (ft)", "rss (dBm)"]
    assert parse_sheet("d,north\nft,-\n" + ROWS, "s.csv").header == ["d (ft)", "north"]


@pytest.mark.parametrize("first", ["n/a", "lost"])
def test_a_missing_first_reading_is_no_header(first):
    sheet = parse_sheet(f"snr\n{first}\n12\n13\n14\n", "s.csv")
    assert (sheet.header, sheet.lines) == (["snr"], [2, 3, 4, 5])


def test_what_is_left_out_is_noted():
    sheet = parse_sheet("#,d\n#1,5\n# pause\n#2,6\nTotal,11\n", "s.csv")
    assert (sheet.header, sheet.lines, len(sheet.notes)) == (["#", "d"], [2, 4], 2)


def test_empty_cells_are_unknown_and_words_have_values():
    found = columns("d,r\n1,\n2,n/a\n3,Lost\n4,-5\n5,-6\n6\n", words={"lost": -math.inf})
    np.testing.assert_equal(found[1], [np.nan, np.nan, -np.inf, -5, -6, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("d,r\n", "no rows"),
        ("d,r\n1,-40\n2,-4o5\n3,-50\n", "line 3, column 'r': '-4o5' is not a number"),
        ("d,r\n1o5,-40\n2,-45\n3,-50\n", "line 2, column 'd'"),
        ("d,r\n1,-40\n#DIV/0!,-45\n3,-50\n", "line 3, column 'd'"),
        ("t,snr\nsoon,20\n2,21\n3,22\n", "line 2, column 't'"),
        ("d,r\n1,-40\n2,1e999\n", "line 3, column 'r': '1e999' is too large"),
        ("d,r\n1,-40\n2,5 mW\n", "line 3.*unit"),
        ("d,r\n1,-40\n2,-45,5\n3,-50\n", "line 3 has 3 cells.*decimal commas"),
        ("d,r,\n1,-40,5\n2,-45,5\n", "line 2 has 3 cells.*decimal commas"),
        ("d;r\n950;-40\n1.000;-45\n", "line 3.*decimals or grouped thousands"),
        ('d,r,note\n1,-40,"odd\n2,-45,\n3,-50,\n', "line 2.*quotation marks"),
        ("d a b\n1 -40 -50\n2 -45\n3 -1 -2\n", "line 3 has 2 cells"),
        pytest.param("1," * 1001, "limit is 1,000", id="wide"),
        pytest.param("d\n" + "1" * 100_001, "line 2 is longer", id="long"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(text, message):
    with pytest.raises(PlanError, match=f"^s.csv: .*{message}"):
        columns(text)


def test_too_many_rows_and_workbooks_are_refused(monkeypatch):
    monkeypatch.setattr(module, "ROWS_MAX", 2)
    with pytest.raises(PlanError, match="limit of 2 rows"):
        parse_sheet(ROWS, "s.csv")
    with pytest.raises(PlanError, match="Save the sheet as CSV"):
        read_sheet("survey.xlsx")


def test_written_text_is_no_formula_and_reads_back(tmp_path):
    names = ["=1+1", "-x", "@a", "'quoted", "a,b"]
    write_sheet(tmp_path / "s.csv", names, [[-1.5, math.nan, None, 2, 3]])
    header, row = csv.reader((tmp_path / "s.csv").read_text().splitlines())
    assert header == ["'=1+1", "'-x", "'@a", "''quoted", "a,b"]
    assert row == ["-1.5", "", "", "2", "3"]
    assert read_sheet(tmp_path / "s.csv").header == names


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def rows():
        yield [1]
        raise OSError(28, "No space left on device")

    (tmp_path / "s.csv").write_text("old")
    with pytest.raises(PlanError, match="No space"):
        write_sheet(tmp_path / "s.csv", ["a"], rows())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


PIECES = [*',;\t\n\n\n"#|.- +', "1", "250", "-60", "rss", "ft", "sep=", "(m)", "07:42", "\u00b2"]


@settings(max_examples=200, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_a_whole_table_or_a_message(text):
    try:
        found = columns(text)
    except PlanError as error:
        assert str(error).startswith("s.csv: ")
    else:
        assert len(set(map(len, found))) == 1
