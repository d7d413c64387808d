import json
import shutil

import pytest

from tests.release import live
from tests.support.releases import COMMITS, RELEASES, RELEASES_FOLDER


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    """A copy of one release's fixtures."""
    return shutil.copytree(RELEASES_FOLDER / request.param, tmp_path / request.param)


@pytest.fixture
def expected(release):
    return json.loads((release / "expected.json").read_text("utf-8"))


@pytest.fixture(scope="session", params=COMMITS)
def release_code(request, tmp_path_factory, unavailable):
    """The folder that holds one release's library."""
    folder = tmp_path_factory.mktemp(f"release-{request.param}-")
    try:
        return live.install(request.param, COMMITS[request.param], folder)
    except live.HistoryMissingError as error:
        unavailable(str(error))


@pytest.fixture
def first_release_only(request, release_code):
    """For a test of what release 0.1.0 lacks."""
    if request.node.callspec.params["release_code"] != "0.1.0":
        pytest.skip("only release 0.1.0 lacks this")


@pytest.fixture(params=["old-train", "old-wayside"])
def mixed_releases(request, release_code):
    """The arguments `train` and `wayside` of `live.open_pair`: one is old, and one is today's."""
    if request.param == "old-train":
        return {"train": release_code, "wayside": live.TODAY}
    return {"train": live.TODAY, "wayside": release_code}
