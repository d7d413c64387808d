"""When a doubt about the primary arises and ends. Its round trip is 10 ms."""

import pytest

from overlay.core.multipath.early_join import NEEDLESS_INTERVAL_US, EarlyJoin, Rhythm
from overlay.core.timers import SEND
from overlay.core.units import MS, NEVER, SECOND
from tests.support.parts import T0, Parts, bring_up, exchange


def overdue_after_ms(times_ms):
    rhythm = Rhythm()
    for ms in times_ms:
        rhythm.on_frame(T0 + ms * MS, 150 * MS)
    return None if rhythm.overdue_us == NEVER else (rhythm.overdue_us - T0) / MS - times_ms[-1]


@pytest.mark.parametrize(
    ("times_ms", "overdue_ms"),
    [
        ([0, 40, 80, 120], 52),
        ([0, 60, 120], None),
        ([0, 20, 40, 60, 80], None),
        ([0, 1, 2, 102], 127),
        ([0, 40, 80, 120, 271], None),
        ([0, 140, 280, 431, 471, 511, 551], 52),
        ([0, 100, *range(120, 501, 20)], 127),
        ([0, 100, *range(120, 521, 20)], 27),
    ],
)
def test_a_steady_stream_is_overdue_a_quarter_after_its_longest_recent_pause(times_ms, overdue_ms):
    assert overdue_after_ms(times_ms) == overdue_ms


class Doubting(Parts):
    def __init__(self):
        super().__init__()
        self.wifi, self.lte = bring_up(self.path()), self.path("lte", "join-on-failure")
        self.early = EarlyJoin(self.counters, self.outbox)
        self.answer_us = self.wifi.rtt.answer_us()

    def update(self, now):
        self.wifi.on_sent(now)
        self.early.update(now, self.paths, [self.lte])
        self.asked = self.due(self.wifi, SEND) == now
        return self.early.due_us()

    def stream(self, start_us=T0):
        """A stream stops, and the doubt begins. Returns when it began and when it is looked at."""
        for step in range(4):
            self.early.on_messages(start_us + step * 40 * MS, self.wifi)
        now = self.early.due_us()
        return now, self.update(now)


def test_a_stream_that_stops_draws_an_echo_and_the_backup_joins_if_none_comes():
    parts = Doubting()
    began_us, look_us = parts.stream()
    assert parts.asked and look_us == began_us + parts.answer_us
    assert parts.update(look_us - 1) == look_us and not (parts.early.joined or parts.asked)
    assert parts.update(look_us) == look_us + 10 * MS and parts.asked
    assert parts.early.joined == [parts.lte] and parts.counters == {"early_joins": 1}
    assert parts.update(look_us + 10 * MS) == look_us + 20 * MS
    parts.early.stand_down()
    assert not parts.early.joined and parts.early.due_us() == NEVER


def test_an_echo_in_time_ends_the_doubt_at_no_cost():
    parts = Doubting()
    began_us, look_us = parts.stream()
    exchange(parts.wifi, began_us + 10 * MS)
    assert parts.update(look_us) == NEVER and parts.counters == {}


@pytest.mark.parametrize(("pause_ms", "watched"), [(150, True), (151, False)])
def test_a_stream_slower_than_half_the_detection_time_is_left_to_the_heartbeats(pause_ms, watched):
    parts = Doubting()
    for step in range(4):
        parts.early.on_messages(T0 + step * pause_ms * MS, parts.wifi)
    assert (parts.early.due_us() != NEVER) is watched


def test_three_needless_joins_may_come_in_a_row_and_then_one_in_each_interval():
    parts, joined = Doubting(), []
    for start_s in (0, 1, 2, 3, 19, 21, 22, 41):
        look_us = parts.stream(T0 + start_s * SECOND)[1]
        if look_us != NEVER:
            parts.update(look_us)
            exchange(parts.wifi, look_us + 10 * MS)
            parts.update(look_us + 10 * MS)
            joined.append(start_s)
    assert NEEDLESS_INTERVAL_US == 20 * SECOND and joined == [0, 1, 2, 21, 41]
    assert parts.counters == {"early_joins": 5, "early_joins_needless": 5}


@pytest.mark.parametrize(
    ("frames_ms", "noticed_ms", "second_ms"), [([0, 20], 40, 20), ([0], 30, 30), ([0, 20], 41, 41)]
)
def test_two_frames_must_go_unanswered_and_the_second_is_sent_if_need_be(
    frames_ms, noticed_ms, second_ms
):
    parts = Doubting()
    recovery = parts.wifi.sender.recovery
    parts.outbox.flows.find("idle", 1000)
    for ms in frames_ms:
        recovery.on_sent(T0 + ms * MS, 100, parts.queue(), True)
    assert parts.update(T0 + 29 * MS) == NEVER
    recovery.handle_timeout(T0 + noticed_ms * MS, SECOND, path_up=True)
    assert parts.update(T0 + noticed_ms * MS) == T0 + second_ms * MS + parts.answer_us
    assert parts.asked is (second_ms == noticed_ms)
