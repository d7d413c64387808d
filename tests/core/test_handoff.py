import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlay.config import HandoffConfig
from overlay.core.settings import PolicyTable
from overlay.observe.status import Health
from tests.core.ride import PATHS, Ride
from tests.support.scene import act, set_enabled


def table_of(rule, windows=1):
    """`rule(held, level of a, level of b, window)` is the action."""
    actions = {
        held: tuple(
            tuple("".join(rule(held, a, b, w + 1) for w in range(windows)) for b in range(4))
            for a in range(4)
        )
        for held in "12B"
    }
    return PolicyTable(50, (15, 20, 25), actions)


def to_the_better(held, a, b, _window):
    best = "1" if a > b else "2" if b > a else held.replace("B", "1")
    return best if held in (best, "B") else "B"


BETTER = table_of(to_the_better)


@pytest.mark.parametrize("table", [None, BETTER])
@pytest.mark.parametrize("use", ["join-on-failure", "standby", "primary"])
def test_a_handoff_there_and_back_leaves_no_gap_and_raises_no_concern(table, use):
    ride = Ride(PATHS | {"b": use}, table=table)
    ride.hear(a=30, b=10)
    ride.hear(a=17, b=30)
    assert ride.joined_paths() == ["b"]
    ride.link["a"].cut()
    ride.hear(5, a=-math.inf, b=30)
    assert ride.health() == {Health.OK}
    ride.link["a"].heal()
    ride.hear(a=30, b=17)
    assert not ride.path("b").carrying
    assert ride.health() == {Health.OK}
    ride.hush()
    assert ride.changes() == [("a", "b", "handoff"), ("b", "a", "handoff")]
    assert ride.up.whole and ride.down.whole
    assert max(ride.up.gap_s, ride.down.gap_s) < 0.011
    assert ride.link["lte"].bytes == 0
    counters = ride.wayside.statistics().counters
    assert (counters["handoffs"], counters["switchovers"], counters["alarms"]) == (2, 0, 0)


def test_of_two_primaries_the_one_let_go_raises_no_concern_before_the_first_handoff():
    ride = Ride({"a": "primary", "b": "primary"})
    ride.hear(a=30, b=10)
    assert (ride.joined_paths(), ride.health(), ride.changes()) == (["a"], {Health.OK}, [])
    ride.hear(3)
    assert (ride.joined_paths(), ride.health(), ride.changes()) == (["a", "b"], {Health.OK}, [])


def test_the_old_path_stays_until_the_wayside_uses_a_slow_new_one():
    ride = Ride()
    ride.link["b"].set(delay_ms=120)
    ride.hear(2, a=10, b=30)
    left_s = max(at for at, e in ride.wayside.timeline if getattr(e, "reason", "") == "left")
    up_s = max(at for at, e in ride.wayside.timeline if getattr(e, "reason", "") == "answered")
    assert ride.joined_paths() == ["b"]
    assert up_s < left_s


@pytest.mark.parametrize(("a", "b", "held"), [(21, 40, "a"), (15, 19.9, "a"), (19, 24.1, "b")])
def test_the_threshold_needs_a_weak_path_and_a_clearly_better_one(a, b, held):
    ride = Ride({"a": "primary", "b": "join-on-failure"})
    ride.hear(0.5, a=a, b=b)
    assert ride.train.statistics().peers["wayside"].active_path == held


@pytest.mark.parametrize("table", [None, BETTER])
def test_a_strong_beacon_with_a_dead_backhaul_never_takes_over(table):
    ride = Ride(table=table)
    ride.link["b"].cut()
    ride.hear(5, a=17, b=40)
    assert ride.changes() == []
    assert ride.link["lte"].bytes == 0
    assert ride.up.gap_s < 0.011


@pytest.mark.parametrize("table", [None, BETTER])
def test_a_dead_path_causes_a_switchover_whatever_its_signal(table):
    ride = Ride({"a": "primary", "b": "join-on-failure"}, table=table)
    ride.hear(a=17, b=40)
    ride.link["b"].cut()
    ride.advance(2)
    assert ride.changes()[1:] == [("b", "a", "failure")]
    ride.link["b"].heal()
    ride.advance(3)
    assert ride.changes()[2:] == [("a", "b", "failback")]
    assert ride.health() == {Health.OK}
    ride.hush()
    assert ride.up.whole and ride.down.whole


def test_a_radio_that_took_over_in_a_failure_is_a_backup_only_until_it_is_held():
    ride = Ride({"a": "primary", "b": "join-on-failure"})
    ride.link["a"].cut()
    ride.hear(a=30, b=30)
    assert ride.health() == {Health.LAST_PATH}
    ride.hear(3, a=-math.inf, b=30)
    assert ride.health() == {Health.OK}
    ride.hear(3)
    assert ride.health() == {Health.LAST_PATH}
    assert ride.changes() == [("a", "b", "failure")]


def test_when_reports_stop_the_uses_decide_again_with_no_gap():
    ride = Ride()
    ride.hear(a=10, b=30)
    assert ride.path("b").snr_db == 30
    ride.hear(4)
    assert (ride.joined_paths(), ride.path("b").snr_db) == (["a"], None)
    assert ride.changes() == [("a", "b", "handoff"), ("b", "a", "failback")]
    assert max(ride.up.gap_s, ride.down.gap_s) < 0.011


@pytest.mark.parametrize("table", [None, BETTER])
def test_with_both_radios_weak_the_backup_comes_in_before_they_die(table):
    ride = Ride(table=table)
    ride.hear(a=12, b=11)
    ride.link["a"].cut()
    ride.link["b"].cut()
    ride.advance(1)
    assert ride.changes() == [("a", "lte", "degraded")]
    assert max(ride.up.gap_s, ride.down.gap_s) < 0.011


def withdraw(ride, name, how):
    if how == "service":
        set_enabled(ride.train, name, False)
        return
    old = ride.train.engine.settings
    paths = [replace(row, budget_bytes=1) if row.name == name else row for row in old.paths]
    act(ride.train, "update_paths", replace(old, paths=tuple(paths)))
    ride.train.join_path(name)
    ride.advance(0.2)
    ride.train.leave_path(name)


@pytest.mark.parametrize("table", [None, BETTER])
@pytest.mark.parametrize("how", ["service", "budget"])
def test_a_held_radio_that_may_not_be_used_hands_over_and_the_backup_goes_cold(table, how):
    ride = Ride(table=table)
    ride.hear(a=10, b=30)
    withdraw(ride, "b", how)
    ride.hear(3, a=30, b=30)
    assert ride.joined_paths() == ["a"]
    ride.hush()
    assert ride.up.whole and ride.down.whole


@pytest.mark.parametrize("table", [None, BETTER])
@pytest.mark.parametrize("how", ["service", "budget"])
def test_a_strong_radio_that_may_not_be_used_does_not_keep_the_backup_out(table, how):
    ride = Ride(table=table)
    withdraw(ride, "b", how)
    ride.hear(2, a=10, b=30)
    assert ride.joined_paths() == ["a", "lte"]


@pytest.mark.parametrize("end", ["train", "wayside"])
def test_a_restart_while_the_second_radio_is_held_is_no_switchover(end):
    ride = Ride()
    ride.hear(a=10, b=30)
    ride.link["a"].cut()
    getattr(ride, end).restart()
    ride.hear(3, a=-math.inf, b=30)
    assert (ride.joined_paths(), ride.health()) == (["b"], {Health.OK})
    assert ride.changes() == [("a", "b", "handoff")]


@pytest.mark.parametrize("pair", [("a", "b"), ("b", "a")])
def test_a_reload_keeps_the_held_radio_with_no_gap(pair):
    ride = Ride()
    ride.hear(a=10, b=30)
    ride.link["a"].cut()
    handoff = HandoffConfig(paths=pair, table=BETTER)
    act(ride.train, "update_paths", replace(ride.train.engine.settings, handoff=handoff))
    ride.advance(2)
    assert ride.joined_paths() == ["b"]
    assert max(ride.up.gap_s, ride.down.gap_s) < 0.011


def test_with_no_pair_a_weak_primary_is_degraded_until_past_the_hysteresis():
    ride = Ride({"a": "primary", "lte": "join-on-failure"}, pair=())
    ride.hear(a=19)
    ride.hear(3, a=24)
    assert (ride.joined_paths(), ride.path("a").degraded) == (["a", "lte"], True)
    ride.hear(2, a=25)
    assert ride.changes() == [("a", "lte", "degraded"), ("lte", "a", "failback")]


def test_the_table_is_read_at_the_window_of_the_active_path():
    ride = Ride(table=table_of(lambda held, a, b, window: "B" if window > 1 else "1", windows=3))
    ride.hear(a=30, b=30)
    assert ride.joined_paths() == ["a"]
    ride.wayside.on_message = lambda message: None
    ride.train.send("wayside", bytes(60_000))
    ride.advance(0.2)
    assert ride.joined_paths() == ["a", "b"]


def test_a_level_in_dbm_is_taken_above_the_noise():
    ride = Ride(noise_dbm=-100)
    ride.train.report_signal("a", rss_dbm=-72)
    assert ride.path("a").snr_db == 28


@pytest.mark.parametrize(
    ("name", "reading", "error", "words"),
    [
        ("c", {"snr_db": 1}, ValueError, "no path named 'c'"),
        ("a", {}, TypeError, "either snr_db or rss_dbm"),
        ("a", {"snr_db": 1, "rss_dbm": -60}, TypeError, "either snr_db or rss_dbm"),
        ("a", {"rss_dbm": math.nan}, ValueError, "no reading"),
        ("a", {"snr_db": math.inf}, ValueError, "no reading"),
    ],
)
def test_a_bad_report_is_refused(name, reading, error, words):
    with pytest.raises(error, match=words):
        Ride().train.report_signal(name, **reading)


LEVELS = st.sampled_from([-math.inf, 10, 17, 22, 30])
STEP = st.tuples(LEVELS, LEVELS, st.sampled_from(["", "", "a", "b"]), st.sampled_from([0.07, 0.6]))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True), st.lists(STEP, min_size=4, max_size=10))
def test_no_table_and_no_signal_can_lose_a_message_while_a_path_works(rng, steps):
    ride = Ride(table=table_of(lambda held, *_: rng.choice({"B": "12B"}.get(held, held + "B"))))
    for a, b, dead, seconds in steps:
        for name in "ab":
            (ride.link[name].cut if name == dead else ride.link[name].heal)()
        ride.hear(seconds, a=a, b=b)
    ride.hush()
    assert ride.up.whole and ride.down.whole
