"""The `simulator` fixture.

pytest loads this in every project that has railoverlay installed. So it stands outside `overlay`,
and imports nothing of it until a test asks.
"""

from collections.abc import Generator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from overlay.testing import Simulator

_SIMULATOR: pytest.StashKey[Simulator] = pytest.StashKey()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("railoverlay").addoption(
        "--overlay-seed", type=int, default=0, help="the seed of the `simulator` fixture"
    )


@pytest.fixture
def simulator(request: pytest.FixtureRequest) -> Simulator:
    """An empty `overlay.testing.Simulator`, whose timeline is shown if the test fails."""
    from overlay.testing import Simulator

    sim = request.node.stash[_SIMULATOR] = Simulator(request.config.getoption("--overlay-seed"))
    return sim


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None]:
    __tracebackhide__ = True
    try:
        return (yield)
    except (Exception, pytest.fail.Exception) as error:
        if sim := item.stash.get(_SIMULATOR, None):
            sim.explain(error)
        raise
