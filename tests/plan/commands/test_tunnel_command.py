"""`overlay-plan tunnel`, as its user sees it."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from overlay_plan.cli import main


@pytest.fixture
def tunnel(tmp_path):
    return lambda flags: CliRunner().invoke(main, ["tunnel", *flags.split(), "--out", tmp_path])


@pytest.mark.parametrize("method", ["rays", "vpe"])
def test_the_far_slope_is_that_of_waveguide_theory(tunnel, tmp_path, method):
    flags = "--width-m 4.4 --height-m 4 --length-m 5000 --frequency-mhz 2440"
    result = json.loads(tunnel(f"{flags} --method {method} --json").stdout)
    distance_m, rss_dbm = (np.array(result[key], float) for key in ("distance_m", "rss_dbm"))

    assert distance_m.shape == rss_dbm.shape == np.shape(result["doubtful"])
    assert np.isfinite(rss_dbm).all()
    assert distance_m.tolist() == list(range(int(distance_m[0]), 5001))
    assert ("left out" in " ".join(result["notes"])) == (distance_m[0] > 1) == (method == "vpe")
    far = distance_m >= 2000
    slope = -np.polyfit(distance_m[far] / 1000, rss_dbm[far], 1)[0]
    assert result["far_slope_db_per_km"] == pytest.approx(slope, abs=0.01)
    assert result["theory_db_per_km"] == pytest.approx(2.95, abs=0.01)
    assert slope == pytest.approx(2.95, rel=0.1)
    assert (tmp_path / f"tunnel-{method}.png").stat().st_size > 10_000


def test_a_metre_from_the_antenna_in_a_hall_is_free_space_at_20_dbm(tunnel):
    result = json.loads(
        tunnel("--width-m 30 --height-m 30 --length-m 3 --no-average --json").stdout
    )
    assert result["rss_dbm"][0] == pytest.approx(20 - 40.2, abs=0.5)
    assert result["far_slope_db_per_km"] is None


def test_a_method_that_is_valid_nowhere_gives_no_number_and_says_why(tunnel):
    flags = "--width-m 2 --height-m 2 --frequency-mhz 150 --length-m 100"
    result = json.loads(tunnel(f"{flags} --json").stdout)
    assert result["distance_m"] == result["rss_dbm"] == []
    assert result["theory_db_per_km"] is None
    table = tunnel(flags)
    assert table.exit_code == 0
    assert "100 of 100 distances" in table.stderr


def test_the_table_warns_that_a_short_tunnel_has_more_than_one_mode(tunnel):
    result = tunnel("--length-m 300")
    assert "\nLoss from 120 to 300 m: " in result.stdout
    assert "\nWaveguide theory: 2.95 dB/km." in result.stdout
    assert "dominant mode alone" in result.stderr


@pytest.mark.parametrize(
    "flags", ["--width-m 0", "--height-m nan", "--length-m 1e9", "--frequency-mhz 2.4"]
)
def test_a_value_past_the_limits_is_refused(tunnel, flags):
    result = tunnel(flags)
    assert result.exit_code == 2
    assert flags.split()[0] in result.stderr


def test_a_plot_with_no_number_says_why(tunnel, monkeypatch):
    texts = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda figure, *_, **__: texts.extend(figure.axes[0].texts),
    )
    tunnel("--width-m 2 --height-m 2 --frequency-mhz 150 --length-m 100")
    assert "Rays give no number" in texts[0].get_text()


def test_a_decimal_comma_in_a_flag_is_refused_in_plain_words(tunnel):
    assert "'4,4' is not a valid number" in tunnel("--width-m 4,4").stderr
