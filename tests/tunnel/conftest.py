import pytest

from tests.support.fleets import free_port, make_fleet
from tests.support.pages import blocks
from tests.support.processes import overlay_run, python, start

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
