"""The faults that narrow a link, fill its queue and raise its delay, and the streams over it."""

import pytest

from overlay.testing import faults
from overlay.testing.strategies import Send, Setup

LINK = "train-1/wifi"


def play(schedule, *sends, seconds, **setup):
    sim = Setup(paths={"wifi": "primary"}, settings={"heartbeat_ms": 1000}, **setup).build()
    sim.advance(1)
    sim.apply(schedule)
    for send in sends:
        send.apply(sim)
    sim.advance(seconds)
    return sim


def ages_s(schedule, sender="train-1", receiver="wayside", size=8, **setup):
    """Of a message sent each second. An age is measured by the test, and not by the overlay."""
    sim, ages = play(schedule, seconds=0, **setup), {}
    sim.nodes[receiver].on_message = lambda message: ages.update(
        {message.payload[0]: sim.now - 1 - message.payload[0]}
    )
    for second in range(6):
        sim.nodes[sender].send(receiver, bytes([second]) * size, lifetime_ms=10_000)
        sim.advance(1)
    return [ages[second] for second in range(6)]


def test_a_bottleneck_slows_one_direction_while_it_lasts():
    narrow = [faults.Bottleneck(LINK, 80, direction="up", duration_s=2.5)]
    assert ages_s(narrow, size=900) == pytest.approx([0.1] * 3 + [0.005] * 3, abs=0.015)
    assert max(ages_s(narrow, "wayside", "train-1", size=900)) < 0.01


def test_a_delay_climbs_evenly_and_stays_until_the_fault_ends():
    climb = [faults.ClimbingDelay(LINK, 605, climb_s=3, at_s=0.05, duration_s=4.5)]
    assert ages_s(climb) == pytest.approx([0.005, 0.205, 0.405, 0.605, 0.605, 0.005], abs=0.005)


def test_cross_traffic_fills_the_queue_by_what_it_offers_over_the_bandwidth():
    crowd = [faults.CrossTraffic(LINK, 1.2, direction="up", duration_s=3)]
    ages = ages_s(crowd, bandwidths_kbps={"wifi": (1000, 1000)})
    assert ages == pytest.approx([0, 0.2, 0.4, 0.6, 0, 0], abs=0.05)


def test_settling_waits_for_a_deep_queue_to_drain():
    crowd = [faults.CrossTraffic(LINK, 20, duration_s=1)]
    sim = play(crowd, seconds=0, bandwidths_kbps={"wifi": (64, 64)})
    sim.settle()
    assert sim.nodes["train-1"].statistics().peers["wayside"].paths["wifi"].state == "up"


@pytest.mark.parametrize("waits", [False, True])
def test_only_a_sender_that_waits_gets_all_of_its_bulk_taken(waits):
    bulk = Send("train-1", "wayside", 60_000, 80, 30_000, service="log", waits=waits)
    messages = play([], bulk, seconds=3).nodes["wayside"].messages
    assert (len(messages) == 80) is waits
    assert {message.service for message in messages} == {"log"}


def test_a_stream_sends_one_message_in_each_interval():
    sim = play([], Send("wayside", "train-1", 20, count=9, interval_s=0.5), seconds=2.1)
    assert len(sim.nodes["train-1"].messages) == 5


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda: faults.Bottleneck(LINK, 0), "bandwidth_kbps is 0. Make it positive"),
        (lambda: faults.CrossTraffic(LINK, -1), "load is -1, but must be finite"),
        (lambda: faults.ClimbingDelay(LINK, 100, climb_s=-1), "climb_s is -1, but must be"),
        (lambda: Send("train-1", "wayside", 1, interval_s=-1), "interval_s is -1, but must be"),
    ],
)
def test_a_wrong_amount_is_refused_at_once(make, error):
    with pytest.raises(ValueError, match=error):
        make()
