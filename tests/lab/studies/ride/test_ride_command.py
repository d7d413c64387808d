"""`overlay-lab ride`, as a user calls it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from overlay_lab import cli
from overlay_lab.studies.ride.predicting import predict_shared
from overlay_plan.handoff.policy import policy_table
from overlay_plan.line.file import load_line
from overlay_plan.propagation.prediction import predict

QUICK = "--speed-kmh 72 --interval-ms 100 --parallel 1"
LINE = """
version = 1
threshold_dbm = -61
sensitivity_dbm = -79
[[section]]
length_m = 100
shape = "rectangle"
width_m = 4.4
height_m = 4
[[access_point]]
name = "only"
position_m = 50
offset_m = 0
height_m = 3
[[receiver]]
offset_m = 0
height_m = 2
"""


@pytest.fixture
def ride(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{x};{-40 - x / 4};{-40 - abs(x - 200) / 4}" for x in range(0, 261, 2))
    survey = "\r\n".join(["position (m);West;$East", *rows]).replace(".", ",")
    (tmp_path / "survey.csv").write_text(survey, encoding="utf-8-sig")
    (tmp_path / "line.toml").write_text(LINE)
    return lambda arguments: CliRunner().invoke(cli.main, f"ride {QUICK} {arguments}".split())


def test_a_survey_gives_tables_and_a_plot(ride, tmp_path):
    result = ride("survey.csv --scheme break-before-make")
    assert result.exit_code == 0, result.output
    rows = [line.replace("|", " ").split() for line in result.stdout.splitlines() if "| " in line]
    assert rows[2][:3] == ["break-before-make", "2", "2"]
    east = next(row for row in rows if row[0] == "$East")
    # West is lost at 176 m. Going down, the train starts where nothing is heard.
    assert 176 + 25 <= float(east[3]) <= 176 + 45 and east[4] == "260"
    assert (tmp_path / "results/ride.png").read_bytes().startswith(b"\x89PNG")


def test_what_a_survey_leaves_open_is_told(ride, tmp_path):
    (tmp_path / "thin.csv").write_text("position (m),A (dBm)\n0,-50\n30,\n60,-55\n100,-80\n120,\n")
    notes = json.loads(ride("thin.csv --scheme standby --dead none --json").stdout)["notes"]
    for fact in (
        "20.0% of the signal was unknown, and is interp",
        "20.0% of the signal is unk",
        "40 m",
    ):
        assert any(fact in note for note in notes)


def test_the_given_policy_is_the_one_that_runs(ride, tmp_path):
    table = policy_table()
    table["actions"] = {held: [["B"] * 4] * 4 for held in table["actions"]}
    (tmp_path / "both.json").write_text(json.dumps(table))
    arguments = "survey.csv --scheme policy --dead none --json"
    usual, both = (
        json.loads(ride(arguments + more).stdout) for more in ("", " --policy both.json")
    )
    assert usual["schemes"][0]["two_paths_share"] < 0.2
    assert both["schemes"][0]["two_paths_share"] == 1


def test_a_line_brings_its_own_levels_and_processes_change_nothing(ride):
    arguments = "line.toml --model rays --scheme standby --dead both --runs 2"
    alone, shared = (ride(f"{arguments} --json --parallel {n}").stdout for n in (1, 2))
    assert alone == shared
    result = json.loads(alone)
    assert (result["version"], result["conditions"]["sensitivity_dbm"]) == (1, -79)
    halted = [(each["trip"]["dead"], bool(each["halts"])) for each in result["rides"]]
    assert halted == [(None, False)] * 4 + [("only", True)] * 8


def test_a_prediction_shared_among_processes_is_the_same(tmp_path):
    (tmp_path / "line.toml").write_text(LINE)
    line = load_line(tmp_path / "line.toml")
    (first,) = line.access_points
    line = replace(line, access_points=(first, replace(first, name="next", position_m=90)))
    shares = []
    shared, alone = predict_shared(line, "vpe", 0, 2, shares.append), predict(line, "vpe")
    assert (shared.names, shares) == (alone.names, [0.5, 1])
    np.testing.assert_allclose(shared.rss_dbm, alone.rss_dbm)
    np.testing.assert_array_equal(shared.doubtful, alone.doubtful)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.toml", "missing.toml: no such file"),
        ("line.toml --unit ft", "do not apply to a line"),
        ("survey.csv --model rays", "--model is for a line"),
        ("survey.csv --policy survey.csv", "survey.csv: not a policy table"),
        ("survey.csv --policy x.json --scheme standby", "Add --scheme policy"),
        ("survey.csv --threshold-dbm -90", "below the sensitivity"),
        ("survey.csv --noise-dbm -60", "below the noise"),
        ("survey.csv --speed-kmh nan", "not a number"),
        ("survey.csv --out survey.csv/x", "cannot write to"),
        ("--speed-kmh 1", "the limit is 3,600 s"),
        ("--runs 100", "the limit is 10,000"),
    ],
)
def test_bad_input_is_named(ride, arguments, cause):
    result = ride(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
