import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_equal

from overlay_plan.errors import PlanError
from overlay_plan.propagation.signals import Signal
from overlay_plan.survey.columns import Layout
from overlay_plan.survey.readings import load_signal, resample, save_signal


@pytest.fixture
def load(tmp_path):
    def load(text, **layout):
        (tmp_path / "s.csv").write_text(text, encoding="utf-8")
        return load_signal(tmp_path / "s.csv", Layout(**layout))

    return load


@pytest.mark.parametrize(
    ("text", "layout"),
    [
        ("distance_m,rss_dbm\n100,-50\n200,-60\n", {}),
        ("RSSI,Chainage (km)\n-60,0.2\n-50,0.1\n", {}),
        ("Pegel [dBm];Entfernung in m\n-50;100\n-60;200\n", {}),
        ("time,lon,noise,pos,level\n1,-73,-95,0+100,-50 dBm\n2,-73,-95,0+200,-60 dBm\n", {}),
        (",distanceKm,rxPower\n0,0.1,-50\n1,0.2,-60\n", {}),
        ("Distance to TX,speed (km/h),Signal (D Bm)\n100,5,-50\n200,5,-60\n", {}),
        ("wo,wieviel\n100,-50\n200,-60\n", {}),
        ("-50,100\n-60,200\n", {}),
        ("d (m),path loss (dB)\n100,50\n200,60\n", {}),
        ("d (m),rss\n100,-50\n,-55\n200,-60\n", {}),
        ("distance (m),rss,rss std,tx power\n100,-50,2,20\n200,-60,3,20\n", {}),
        ("a,b,c\n7,0.1,-50\n8,0.2,-60\n", {"position_column": "b", "unit": "km"}),
        (
            "step,u,v\n2,-1,-50\n4,-2,-60\n",
            {"rss_columns": ("3",), "position_column": "1", "grid_step_m": 50},
        ),
    ],
)
def test_columns_and_units_are_found(load, text, layout):
    signal = load(text, **layout)
    assert (signal.position_m.tolist(), signal.rss_dbm.tolist()) == ([100, 200], [[-50, -60]])
    assert signal.doubtful is None


@pytest.mark.parametrize(
    "text",
    [
        "position (m),AP1 RSS (dBm),AP2 RSS (dBm)\n0,-40,-200\n10,-50,-70\n20,not heard,-60\n",
        "position (m),AP1,AP2,serving AP\n0,-40,<-95,AP1\n10,-50,-70,AP1\n20,0,-60,AP2\n",
        "AP,m,RSSI\nAP1,0,-40\nAP1,10,-50\nap1,20,-999\nAP2,20,-60\nAP2,10,-70\nAP2,0,-inf\n",
        "0,AP1,-40\n0,AP2,x\n10,AP1,-50\n10,AP2,-70\n20,AP1,x\n20,AP2,-60\n",
    ],
)
def test_wide_and_long_surveys_give_one_signal(load, text):
    signal = load(text)
    assert signal.names == ("AP1", "AP2")
    assert_equal(signal.rss_dbm, [[-40, -50, -inf], [-inf, -70, -60]])


def test_access_points_may_be_numbers(load):
    assert load("position,1,2\n0,-40,-70\n10,-50,-60\n").names == ("1", "2")
    assert load("position,ap,rss\n0,1,-40\n0,2,-70\n10,1,-50\n").names == ("1", "2")


def test_an_access_point_is_not_dropped_for_lack_of_a_unit(load):
    assert load("position,North (dBm),South\n0,-40,-70\n10,-50,-60\n").names == ("North", "South")


def test_a_column_that_may_name_access_points_is_pointed_out(load):
    text = "m,who,rss\n0,a,-40\n0,b,-70\n9,a,-50\n9,b,-60\n"
    assert "--access-point-column" in " ".join(load(text).notes)
    assert load(text, access_point_column="who").names == ("a", "b")


def test_repeats_merge_by_power_and_by_majority(load):
    signal = load("d,rss\n1,-50\n1,-60\n1,-200\n2,-80\n2,-200\n2,-200\n3,\n")
    assert_allclose(signal.rss_dbm, [[10 * np.log10(5.5e-6), -inf, nan]])


def test_a_marker_among_readings_is_a_reading_unless_named(load):
    text = "d,rss\n1,-110\n2,-128\n3,-100\n"
    assert load(text).rss_dbm.tolist() == [[-110, -128, -100]]
    assert load(text, not_heard_dbm=(-100,)).rss_dbm.tolist() == [[-110, -128, -inf]]


def test_a_scanner_that_hears_one_at_a_time_leaves_no_holes(load):
    signal = load("pos,ap,rss\n0,a,-40\n1,b,-70\n2,a,-44\n3,b,-66\n")
    assert_equal(signal.rss_dbm, [[-40, -42, -44, nan], [nan, -70, -68, -66]])


def test_resampling_bridges_no_gap_and_invents_no_signal():
    position_m = np.array([0, 1, 2, 3, 50, 51, 52, 53.0])
    rss_dbm = np.array([-40, -42, -inf, -46, -70, -72, -74, -76])
    found = resample(position_m, rss_dbm, np.array([-1, 0.5, 1.25, 1.75, 20, 50, 53, 54]))
    assert_equal(found, [nan, -41, -42, -inf, nan, -70, -76, nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,rss\n1,2,-50\n2,3,-60\n", "'a' or 'b'.*--position-column"),
        ("time,rss\n1,-50\n2,-60\n", "no column holds a position"),
        ("d,bars\n1,5\n2,4\n", "no column holds a signal.*--rss-column"),
        ("d,rssi\n1,50\n2,60\n", "line 2.*minus sign"),
        ("d,rssi\n1,-50\n2,-6012\n3,-70\n", "line 3.*too weak"),
        ("d,rssi\n1,-50\n2,35\n3,-70\n", "line 3.*too strong"),
        ("d,power (mW)\n1,0.5\n2,0.1\n", "Convert it to dBm"),
        ("distance (paces),rss\n1,-50\n2,-60\n", "--unit"),
        ("distance (100 m),rss\n1,-50\n2,-60\n", "--unit"),
        ("Distances in feet\ndistance,rss\n1,-50\n2,-60\n", "--unit"),
        ("distance,rss\n1 ft,-50\n2,-60\n", "--unit"),
        ("X,Y,rss\n1,1,-50\n2,1,-60\n", "area.*--position-column X"),
        ("pos,ap,rss\n1,a,-50\n2,,-60\n3,b,-60\n", "line 3.*names no access point"),
        ("pos,ap,rss min,rss max\n1,a,-50,-40\n1,b,-60,-50\n", "--rss-column"),
        ("# railoverlay-signal version 2\nposition (m),a (dBm)\n1,-50\n", "version 2"),
        ('{"distance_m": [1, 2], "rss_dbm": [-50]}', "differ in length"),
        ('{"version": 1}', "missing required field `distance_m`"),
    ],
)
def test_a_survey_that_is_not_clear_is_refused(load, text, message):
    with pytest.raises(PlanError, match=message):
        load(text)


def test_a_saved_prediction_comes_back_whole(tmp_path):
    rss_dbm = np.array([[-50.125, nan, -inf], [-200, 0, -128], [nan, nan, nan]])
    doubtful = np.array([[False, True, False], [False] * 3, [False] * 3])
    names, notes = ("=Noise, north", "7", "time (dBm)"), ('Rays, "six" only.',)
    save_signal(
        Signal("x", np.array([0, 1.125, 100]), names, rss_dbm, doubtful, notes), tmp_path / "p"
    )
    found = load_signal(tmp_path / "p", Layout(unit="ft"))
    assert (found.names, found.notes, found.position_m.tolist()) == (names, notes, [0, 1.125, 100])
    assert_equal(found.rss_dbm, rss_dbm)
    assert_equal(found.doubtful, doubtful)
