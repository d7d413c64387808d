import json
import shutil

import pytest

from tests.support.releases import RELEASES, RELEASES_FOLDER


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    """A copy of one release's fixtures."""
    return shutil.copytree(RELEASES_FOLDER / request.param, tmp_path / request.param)


@pytest.fixture
def expected(release):
    return json.loads((release / "expected.json").read_text("utf-8"))
