from overlay.core.congestion.pacer import Pacer
from overlay.core.units import MS
from tests.support.parts import T0


def test_a_late_sender_catches_up_by_no_more_than_the_slack():
    pacer, sent = Pacer(2 * MS), 0
    while pacer.next_us <= T0:
        pacer.on_sent(T0, 1000, 1_000_000)
        sent += 1
    assert (sent, pacer.next_us) == (3, T0 + MS)
    pacer.reset()
    assert pacer.next_us < T0
