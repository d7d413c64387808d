"""The source ports of a simulated link."""

import pytest

from overlay.testing import Simulator


@pytest.fixture
def sim():
    sim = Simulator()
    sim.add_wayside()
    sim.add_train(paths={"lte": "primary"})
    sim.advance(1)
    return sim


def test_an_old_port_receives_for_twelve_seconds(sim):
    link = sim.link("train-1", "lte")
    link.cut()
    old = link.address
    sim.advance(14)
    assert link.address != old
    assert link.receives_at(old)
    sim.advance(3)
    assert not link.receives_at(old)


@pytest.mark.parametrize("fault", ["kill_port", "change_address", "restart"])
def test_a_fault_ends_the_old_ports_for_good(sim, fault):
    link = sim.link("train-1", "lte")
    first = link.address
    link.reopen()
    second = link.address
    getattr(sim.nodes["train-1"] if fault == "restart" else link, fault)()
    sim.advance(5)
    assert link.receives_at(link.address)
    assert not link.receives_at(first)
    assert not link.receives_at(second)
