"""From a solver's field to what a train hears, and `overlay-plan predict`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from overlay_plan.cli import main
from overlay_plan.errors import PlanError
from overlay_plan.line.file import EXAMPLE
from overlay_plan.line.model import AccessPoint, Antenna, Line, Receiver, Section
from overlay_plan.propagation import prediction
from overlay_plan.propagation.pathloss import PRESETS
from overlay_plan.propagation.prediction import predict
from overlay_plan.propagation.signals import Solution
from overlay_plan.survey.readings import load_signal

WEST, EAST = AccessPoint("west", 0, 1, 3), AccessPoint("east", 200, 1, 3)
LINE = Line(
    "line.toml",
    (Section(200, "rectangle", 4.4, 4),),
    (WEST, EAST),
    (Receiver(-0.6, 3, loss_db=2), Receiver(0.6, 3, loss_db=5)),
)
TEXT = """version = 1
section = [{ length_m = 300, shape = "rectangle", width_m = 4.4, height_m = 4 }]
access_point = [{ name = "=a $1$", position_m = 0, height_m = 2, eirp_dbm = -5 }]
receiver = [{ height_m = 3 }]
"""


@pytest.fixture
def solving(monkeypatch):
    """Puts a known field, a function of position, in the place of the solvers."""

    def install(field, doubts=lambda at_m: at_m < 0, notes=lambda access_point: ()):
        def solve(line, access_point, position_m, progress):
            progress(0.5)
            rss_dbm = np.array([row + 0 * position_m for row in field(position_m)])
            return Solution(rss_dbm, doubts(position_m), notes(access_point))

        monkeypatch.setattr(prediction, "solver", lambda name: solve)

    return install


def run(tmp_path, *arguments):
    return CliRunner().invoke(main, ["predict", *map(str, arguments), "--out", str(tmp_path)])


def test_the_best_receiver_counts_after_its_loss(solving):
    solving(lambda at_m: [-60, np.where(at_m < 100, -58, -50)])
    signal = predict(LINE, "rays")
    assert signal.names == ("west", "east")
    assert signal.position_m.tolist() == list(range(201))
    assert signal.rss_dbm[0, [50, 150]] == pytest.approx([-62, -55])


@pytest.mark.parametrize("step_m", [1, 10])
def test_power_is_averaged_over_forty_wavelengths_at_any_step(solving, step_m):
    solving(lambda at_m: [np.where(at_m == 100, -48, -np.inf), -np.inf])
    at = 100 // step_m
    assert predict(LINE, "rays", step_m=step_m, averaged=False).rss_dbm[0, at] == -50
    averaged_dbm = predict(LINE, "rays", step_m=step_m).rss_dbm[0]
    assert averaged_dbm[at] == pytest.approx(-50 - 10 * np.log10(5))  # 5 samples in 4.9 m
    assert averaged_dbm[at + 3] == -np.inf


def test_no_number_stays_none_and_a_doubt_reaches_every_mean_that_holds_it(solving):
    solving(
        lambda at_m: [np.where(at_m < 10, np.nan, -60), np.where(at_m < 12, np.nan, -60)],
        doubts=lambda at_m: at_m == 100,
    )
    signal = predict(LINE, "vpe")
    assert np.flatnonzero(np.isnan(signal.rss_dbm[0])).tolist() == list(range(10))
    assert np.flatnonzero(signal.doubtful[0]).tolist() == [10, 11, 12, 13, 98, 99, 100, 101, 102]


def test_a_note_is_told_once_and_names_those_it_concerns(solving):
    solving(lambda at_m: [-60, -60], notes=lambda a: ("All.", "One.")[: 1 + (a is EAST)])
    shares = []
    assert predict(LINE, "vpe", progress=shares.append).notes == ("All.", "east: One.")
    assert shares == [0.25, 0.5, 0.75, 1]


def test_a_preset_is_a_link_budget_with_shadowing_of_its_own_spread():
    yagi = replace(WEST, position_m=40_000, antenna=Antenna("beam", 14, "up"))
    line = replace(
        LINE,
        sections=(Section(80_000, "open"),),
        access_points=(yagi,),
        receivers=(Receiver(1, 3, Antenna("beam", 9), loss_db=4),),
    )
    signal = predict(line, "curved-2400", step_m=10)
    ahead_m = signal.position_m - 40_000
    # Free space loses 40.2 dB in the first metre.
    left_db = signal.rss_dbm[0] - (20 + 9 - 4 - 40.2 - 18.1 * np.log10(np.maximum(abs(ahead_m), 1)))
    assert left_db[ahead_m > 0].mean() == pytest.approx(0, abs=0.4)
    assert left_db[ahead_m < 0].mean() == pytest.approx(-20, abs=0.4)
    assert left_db[ahead_m > 0].std() == pytest.approx(3.61, rel=0.07)


def test_shadowing_follows_the_seed_and_not_the_other_access_points():
    both = predict(LINE, "mixed-2400", seed=3).rss_dbm
    alone = predict(replace(LINE, access_points=(EAST,)), "mixed-2400", seed=3).rss_dbm
    assert np.array_equal(both[1], alone[0])
    assert not np.allclose(both, predict(LINE, "mixed-2400", seed=4).rss_dbm)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_from_another_band_says_so(name):
    signal = predict(LINE, name)
    assert np.isfinite(signal.rss_dbm).all()
    assert ("far from" in " ".join(signal.notes)) == (not 2000 < PRESETS[name].measured_mhz < 2900)


@pytest.mark.parametrize(
    ("model", "step_m", "message"),
    [
        ("ray", 1, 'Did you mean "rays"'),
        ("rays", 0, "does not fit"),
        ("rays", np.nan, "does not fit"),
        ("rays", 201, "up to 200 m"),
        ("rays", 1e-6, "over the limit"),
    ],
)
def test_what_cannot_be_predicted_is_refused_at_once(model, step_m, message):
    with pytest.raises(PlanError, match=message):
        predict(LINE, model, step_m=step_m)


def test_the_table_the_json_and_the_saved_signal_agree(tmp_path):
    (tmp_path / "line.toml").write_text(TEXT)
    result = json.loads(run(tmp_path, tmp_path / "line.toml", "--model", "vpe", "--json").stdout)
    table = run(tmp_path, tmp_path / "line.toml", "--model", "vpe")
    saved = load_signal(tmp_path / "signal-vpe.csv")

    (row,) = result["access_points"]
    assert saved.names == (row["name"],) == ("=a $1$",)
    assert saved.position_m.tolist() == result["position_m"]
    assert np.allclose(saved.rss_dbm[0], np.array(row["rss_dbm"], float), 0, 0.01, equal_nan=True)
    assert saved.doubtful[0].tolist() == row["doubtful"]
    assert np.isnan(saved.rss_dbm[0]).tolist() == row["unknown"]
    # The parabolic equation is not valid beside the antenna.
    assert row["unknown"][0]
    assert row["unknown_m"] == sum(row["unknown"]) - 0.5
    assert row["above_threshold_m"] == pytest.approx((saved.rss_dbm >= -70).sum(), abs=1)
    assert 0 < row["above_threshold_m"] < row["heard_m"]
    assert table.stdout.split()[-2] == f"{row['unknown_m']:.0f}"
    assert result["notes"][0] in table.stderr
    assert (tmp_path / "signal-vpe.png").stat().st_size > 10_000


def test_the_example_is_predicted_by_a_preset(tmp_path):
    result = run(tmp_path, EXAMPLE, "--model", "mixed-2400", "--step-m", 10)
    assert result.stdout.count("| AP-") == 10
    assert load_signal(tmp_path / "signal-mixed-2400.csv").rss_dbm.shape == (10, 351)


def test_a_bad_line_ends_with_status_2(tmp_path):
    (tmp_path / "line.toml").write_text(TEXT.replace("4.4", "44"))
    result = run(tmp_path, tmp_path / "line.toml")
    assert result.exit_code == 2
    assert "line.toml: width_m in [[section]] number 1 is 44" in result.stderr
