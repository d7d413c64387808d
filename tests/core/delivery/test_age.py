import pytest

from overlay.core.delivery.age import ClockOffset, narrow, widen
from overlay.core.units import MS, SECOND
from tests.support.parts import T0

PEER_AHEAD_US = 77 * SECOND


def transit(clock, sent_us, took_us, bound_us):
    return clock.transit_us(sent_us + took_us, sent_us + PEER_AHEAD_US, bound_us)


def test_ages_allow_for_the_drift_of_the_clocks_and_the_lead_of_a_burst():
    assert widen(990 * MS) == 992 * MS and narrow(990 * MS) == 988 * MS


def test_a_tight_bound_serves_later_frames_and_loosens_as_the_clocks_drift():
    clock = ClockOffset()
    assert transit(clock, T0, 5 * MS, 9900) == 9900
    assert transit(clock, T0 + 970 * MS, 25 * MS, SECOND) == 9900 + 10 + 20 * MS + MS
    assert transit(clock, T0 + 980 * MS, 25 * MS, 26 * MS) == 26 * MS


@pytest.mark.parametrize(("early_us", "bound_us"), [(500, 0), (5 * MS, SECOND)])
def test_a_frame_that_seems_to_arrive_before_it_left_is_believed_only_for_a_burst(
    early_us, bound_us
):
    clock = ClockOffset()
    transit(clock, T0, 0, 0)
    assert transit(clock, T0 + early_us, -early_us, SECOND) == bound_us
