from overlay.core.congestion.rtt import RttEstimator
from overlay.core.path import pauses
from overlay.core.units import MS, SECOND


def test_a_node_knows_that_it_was_paused_by_how_long_it_has_sent_nothing():
    assert [pauses.silence_is_our_fault(ms * MS, 100 * MS) for ms in (175, 176)] == [False, True]
    assert [pauses.echo_waited_for_us(ms * MS, 100 * MS) for ms in (200, 201)] == [False, True]


def test_a_pause_of_the_peer_explains_only_a_silence_that_was_detected_very_soon():
    cases = [(30, 30), (29, 30), (100, 100)]
    assert [pauses.peer_may_be_paused(a * MS, b * MS) for a, b in cases] == [True, False, False]


def test_the_first_echo_after_an_outage_is_believed_only_so_far():
    rtt = RttEstimator()
    assert pauses.believable_first_sample(9 * SECOND, rtt, 100 * MS) == 5 * SECOND
    rtt.restart(40 * MS)
    assert pauses.believable_first_sample(9 * SECOND, rtt, 100 * MS) == 180 * MS
    assert pauses.believable_first_sample(50 * MS, rtt, 100 * MS) == 50 * MS
