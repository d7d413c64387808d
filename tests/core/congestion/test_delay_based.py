"""The congestion controller, fed with delays and acknowledgements by hand."""

import pytest

from overlay.core.congestion.delay_based import (
    TARGET_US,
    WINDOW_BYTES_INITIAL,
    WINDOW_BYTES_MAX,
    WINDOW_BYTES_MIN,
    DelayBased,
)
from overlay.core.congestion.rtt import RttEstimator
from overlay.core.settings import FRAME_BYTES
from overlay.core.units import MS, SECOND
from tests.support.parts import T0

ROUND_TRIP_US = 40 * MS


class Link:
    """A controller on a path with a round trip of 40 ms, whose base delay it has seen."""

    def __init__(self, window_bytes=WINDOW_BYTES_INITIAL):
        self.rtt = RttEstimator()
        self.rtt.restart(ROUND_TRIP_US)
        self.controller, self.now, self.queue_us = DelayBased(self.rtt), T0, 0
        self.controller.on_delay(T0, 0)
        self.controller.restart(window_bytes)

    @property
    def window(self):
        return self.controller.window_bytes

    def see_queue(self, queue_us, after_us=ROUND_TRIP_US):
        self.now += after_us
        self.queue_us = queue_us
        self.controller.on_delay(self.now, queue_us)

    def ack(self, acked=None, *, lost=0, flight=None, taken_us=None):
        """By default a whole window was in flight, and is acknowledged."""
        flight = self.window if flight is None else flight
        sent_us = self.now - (taken_us or ROUND_TRIP_US + self.queue_us)
        self.controller.on_ack(self.now, flight if acked is None else acked, lost, sent_us, flight)
        return self.window

    def round(self, queue_us=0):
        self.see_queue(queue_us)
        return self.ack()


def settled(window_bytes):
    """The controller has met a queue of its target, and so has stopped probing."""
    link = Link(window_bytes)
    link.see_queue(TARGET_US)
    link.ack(1, flight=window_bytes // 2)
    assert not link.controller.probing and link.window == window_bytes
    return link


def test_the_window_doubles_in_each_round_trip_until_there_is_a_queue():
    link = Link()
    assert [link.round() // WINDOW_BYTES_INITIAL for _ in range(4)] == [2, 4, 8, 16]
    assert link.controller.probing and link.controller.pacing_percent == 200


def test_the_window_has_a_ceiling():
    link = Link(WINDOW_BYTES_MAX - 1)
    assert link.round() == WINDOW_BYTES_MAX


def test_the_window_grows_by_no_more_than_was_acknowledged():
    assert Link(20_000).ack(500) == 20_500


def test_a_window_that_is_less_than_half_used_neither_grows_nor_shrinks():
    link = Link(20_000)
    link.see_queue(100 * MS)
    assert link.ack(1000, lost=1000, flight=9400) == 20_000
    assert link.ack(1000, lost=1000, flight=9500) < 20_000


@pytest.mark.parametrize("queue_ms", [20, 40, 160])
def test_a_long_queue_shrinks_the_window_to_what_would_leave_the_target(queue_ms):
    share = (40 + 15) / (40 + queue_ms)
    link = Link(100_000)
    assert link.round(queue_ms * MS) == int(100_000 * share) + FRAME_BYTES
    assert not link.controller.probing and link.controller.pacing_percent <= 100


def test_the_window_never_falls_below_two_frames():
    link = settled(20_000)
    assert min(link.round(2 * SECOND) for _ in range(3)) == WINDOW_BYTES_MIN == 2 * FRAME_BYTES


@pytest.mark.parametrize(("queue_ms", "probing"), [(7, True), (8, False)])
def test_probing_ends_at_half_of_the_target(queue_ms, probing):
    link = Link(500_000)
    link.round(queue_ms * MS)
    assert link.controller.probing is probing


@pytest.mark.parametrize(("queue_ms", "probing"), [(13, True), (15, False)])
def test_a_thin_links_time_for_half_a_frame_is_no_queue(queue_ms, probing):
    link = Link(4 * FRAME_BYTES)
    link.round(queue_ms * MS)
    assert link.controller.probing is probing


@pytest.mark.parametrize(("queue_ms", "window"), [(249, 20_000), (251, WINDOW_BYTES_MIN)])
def test_a_path_that_starts_behind_a_backlog_gets_the_least_window(queue_ms, window):
    link = Link(20_000)
    link.see_queue(queue_ms * MS)
    assert link.window == window


def test_after_three_calm_round_trips_the_window_grows_by_half():
    link = settled(100_000)
    growth = []
    for _ in range(6):
        link.see_queue(0, ROUND_TRIP_US + MS)
        growth.append(link.ack(flight=(before := link.window)) / before)
    assert growth == pytest.approx([1.38] * 3 + [1.5] * 3, abs=0.01)


def test_a_loss_ends_probing_and_costs_its_bytes_but_at_most_half_of_the_window():
    link = Link(40_000)
    assert link.ack(0, lost=3000) == 37_000
    assert not link.controller.probing
    assert link.ack(0, lost=30_000) == 18_500


@pytest.mark.parametrize(("one_in", "lossy"), [(100, False), (25, True)])
def test_a_path_is_lossy_above_two_percent(one_in, lossy):
    link = Link(100_000)
    for _ in range(3):
        link.ack(0, lost=FRAME_BYTES, flight=0)
        for _ in range(one_in - 1):
            link.ack(FRAME_BYTES, flight=0)
    assert link.controller.lossy is lossy


def test_on_a_lossy_path_the_window_grows_by_one_frame_in_a_round_trip():
    link = Link(20_000)
    link.ack(10 * FRAME_BYTES, lost=10 * FRAME_BYTES, flight=0)
    assert link.ack(20_000) == 20_000 + FRAME_BYTES


def test_the_pace_falls_with_the_square_of_the_share_that_arrives():
    link = Link(WINDOW_BYTES_MAX)
    link.ack(50 * FRAME_BYTES, lost=50 * FRAME_BYTES, flight=0)
    for _ in range(200):
        link.ack(FRAME_BYTES, lost=FRAME_BYTES, flight=0)
    assert link.controller.pacing_percent == pytest.approx(200 / 4, abs=1)
    for _ in range(400):
        link.ack(0, lost=FRAME_BYTES, flight=0)
    assert link.controller.pacing_percent == 5


def test_a_restart_forgets_the_losses():
    link = Link()
    link.ack(10_000, lost=10_000)
    link.controller.restart(9000)
    controller = link.controller
    assert (controller.lossy, controller.probing, controller.pacing_percent) == (False, True, 200)
    assert link.ack() == 18_000


@pytest.mark.parametrize(("queue_ms", "percent"), [(14, 125), (15, 100)])
def test_the_pacer_runs_ahead_only_while_the_queue_is_below_its_target(queue_ms, percent):
    link = settled(100_000)
    link.see_queue(queue_ms * MS, SECOND)
    link.ack(1, flight=0, taken_us=ROUND_TRIP_US)
    assert link.controller.pacing_percent == percent


def test_the_pace_allows_for_a_recent_long_round_trip_and_then_forgets_it():
    link, paces = settled(100_000), []
    for after_ms, taken_ms in [(40, 80), (160, 40), (160, 40), (800, 40), (40, 5000), (320, 40)]:
        link.see_queue(0, after_ms * MS)
        link.ack(1, flight=0, taken_us=taken_ms * MS)
        paces.append(link.controller.pacing_percent)
    # The peak fades by a sixteenth of the time that passes, and a stall counts as 100 ms.
    assert paces == [125 * 40 // peak_ms for peak_ms in (80, 70, 60, 40, 80, 80)]


def test_each_period_drains_the_queue_for_a_round_trip_and_a_half():
    link = settled(80_000)
    link.see_queue(10 * MS, 5 * SECOND)
    drained = 80_000 * (40 - 15) // 40 * 7 // 8
    assert link.window == drained
    link.now += 59 * MS
    assert link.ack(1, flight=0) == drained
    link.now += MS
    assert link.ack(1, flight=0) == 80_000


def test_a_drain_takes_at_most_half_of_the_round_trip_for_a_queue():
    link = settled(80_000)
    link.see_queue(29 * MS)
    link.see_queue(29 * MS, 5 * SECOND)
    assert link.window == 80_000 // 2 * 7 // 8


@pytest.mark.parametrize(("used", "window"), [(10_000, 20_000), (100, WINDOW_BYTES_INITIAL)])
def test_a_window_that_goes_unused_for_a_period_is_out_of_date(used, window):
    link = settled(80_000)
    link.see_queue(0, 5 * SECOND)
    link.ack(1, flight=used)
    link.see_queue(0, 5 * SECOND)
    assert link.window == window and link.controller.probing
    link.see_queue(0, 5 * SECOND)
    assert link.window == WINDOW_BYTES_INITIAL


@pytest.mark.parametrize(
    ("collapsed", "queue_ms", "relearnt"), [(1, 31, 1), (1, 29, 0), (0, 31, 0)]
)
def test_a_delay_that_outlasts_a_collapse_of_the_window_is_soon_taken_for_the_route(
    collapsed, queue_ms, relearnt
):
    link = settled(80_000)
    link.ack(1, flight=80_000)
    link.ack(0, lost=80_000 if collapsed else 30_000)
    link.ack(0, lost=5000)
    for _ in range(25):
        link.see_queue(queue_ms * MS, 100 * MS)
        link.ack(0, flight=link.window)
    assert link.controller.queue_delay_us == (0 if relearnt else queue_ms * MS)


def test_a_peer_that_has_restarted_has_a_new_base_delay():
    link = Link()
    link.see_queue(100 * MS)
    link.controller.forget_peer()
    assert link.controller.queue_delay_us == 0
    link.see_queue(7 * SECOND)
    assert link.controller.queue_delay_us == 0


@pytest.mark.parametrize(("after_ms", "seen_ms"), [(9, 0), (21, 30)])
def test_delay_that_lasts_for_less_than_a_quarter_of_a_round_trip_is_jitter(after_ms, seen_ms):
    link = Link()
    link.see_queue(30 * MS, after_ms * MS)
    assert link.controller.queue_delay_us == seen_ms * MS
