from contextlib import ExitStack, asynccontextmanager, closing

import pytest
import trio

import overlay
from overlay.tunnel import udp
from tests.support.fleets import free_port, make_fleet
from tests.support.pages import blocks
from tests.support.processes import overlay_run, python, start
from tests.tunnel.programs import Program

__all__ = ["blocks", "free_port", "make_fleet", "overlay_run", "python", "start"]


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(trains=2)


@pytest.fixture
def forward(fleet):
    """Adds a [[forward]] to a node's file. A number is a port on loopback."""

    def written(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {written(item)}" for key, item in value.items()) + "}"
        return f'"127.0.0.1:{value}"' if isinstance(value, int) else f'"{value}"'

    def add(node, service="cbtc", **keys):
        lines = [f"{key} = {written(value)}" for key, value in {"service": service, **keys}.items()]
        with (fleet / f"{node}.toml").open("a") as file:
            file.write("\n[[forward]]\n" + "\n".join(lines) + "\n")
        return fleet / f"{node}.toml"

    return add


@pytest.fixture
async def program():
    with ExitStack() as stack:
        yield lambda **where: stack.enter_context(closing(Program(**where)))


@pytest.fixture
def daemon(fleet):
    @asynccontextmanager
    async def run(name):
        config = overlay.load_config(fleet / f"{name}.toml")
        with closing(udp.Forwarder(config)) as forwarder:
            async with overlay.open_node(config) as node, trio.open_nursery() as nursery:
                nursery.start_soon(forwarder.run, node)
                if name != "wayside":
                    await node.wait_for_peer("wayside")
                forwarder.node = node
                yield forwarder
                nursery.cancel_scope.cancel()

    return run


@pytest.fixture
def port(forward, free_port):
    """Where train-1 listens."""
    forward("train-1", peer="wayside", listen=(port := free_port()))
    return port
