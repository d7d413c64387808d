"""Reading a node's status, from its monitor or straight from a simulated node."""

import json
import time
from urllib.request import ProxyHandler, build_opener

import trio

from overlay.observe.status import node_status, peer_slices
from overlay_lab.support.measuring import free_ports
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
    status = node_status(node.engine, node.now())
    async for peers in peer_slices(node.engine, node.now):
        status.peers.update(peers)
    return status


def status_of(node):
    return trio.run(take_status, node)
