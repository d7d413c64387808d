import json
import time
from urllib.request import ProxyHandler, build_opener

import pytest
import trio

from overlay.observe.status import node_status, peer_slices
from overlay.testing import Simulator
from overlay_lab.support.measuring import free_ports
from tests.runtime.conftest import make_fleet  # noqa: F401
from tests.support.waiting import PATIENCE_S


def free_tcp_port():
    return free_ports(1)[0]


def get(url, **options):
    with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE_S, **options) as answer:
        return answer.read()


def get_json(url):
    return json.loads(get(url))


def eventually(find):
    """An OSError counts as "not yet"."""
    give_up_s, error = time.monotonic() + PATIENCE_S, None
    while time.monotonic() < give_up_s:
        try:
            if found := find():
                return found
        except OSError as caught:
            error = caught
        time.sleep(0.1)
    raise AssertionError("it never happened") from error


async def take_status(node):
    status = node_status(node.engine)
    async for peers in peer_slices(node.engine, node.now):
        status.peers.update(peers)
    return status


def status_of(node):
    return trio.run(take_status, node)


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


@pytest.fixture
def watched(make_fleet):  # noqa: F811
    """A fleet's folder, and the URL that its wayside will serve."""
    folder, port = make_fleet(), free_tcp_port()
    with (folder / "wayside.toml").open("a") as file:
        file.write(f'\n[monitor]\naddress = "127.0.0.1:{port}"\n')
    return folder, f"http://127.0.0.1:{port}"
