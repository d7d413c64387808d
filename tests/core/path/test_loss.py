import pytest

from overlay.core.crypto.replay import LATE
from overlay.core.path.loss import LossStatistics


def receive(loss, count, *, skipped=0):
    for _ in range(count):
        loss.on_received(100, skipped)


def test_frames_and_bytes_are_counted_and_handshakes_only_as_bytes():
    loss = LossStatistics()
    loss.on_sent(10)
    loss.on_sent(300, 3)
    loss.on_received(20, 0)
    loss.on_run(5, 500)
    loss.on_handshake(sent_bytes=1)
    loss.on_handshake(received_bytes=2)
    assert (loss.frames_sent, loss.bytes_sent) == (4, 311)
    assert (loss.frames_received, loss.bytes_received, loss.rate) == (6, 522, 0)


def test_the_rate_is_over_all_frames_both_ways_and_over_no_fewer_than_forty():
    loss = LossStatistics()
    loss.on_received(100, 1)
    assert loss.rate == 1 / 40
    receive(loss, 48)
    loss.on_sent(0, 50)
    loss.on_report(7)
    loss.on_report(11)
    assert loss.rate == 5 / 100
    loss.on_report(1000)
    assert loss.rate == 1


def test_a_frame_that_comes_late_was_not_lost():
    loss = LossStatistics()
    loss.on_received(100, 2)
    loss.on_received(100, LATE)
    assert loss.lost_inward == 1
    receive(loss, 2, skipped=LATE)
    assert loss.lost_inward == 0


def test_the_peers_count_may_wrap_fall_and_begin_again():
    loss, counts = LossStatistics(), []
    for report in (0xFFFE, 3, 2, 0xFFF0, 0xFFF4, None, 900, 901):
        loss.forget_peer() if report is None else loss.on_report(report)
        counts.append(loss.lost_outward)
    assert counts == [0, 5, 4, 0, 4, 4, 4, 5]


@pytest.mark.parametrize("in_runs", [False, True])
def test_old_losses_fade_by_half_with_every_hundred_frames_or_so(in_runs):
    loss, rates = LossStatistics(), []
    loss.on_received(100, 16)
    receive(loss, 15)
    for _ in range(17):
        loss.on_run(16, 0) if in_runs else receive(loss, 16)
        rates.append(loss.rate)
    assert (rates[9], rates[10], rates[11], rates[16]) == (16 / 192, 8 / 104, 8 / 120, 8 / 200)


def test_an_outage_counts_in_the_totals_but_not_in_the_rate():
    loss = LossStatistics()
    loss.on_received(100, 500)
    loss.on_report(0)
    loss.on_report(30)
    loss.start_afresh()
    loss.on_received(100, 4)
    assert (loss.rate, loss.lost_inward) == (0.1, 504)
    loss.on_report(0)
    assert loss.rate == 0
    successor = LossStatistics()
    loss.on_sent(77, 3)
    loss.on_report(40)
    successor.restore(loss.save())
    assert successor.save() == loss.save() and successor.rate == loss.rate > 0
