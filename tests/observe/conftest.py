import pytest

from overlay.testing import Simulator
from tests.support.fleets import make_fleet, quick_looks

__all__ = ["make_fleet", "quick_looks"]


@pytest.fixture
def line():
    """A simulated wayside with one train in each state, worst last."""
    sim = Simulator(seed=1)
    sim.add_wayside()
    sim.add_train("train-1")
    sim.add_train("train-2", {"wifi": "primary", "rear": "primary", "lte": "complete-redundancy"})
    sim.add_train("train-3")
    sim.add_train("train-4", {"wifi": "primary"})
    sim.advance(1)
    for train, path in ("train-2", "rear"), ("train-3", "wifi"), ("train-4", "wifi"):
        sim.link(train, path).cut()
    sim.advance(5)
    return sim
