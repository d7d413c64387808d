"""Paths that are alive but bad, gone by the kernel's word, or metered; and several peers."""

from dataclasses import replace

import pytest

from overlay import Alarm, PathState, Switchover
from overlay.testing.simulator import Simulator
from tests.support.scene import WIFI_ONLY, Scene, Stream, with_backup


def reasons(node):
    return [event.reason for event in node.events(Switchover)]


@pytest.mark.parametrize(
    ("limit", "harm", "cure"),
    [
        ({"loss_percent_max": 10}, {"loss": 0.3}, {"loss": 0}),
        ({"round_trip_ms_max": 80}, {"delay_ms": 90}, {"delay_ms": 5}),
    ],
)
def test_a_bad_primary_brings_in_the_backup_until_it_is_good_again(limit, harm, cure):
    scene = Scene(path_keys={"wifi": limit}).joined().talk()
    assert scene.lte.bytes == 0
    scene.wifi.set(**harm)
    scene.advance(3)
    assert scene.path("wifi").degraded
    assert scene.path("wifi").carrying and scene.path("lte", "wayside").carrying
    scene.wifi.set(**cure)
    scene.advance(8)
    assert scene.path("lte").state is PathState.IDLE
    scene.hush()
    assert reasons(scene.train) == reasons(scene.wayside) == ["degraded", "failback"]
    assert scene.up.whole and scene.down.whole


def test_the_only_path_is_used_however_bad():
    scene = Scene(WIFI_ONLY, path_keys={"wifi": {"round_trip_ms_max": 1}}).joined().talk()
    assert scene.path("wifi").degraded
    scene.hush()
    assert scene.up.whole and scene.down.whole


def test_a_link_that_the_system_calls_gone_is_left_at_once():
    scene = Scene(heartbeat_ms=1000).joined().talk()
    scene.wifi.cut()
    scene.train.engine.handle_link(scene.train.now(), "wifi", up=False)
    scene.train.flush(scene.train.now())
    scene.advance(1)
    scene.hush()
    assert scene.down.whole and scene.up.whole
    assert max(scene.down.gap_s, scene.up.gap_s) < 0.07


def metered(**keys):
    scene = Scene(with_backup("complete-redundancy"), path_keys={"lte": {"budget_mb": 0.1, **keys}})
    scene.joined().talk().advance(3)
    return scene


def test_a_spent_path_raises_one_alarm_and_serves_only_as_the_last_resort():
    scene = metered()
    assert scene.train.events(Alarm) == [Alarm("wayside", "budget-spent", "lte")]
    used_bytes = scene.path("lte").metered_bytes
    assert 100_000 <= used_bytes < 105_000
    assert used_bytes == scene.lte.bytes + 28 * (scene.lte.up.datagrams + scene.lte.down.datagrams)
    scene.advance(3)
    assert scene.path("lte").metered_bytes == used_bytes
    scene.wifi.cut()
    scene.advance(2)
    scene.hush()
    assert scene.up.whole and scene.down.whole


def test_a_spent_path_can_be_told_to_stop_until_its_next_period():
    scene = metered(when_spent="stop", budget_hours=1)
    scene.hush()
    used_bytes = scene.lte.bytes
    scene.wifi.cut()
    scene.advance(3590)
    assert scene.lte.bytes == used_bytes
    scene.advance(10)
    assert scene.is_up("lte")


def test_a_train_talks_to_two_waysides_and_outlives_one():
    sim = Simulator()
    east, west = sim.add_wayside("east"), sim.add_wayside("west")
    one = sim.fleet.train("train-1", {"wifi-east": "primary"}, peer="east")
    two = sim.fleet.train("train-1", {"wifi-west": "primary"}, peer="west")
    identity = replace(one.identity, peers=one.identity.peers + two.identity.peers)
    train = sim.add(replace(one, identity=identity, paths=one.paths + two.paths))
    sim.advance(1)
    assert train.broadcast(b"crossing") == 2
    sim.advance(1)
    assert east.payloads == west.payloads == [b"crossing"]
    stream = Stream(sim, train, west)
    east.kill()
    sim.advance(70)
    stream.on = False
    sim.advance(1)
    assert stream.whole and stream.gap_s < 0.02
    assert train.engine.joined() == ["west"]


def test_two_live_nodes_with_one_identity_raise_an_alarm_and_restarts_do_not():
    scene = Scene().joined()
    for _ in range(5):
        scene.train.restart()
        scene.advance(2)
    assert scene.wayside.events(Alarm) == []
    scene.sim.add(scene.train.config, host="twin")
    scene.advance(5)
    assert scene.wayside.events(Alarm) == [Alarm("train-1", "duplicate-identity")]


@pytest.mark.parametrize("direction", ["up", "down"])
def test_both_directions_move_when_one_end_alone_is_deaf(direction):
    scene = Scene().joined().talk()
    scene.wifi.cut(direction)
    scene.advance(2)
    assert scene.path("lte").carrying and scene.path("lte", "wayside").carrying
    scene.hush()
    assert scene.up.whole and scene.down.whole
