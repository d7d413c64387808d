import pytest

from overlay.core.congestion.queue_delay import QueueDelay
from overlay.core.units import MS, SECOND
from tests.support.parts import T0


def measure(samples, filter_ms=0):
    """Takes times and one-way delays in ms, and gives the queue that each shows."""
    delay, queues = QueueDelay(), []
    for at_ms, one_way_ms in samples:
        delay.turn_period(T0 + at_ms * MS, hurry=False)
        queues.append(delay.add(T0 + at_ms * MS, one_way_ms * MS, filter_ms * MS) / MS)
    return queues


def test_the_queue_is_the_delay_above_the_least_that_was_seen():
    assert measure([(0, 700), (100, 730), (200, 690), (300, 730)]) == [0, 30, 0, 40]


@pytest.mark.parametrize("filter_ms", [0, 5])
def test_a_delay_counts_once_it_has_lasted_for_a_whole_filter(filter_ms):
    samples = [(0, 0), (4, 50), (5, 50), (7, 40), (9, 50), (10, 50), (15, 60), (25, 70)]
    assert measure(samples, filter_ms) == [0, 0, 0, 0, 0, 40, 50, 70]


def test_the_base_delay_is_forgotten_after_two_periods():
    assert measure([(0, 0), (5000, 30), (9999, 30), (10_000, 30)]) == [0, 30, 30, 0]


@pytest.mark.parametrize(("outage_s", "queue_ms"), [(10, 900), (11, 889), (59, 841), (60, 0)])
def test_the_base_delay_outlasts_an_outage_less_what_the_clocks_may_drift(outage_s, queue_ms):
    assert measure([(0, 0), (outage_s * 1000, 900)])[1] == queue_ms


def test_a_hurried_period_lasts_for_a_second():
    delay = QueueDelay()
    times = [T0, T0 + SECOND - 1, T0 + SECOND]
    assert [delay.turn_period(now, hurry=True) for now in times] == [True, False, True]
