import pytest

from overlay.core.multipath.lateness import Lateness
from overlay.core.units import MS
from tests.support.parts import T0, Parts, bring_up, exchange


def verdicts(lateness, round_trips_ms, start_ms=1000):
    """Judge one echo in each 100 ms, and give whether the path is late after each."""
    path, late = bring_up(Parts().path()), []
    for step, round_trip_ms in enumerate(round_trips_ms):
        now = T0 + (start_ms + 100 * step) * MS
        path.stamp(now)
        path.on_echo(now + round_trip_ms * MS, 0, now, 0, True, 0)
        before = path in lateness.late
        assert lateness.judge(now, path) is ((path in lateness.late) != before)
        late.append(int(path in lateness.late))
    return late


def having_seen(*messages):
    lateness = Lateness()
    for at_ms, lifetime_ms in messages:
        lateness.note_lifetime(T0 + at_ms * MS, lifetime_ms)
    return lateness


def test_a_path_is_late_above_90_percent_for_a_detection_time_and_good_below_60():
    lateness = having_seen((0, 100), (100, 100))
    trips = [91, 91, 91, 90, 91, 91, 91, 91, 61, 60, 90]
    assert verdicts(lateness, trips) == [0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("messages", "in_use_ms"),
    [
        ([(0, 200)], None),
        ([(0, 200), (99, 200)], None),
        ([(0, 200), (50, 200), (100, 200)], 200),
        ([(-5001, 200), (0, 200)], None),
        ([(-5000, 200), (0, 200)], 200),
        ([(0, 200), (100, 225)], 225),
        ([(0, 200), (100, 226)], None),
        ([(0, 200), (100, 1000), (200, 200)], 200),
        ([(0, 1000), (100, 200)], 1000),
        ([(0, 1000), (100, 200), (200, 200)], 200),
        ([(0, 1000), (100, 200), (150, 200)], 1000),
        ([(0, 200), (50, 175), (100, 175)], 175),
        ([(0, 200), (50, 174), (100, 174)], None),
    ],
)
def test_a_lifetime_is_in_use_once_two_messages_have_had_it_a_while_apart(messages, in_use_ms):
    limit_ms = 9 * (in_use_ms or 10_000) // 10
    assert verdicts(having_seen(*messages), [limit_ms] * 4)[-1] == 0
    assert verdicts(having_seen(*messages), [limit_ms + 1] * 4)[-1] == bool(in_use_ms)


def test_a_path_is_no_longer_late_ten_seconds_after_the_last_short_lifetime():
    lateness = having_seen((-100, 100), (0, 100))
    assert verdicts(lateness, [500] * 6, 9500) == [0, 0, 0, 1, 1, 0]


def test_a_path_that_is_judged_anew_has_a_whole_detection_time_again():
    lateness, path = having_seen((-100, 5), (0, 5)), bring_up(Parts().path())
    for ms in (0, 300):
        lateness.judge(T0 + ms * MS, path)
    lateness.forget()
    exchange(path, T0 + 400 * MS)
    assert not lateness.judge(T0 + 400 * MS, path) and not lateness.late
