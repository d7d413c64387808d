import pytest

from tests.runtime.conftest import make_fleet  # noqa: F401


@pytest.fixture
def fleet(make_fleet):  # noqa: F811
    return make_fleet(trains=2)


@pytest.fixture
def quick_looks(monkeypatch):
    monkeypatch.setattr("overlay.runtime.key_watch.LOOK_INTERVAL_S", 0.02)
