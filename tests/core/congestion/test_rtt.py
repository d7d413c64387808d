import pytest

from overlay.core.congestion.rtt import RttEstimator
from overlay.core.units import MS
from tests.support.inside import fields_of


def estimator(first_us):
    rtt = RttEstimator()
    rtt.restart(first_us)
    return rtt


def test_before_the_first_echo_nothing_is_known_or_saved():
    rtt = RttEstimator()
    assert not rtt.known and rtt.save() is None
    assert (rtt.least_us, rtt.latest_us, rtt.ack_interval_us, rtt.timeout_us) == (0, 0, 0, 200 * MS)


def test_samples_are_smoothed_with_the_gains_of_rfc_6298():
    rtt = estimator(64 * MS)
    smoothed, variation = 64 * MS, 12 * MS
    for sample in (96 * MS, 36 * MS, 128 * MS):
        rtt.add(sample, unloaded=False)
        variation = 3 / 4 * variation + abs(sample - smoothed) / 4
        smoothed = 7 / 8 * smoothed + sample / 8
        assert (rtt.latest_us, rtt.smoothed_us) == (sample, smoothed)
        timeout_us = smoothed + 4 * variation + rtt.ack_interval_us
        assert rtt.timeout_us == pytest.approx(timeout_us, abs=4)
        assert rtt.answer_us() == rtt.timeout_us + 5 * MS


def test_a_steady_path_keeps_a_margin_of_20_ms():
    assert estimator(2 * MS).timeout_us == 22 * MS


def test_acks_are_a_quarter_of_a_round_trip_apart_and_at_most_15_ms():
    assert [estimator(ms * MS).ack_interval_us for ms in (8, 40, 400)] == [2000, 10_000, 15_000]


def test_the_least_round_trip_falls_at_once_and_rises_slowly_and_only_without_load():
    rtt = estimator(50 * MS)
    rtt.add(40 * MS, unloaded=False)
    rtt.add(200 * MS, unloaded=False)
    assert rtt.least_us == 40 * MS
    rtt.add(200 * MS, unloaded=True)
    assert rtt.least_us == 50 * MS


def test_a_restored_estimate_goes_on_as_the_old_one_would():
    old, new = estimator(50 * MS), RttEstimator()
    old.add(90 * MS, unloaded=False)
    new.restore(old.save())
    assert new.save() == old.save()
    for rtt in (old, new):
        rtt.add(70 * MS, unloaded=True)
    figures = [[v for v in fields_of(rtt).values() if not callable(v)] for rtt in (old, new)]
    assert figures[0] == figures[1]
