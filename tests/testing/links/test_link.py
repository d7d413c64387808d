from itertools import groupby
from random import Random
from statistics import mean

import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay.testing.link import HEADER_BYTES, Channel, Link, LinkModel
from overlay.testing.trace.model import CapacityTrace, Probe, RoundTripTrace

KILOBYTE = bytes(1000 - HEADER_BYTES)


def channel(**settings):
    return Channel(LinkModel(**settings), Random(1))


def times(arrivals):
    return [round(arrival_s, 6) for arrival_s, _ in arrivals]


def offer(link, count=20_000):
    return [link.transmit(n / 1000, b"abcd") for n in range(count)]


def test_delay_is_one_way_and_counters_count_what_was_offered():
    link = channel(delay_ms=20, size_max=3)
    assert link.transmit(1.0, b"abc") == [(1.02, b"abc")]
    assert link.transmit(1.0, b"abcd") == []
    assert (link.datagrams, link.bytes, link.dropped) == (2, 7, 1)


def test_jitter_stays_in_bounds_and_keeps_order():
    arrivals = [fate[0][0] for fate in offer(channel(delay_ms=20, jitter_ms=10))]
    delays = [arrival - n / 1000 for n, arrival in enumerate(arrivals)]
    assert arrivals == sorted(arrivals)
    assert 0.010 <= min(delays) < 0.02 < max(delays) <= 0.030


def test_reorder_lets_datagrams_overtake():
    arrivals = [fate[0][0] for fate in offer(channel(reorder=0.1))]
    assert arrivals != sorted(arrivals)


def test_chances_have_their_stated_rates():
    assert mean(not f for f in offer(channel(loss=0.1))) == pytest.approx(0.1, abs=0.01)
    assert mean(len(f) for f in offer(channel(duplicate=0.1))) == pytest.approx(1.1, abs=0.01)
    flips = [
        (int.from_bytes(fate[0][1]) ^ int.from_bytes(b"abcd")).bit_count()
        for fate in offer(channel(corrupt=0.1))
    ]
    assert set(flips) == {0, 1}
    assert mean(flips) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(("share", "length"), [(0.2, 8), (0.95, 19)])
def test_bursts_have_their_stated_share_and_length(share, length):
    lost = [not fate for fate in offer(channel(burst_loss=share, burst_length=8), 60_000)]
    assert mean(lost) == pytest.approx(share, abs=0.02)
    bursts = [len(list(run)) for is_lost, run in groupby(lost) if is_lost]
    assert mean(bursts) == pytest.approx(length, rel=0.1)


def test_bandwidth_queues_then_drops_then_drains():
    link = channel(bandwidth_kbps=80, queue_bytes=3000)
    assert [times(link.transmit(0, KILOBYTE)) for _ in range(4)] == [[0.1], [0.2], [0.3], []]
    assert times(link.transmit(0.15, KILOBYTE)) == [0.4]
    assert times(link.transmit(5, KILOBYTE)) == [5.1]


def test_stall_holds_a_bounded_queue_and_lets_it_go():
    link = channel(delay_ms=10)
    link.stall(1, 13)
    fates = [times(link.transmit(2, KILOBYTE)) for _ in range(151)]
    assert fates == [[14.01]] * 150 + [[]]
    assert times(link.transmit(15, KILOBYTE)) == [15.01]


@pytest.mark.parametrize(
    ("direction", "passes"), [("up", [0, 1]), ("down", [1, 0]), ("both", [0, 0])]
)
def test_cut_and_restore(direction, passes):
    link = Link(LinkModel(), Random(1))
    link.cut(direction)
    assert [len(way.transmit(0, b"x")) for way in (link.up, link.down)] == passes
    link.restore()
    assert [len(way.transmit(0, b"x")) for way in (link.up, link.down)] == [1, 1]


def test_a_new_model_takes_effect():
    link = channel()
    link.model = LinkModel(loss=1)
    assert link.transmit(0, b"x") == []


def test_seed_decides_each_direction_whatever_the_other_carries():
    model = LinkModel(loss=0.3, jitter_ms=5, delay_ms=9)
    quiet, busy, other = (Link(model, Random(seed)) for seed in (4, 4, 5))
    offer(busy.down, 10)
    assert offer(quiet.up, 99) == offer(busy.up, 99) != offer(other.up, 99)


@pytest.mark.parametrize(
    "settings",
    [{"loss": 5}, {"delay_ms": -1}, {"jitter_ms": float("nan")}, {"bandwidth_kbps": 0}],
)
def test_impossible_models_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        LinkModel(**settings)


def test_datagrams_wait_out_a_tunnel_and_the_trace_repeats():
    trace = CapacityTrace("t", "test", [1, 4, 5], [10_000, 0, 1000])
    link = channel(trace=trace)
    fates = [times(link.transmit(at_s, KILOBYTE)) for at_s in (0, 2, 2, 10.5)]
    assert fates == [[0.1], [5.0], [5.1], [10.6]]


def test_trace_starts_where_and_when_it_is_told():
    trace = CapacityTrace("t", "test", [1, 4, 5], [10_000, 0, 10_000])
    link = Link(LinkModel(trace=trace, trace_start_s=3), Random(1), origin_s=1001)
    assert times(link.up.transmit(1001, KILOBYTE)) == [1002.1]


@given(
    st.lists(st.sampled_from([0, 0, 100, 1500]), min_size=1, max_size=8).filter(any),
    st.integers(0, 50),
    st.integers(1, 9000),
)
def test_capacity_agrees_with_counting_second_by_second(sizes, start_s, size):
    trace = CapacityTrace("t", "test", range(1, len(sizes) + 1), sizes)
    second, left = start_s, size
    while left > sizes[second % len(sizes)]:
        left -= sizes[second % len(sizes)]
        second += 1
    assert trace.sent_s(start_s, size) == pytest.approx(second + left / sizes[second % len(sizes)])


def test_an_echo_meets_the_recorded_round_trips_on_every_lap():
    recorded = [0.05, None, 5.3, 4.3, 3.3, 0.07, None, None, 2.5, 0.04, 0.06]
    trace = RoundTripTrace("t", "test", [Probe(*probe) for probe in enumerate(recorded)], 1)
    link = Link(LinkModel(trace=trace), Random(1))
    there = [link.up.transmit(second, b"x") for second in range(2 * len(recorded))]
    seen = [None] * len(there)
    for (arrival_s, _), second in sorted((f[0], n) for n, f in enumerate(there) if f):
        seen[second] = round(link.down.transmit(arrival_s, b"x")[0][0] - second, 6)
    assert seen == recorded * 2
    assert link.down.transmit(22 + 7, b"a poll into the tunnel") == []
