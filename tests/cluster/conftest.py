from contextlib import closing

import pytest

from overlay_lab.bench.gateways.site import Site


@pytest.fixture
def site(tmp_path, system_tool):
    system_tool("redis-server")
    with closing(Site(tmp_path)) as made:
        yield made
