"""`overlay-plan handoff`, as a user runs it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from overlay_plan.cli import main
from overlay_plan.line.file import EXAMPLE, load_line
from overlay_plan.propagation.prediction import predict
from overlay_plan.survey.readings import save_signal

SURVEY = """Night run
Position (m);west;middle;east
0;-40,5;-65;
100;-60;-50;
200;-75;-72;-80
300;;-80;-60
400;;;-45
"""
MODELS = ["curved-2400", "mixed-2400"]


@pytest.fixture
def run(tmp_path):
    def invoke(*arguments, status=0):
        result = CliRunner().invoke(main, ["handoff", *map(str, arguments), "--out", str(tmp_path)])
        assert result.exit_code == status, (result.output, result.exception)
        return json.loads(result.stdout) if "--json" in arguments else result.output

    return invoke


@pytest.fixture
def survey(tmp_path):
    (path := tmp_path / "survey.csv").write_text(SURVEY, encoding="utf-16")
    return path


def spans(stretches):
    return [(part["start_m"], part["end_m"]) for part in stretches]


def test_a_survey_from_a_spreadsheet(run, survey, tmp_path):
    result = run(survey, "--json", "--suggest")
    (found,) = result["maps"]
    assert (result["version"], result["threshold_dbm"], result["sensitivity_dbm"]) == (1, -70, -84)
    taken = {
        way: [(each["position_m"], each["new"]) for each in found[way]["handoffs"]]
        for way in ("up", "down")
    }
    assert taken == {"up": [(200, "middle"), (300, "east")], "down": [(200, "middle")]}
    assert spans(found["holes"]["under_threshold"]) == [(150, 250)]
    assert found["critical"] == ["east"]
    assert spans(found["failures"]["east"]["under_threshold"]) == [(250, 400)]
    assert found["suggestion"]["names"] == ["west", "middle", "east"]
    assert spans(found["suggestion"]["short"]) == [(150, 400)]
    assert (tmp_path / "handoff.png").read_bytes().startswith(b"\x89PNG")


def test_the_tables_give_handoffs_failures_and_the_suggestion(run, survey):
    text = " ".join(run(survey, "--suggest").split())
    assert "| survey.csv | 2 | 1 | 100 | 0 | 0 | 0 | - | east |" in text
    assert "| west | start | | middle | 200 | | east | 300 |" in text
    assert "| east fails: new hole | 150 | 250 to 400 |" in text
    assert "3 of 3 candidates give double coverage at -70 dBm, as far as any can (proved" in text
    assert "* rests on doubtful signal" in text
    assert "--spacing-m" not in text  # a survey has no new sites


def test_too_few_candidates_for_a_line_name_the_flag_that_adds_more(run):
    arguments = EXAMPLE, "--model", MODELS[0], "--step-m=50", "--suggest"
    assert "A smaller --spacing-m" in run(*arguments, "--spacing-m=1000", "--margin-db=20")
    assert "--spacing-m" not in run(*arguments, "--threshold-dbm=-80")


@pytest.mark.parametrize(
    ("empty", "holes", "unknown"), [("judge", 1, 1), ("not-heard", 2, 0), ("unknown", 0, 2)]
)
def test_the_user_can_say_what_empty_cells_mean(run, survey, empty, holes, unknown):
    survey.write_text(
        "position_m,a,b\n0,-50,-90\n1,,-90\n2,-50,-90\n3,-80,-90\n4,,-90\n5,-80,-60\n"
    )
    found = run(survey, "--json", "--empty", empty)["maps"][0]["holes"]
    dark = [at for at in (1, 4) if any(a < at < b for a, b in spans(found["under_threshold"]))]
    assert (len(dark), len(found["unknown"])) == (holes, unknown)


def test_a_saved_prediction_gives_the_map_of_its_model(run, tmp_path):
    save_signal(predict(load_line(EXAMPLE), MODELS[0], step_m=10), tmp_path / "saved.csv")
    models = [f"--model={model}" for model in MODELS]
    maps = run(EXAMPLE, tmp_path / "saved.csv", *models, "--step-m=10", "--json")["maps"]
    assert [each["source"] for each in maps] == [*MODELS, "saved.csv"]
    assert maps[0]["up"] == maps[2]["up"] != maps[1]["up"]


def test_a_predictions_empty_cells_stay_unknown(run, tmp_path):
    signal = predict(load_line(EXAMPLE), MODELS[0], step_m=500)
    signal.rss_dbm[:] = -90
    signal.rss_dbm[0, 1:] = np.nan
    save_signal(replace(signal, notes=("not valid",)), tmp_path / "saved.csv")
    (found,) = run(tmp_path / "saved.csv", "--json")["maps"]
    assert spans(found["holes"]["unknown"]) == [(250, 3500)]
    assert found["notes"] == ["not valid"]


def test_a_suggestion_for_a_line_is_for_the_threshold_asked_for(run):
    def suggestion(*arguments):
        result = run(
            EXAMPLE, "--model", MODELS[0], "--step-m=50", "--suggest", "--json", *arguments
        )
        return result["maps"][0]["suggestion"]

    easy, hard = suggestion("--threshold-dbm=-80"), suggestion()
    assert (easy["level_dbm"], hard["level_dbm"]) == (-80, -70)
    assert len(easy["access_points"]) < len(hard["access_points"])
    assert easy["lost"] == hard["lost"] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: no such file"),
        ([EXAMPLE, "--threshold-dbm=-90"], "at or above the sensitivity"),
        ([EXAMPLE, "--threshold-dbm=nan"], "not a number"),
        ([EXAMPLE, "--suggest", "--spacing-m=1"], "at least 7 m"),
    ],
)
def test_bad_input_is_refused_before_any_solving(run, arguments, message):
    assert message in run(*arguments, status=2)


def test_a_model_needs_a_line(run, survey):
    assert "Give a line" in run(survey, "--model=rays", status=2)
