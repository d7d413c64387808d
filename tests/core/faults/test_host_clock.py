import pytest

from overlay.testing.faults import Cut, Pause, Slew, Suspend
from overlay.testing.simulator import Simulator

# The timestamps of frames wrap round after this long.
WRAP_S = 2**32 / 1e6


def joined():
    sim = Simulator(1)
    wayside, train = sim.add_wayside(), sim.add_train("train-1", {"wifi": "primary"})
    sim.advance(1)
    return sim, train, wayside


@pytest.mark.parametrize("sleeper", ["train-1", "wayside"])
def test_nothing_stale_is_read_after_a_suspend(sleeper):
    sim, train, wayside = joined()
    sim.apply([Cut("train-1/wifi", duration_s=0.1), Suspend(sleeper, at_s=0.05, duration_s=10)])
    sim.advance(0.01)
    train.send("wayside", b"stale", lifetime_ms=1000)
    train.send("wayside", b"lasting", lifetime_ms=30_000)
    sim.advance(13)
    assert wayside.payloads == [b"lasting"]
    assert wayside.messages[0].age >= 10


@pytest.mark.parametrize("seconds", [10, WRAP_S, WRAP_S + 0.1])
def test_a_datagram_that_waited_in_the_socket_through_a_suspend_is_stale(seconds):
    sim, train, wayside = joined()
    sim.apply([Pause("wayside", duration_s=0.1), Suspend("wayside", at_s=0.05, duration_s=seconds)])
    sim.advance(0.01)
    train.send("wayside", b"stale", lifetime_ms=1000)
    sim.advance(0.02)
    train.kill()
    sim.advance(seconds + 2)
    assert wayside.payloads == []


@pytest.mark.parametrize("ppm", [-83_333, 83_333])
def test_a_slew_costs_no_message_and_no_path(ppm):
    sim, train, wayside = joined()
    sim.apply([Slew("train-1", ppm, duration_s=20), Slew("wayside", -ppm, duration_s=20)])
    told = len(train.timeline), len(wayside.timeline)
    for _ in range(20):
        train.send("wayside", b"poll")
        sim.advance(1)
    assert [0.005 <= message.age < 0.02 for message in wayside.messages] == [True] * 20
    assert (len(train.timeline), len(wayside.timeline)) == told
