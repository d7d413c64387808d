from dataclasses import replace

import msgspec
import pytest

from overlay.cli.status_table import render
from overlay.observe.status import Health, node_status, peer_status
from overlay.testing import Simulator


@pytest.fixture(scope="module")
def status():
    """A thousand trains, of which train-700 is on its last path."""
    sim = Simulator()
    wayside = sim.add_wayside()
    sim.add_train()
    sim.advance(1)
    member = wayside.engine.inspect.certificate("train-1")
    status = node_status(wayside.engine, wayside.now())
    well = peer_status(wayside.statistics().peers["train-1"], member)
    sim.link("train-1", "wifi").cut()
    sim.advance(125)
    status.peers.update({f"train-{number}": well for number in range(1, 1001)})
    status.peers["train-700"] = peer_status(wayside.statistics().peers["train-1"], member)
    return status


def test_the_worst_train_comes_first_with_its_switchover(status):
    lines = render(status)
    assert lines[0].endswith("Peers: 1 last-path, 999 ok")
    assert lines[3].split()[:5] == ["train-700", "last-path", "wifi", "down", "primary"]
    assert lines[3].endswith("wifi > lte, failure, 2 min ago")
    assert lines[4].split()[2:8] == ["lte", "*", "up", "join-on-failure", "10.0", "0.0%"]
    rest = [f"train-{number}" for number in range(1, 1001) if number != 700]
    assert [line.split()[0] for line in lines[5:]] == rest


def test_a_screen_holds_the_worst_and_counts_the_rest(status):
    lines = render(status, 23)
    assert len(lines) == 23
    assert lines[-1] == "and 982 more, none of them worse"


def test_a_name_cannot_steer_the_terminal(status):
    peer = status.peers["train-1"]
    path = replace(peer.paths["wifi"], bytes_sent=999_999)
    peer = msgspec.structs.replace(peer, health=Health.DOWN, paths={"a\nb": path})
    lines = render(msgspec.structs.replace(status, peers={"\x1b[2J": peer}))
    assert all(line.isprintable() for line in lines)
    assert " 1.0 MB" in lines[-1]
