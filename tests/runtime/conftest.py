import pytest

from tests.support.fleets import free_port, make_fleet, quick_looks
from tests.support.processes import start

__all__ = ["free_port", "make_fleet", "quick_looks", "start"]


@pytest.fixture
def fleet(make_fleet):
    return make_fleet()
