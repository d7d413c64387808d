"""The files that users start from, on real sockets."""

from pathlib import Path

import pytest
import trio

import overlay
from overlay.fleet.create import add_train, init_fleet
from tests.support import fleets
from tests.support.waiting import PATIENCE_S

CONFIGS = Path(__file__).parents[3] / "configs"
TRAIN_EXAMPLES = sorted(path.name for path in CONFIGS.glob("*.toml") if path.stem != "wayside")


def free_ports(host):
    try:
        return fleets.free_ports(host)
    except OSError:
        pytest.skip(f"this machine has no {host}")


async def first_message(wayside, train_file):
    with trio.fail_after(PATIENCE_S):
        async with overlay.open_node(train_file) as train:
            await train.wait_for_peer("wayside")
            await train.send("wayside", b"position 1520", lifetime_ms=PATIENCE_S * 1000)
            message = await wayside.receive()
    return message.sender, message.payload


@pytest.mark.parametrize("host", ["127.0.0.1", "::1", "localhost"])
async def test_a_train_added_later_joins_the_running_wayside(tmp_path, host):
    init_fleet(tmp_path, trains=1, host=host, ports=free_ports(host))
    async with overlay.open_node(tmp_path / "wayside.toml") as wayside:
        assert await first_message(wayside, add_train(tmp_path)) == ("train-2", b"position 1520")


@pytest.mark.parametrize("example", TRAIN_EXAMPLES)
async def test_each_example_reaches_the_example_wayside(fleet, example):
    wifi, lte = free_ports("127.0.0.1")
    for name in (example, "wayside.toml"):
        text = (CONFIGS / name).read_text()
        (fleet / name).write_text(text.replace(":47001", f":{wifi}").replace(":47002", f":{lte}"))
    async with overlay.open_node(fleet / "wayside.toml") as wayside:
        assert await first_message(wayside, fleet / example) == ("train-1", b"position 1520")
