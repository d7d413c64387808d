"""Today's release can take over from a process of every release that hands over."""

import json

import pytest

from tests.release import inside
from tests.release.network import Network
from tests.release.record_frames import long_text, talk
from tests.support.releases import since

pytestmark = pytest.mark.parametrize("folder", since("0.2.0"))


def test_three_nodes_go_on_from_their_snapshots_with_nothing_lost_or_doubled(folder):
    head = json.loads((folder / "take-over/snapshots.json").read_text("utf-8"))
    network = Network(head["links"])
    for node, now_us in head["now_us"].items():
        snapshot = now_us, (folder / f"take-over/{node}.snapshot").read_bytes()
        network.add(folder / "fleet", node, head["calendar_s"], seed=1, snapshot=snapshot)
    script = [*talk(100, "train-2", "later"), [100, "wayside", "multicast", "line-4", "to a group"]]
    network.play(script, 700)

    # An event would show here too, such as that of a peer which had to join again.
    assert {name: sorted(s[-1] for s in host.seen) for name, host in network.hosts.items()} == {
        "wayside": sorted([long_text(3500), "unread", "up: later", "up: unsent"]),
        "train-1": ["first of two", "second", "to a group"],
        "train-2": ["down: later", "down: unsent"],
    }


@pytest.mark.parametrize(("node", "roster"), [("train-1", "wayside"), ("wayside", "train-1")])
def test_every_part_of_an_offer_is_read(folder, node, roster):
    parts = inside.read_offer((folder / f"take-over/{node}.offer").read_bytes())
    assert parts["/engine"].member.name == node
    assert parts["/transports"].endpoints
    assert roster in parts["/roster"].records
    assert [service for service, *_ in parts["overlay.tunnel"].ends] == ["log"]
    (program,) = parts["programs-1"].values()
    assert [each.greeted for each in program.connections] == [True]


def test_the_parts_of_a_tunnel_and_of_a_control_server_are_read(folder):
    tun, gateways = (
        inside.PARTS[name]((folder / f"take-over/{file}").read_bytes())
        for name, file in (("overlay.tun", "tun.state"), ("/gateways", "gateways.state"))
    )
    assert (tun.name, tun.peers) == ("rail0", {"train-1": ["10.78.1.0/24"]})
    assert (tun.changes.addresses, tun.changes.link) == ({"10.78.0.1/24"}, (False, 1500))
    assert (gateways.term, gateways.processes[0].batch) == (3, 9)
    assert gateways.unread[0][1][2] == b"frame"
