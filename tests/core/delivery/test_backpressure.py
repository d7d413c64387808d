from overlay.core.delivery.backpressure import Backpressure
from overlay.core.units import MS, SECOND
from tests.support.parts import T0


def cleared(pressure, backlog_bytes, taken_ms, now=T0):
    """Return the backlog that is allowed afterwards, for a lifetime of three seconds."""
    pressure.on_acked(now, 100, backlog_bytes, now - taken_ms * MS, 3000)
    return pressure.backlog_bytes_max(3000)


def test_a_backlog_may_take_a_third_of_the_lifetime_and_half_a_round_trip():
    pressure = Backpressure()
    assert pressure.admits(5000, 3000) and not pressure.admits(5001, 3000)
    pressure.note_round_trip(400 * MS, drained=True)
    assert pressure.backlog_bytes_max(3000) == 6000


def test_nobody_waits_if_the_lifetime_is_within_two_round_trips():
    pressure = Backpressure()
    pressure.note_round_trip(50 * MS, drained=True)
    assert pressure.admits(10**6, 100) and not pressure.admits(10**6, 101)


def test_the_rate_rises_at_once_but_falls_only_when_a_backlog_took_too_long():
    pressure = Backpressure()
    assert cleared(pressure, 10_000, 100) == 100_000
    assert cleared(pressure, 100, 1000) == 100_000
    assert cleared(pressure, 40_000, 2000) == 20_000
    assert cleared(pressure, 100, 2000) == 5000
    assert cleared(pressure, 100, 0) == 100 * SECOND


def test_an_expiry_forgets_the_rate_and_means_overload_while_acks_go_on_for_ten_seconds():
    pressure, overloaded = Backpressure(), []
    cleared(pressure, 10_000, 100)
    assert not pressure.is_overloaded()
    pressure.on_expired()
    assert pressure.backlog_bytes_max(3000) == 5000
    for after_us in (0, 1, 10 * SECOND - 1, 10 * SECOND):
        cleared(pressure, 100, 100, T0 + after_us)
        overloaded.append(pressure.is_overloaded())
    assert overloaded == [False, True, True, False]


def test_the_recent_rate_is_sampled_four_times_a_second_and_falls_by_an_eighth():
    pressure, rates = Backpressure(), []
    for step, size in enumerate([0, 8000, 8000, 0, 0, 0, 0]):
        pressure.on_acked(T0 + step * 125 * MS, size, size, T0, 1000)
        rates.append(pressure.recent_bytes_per_s)
    assert rates == [0, 0, 64_000, 64_000, 56_000, 56_000, 49_000]


def test_a_longer_round_trip_counts_only_once_the_backlog_has_drained():
    pressure, seen = Backpressure(), []
    for least_us, drained in [(50, False), (60, False), (40, False), (60, True)]:
        pressure.note_round_trip(least_us, drained=drained)
        seen.append(pressure.round_trip_us)
    assert seen == [50, 50, 40, 60]
