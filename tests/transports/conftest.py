import pytest

from tests.support.fleets import make_fleet

__all__ = ["make_fleet"]


@pytest.fixture
def fleet(make_fleet):
    return make_fleet()
