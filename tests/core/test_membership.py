from dataclasses import replace

import pytest

from overlay import PeerJoined, PeerLeft
from overlay.core.crypto.identity import Role
from overlay.core.wire import frames
from overlay.testing.fleet import Fleet
from overlay.testing.simulator import Simulator
from tests.support.scene import Scene, renewal, revocation_of, update


def test_a_train_of_another_overlay_never_joins():
    sim = Simulator(1)
    wayside = sim.add_wayside()
    train = sim.add(Fleet(1, "another").train("train-1"))
    sim.advance(5)
    assert wayside.events(PeerJoined) == train.events(PeerJoined) == []
    assert wayside.statistics().counters["handshakes_foreign"] > 0


def test_a_stranger_that_knows_the_waysides_certificate_gets_no_answer():
    sim = Simulator(1)
    wayside = sim.add_wayside()
    stranger = Fleet(2).identity("train-1", Role.TRAIN)
    config = sim.fleet.train("train-1")
    sim.add(replace(config, identity=replace(stranger, peers=config.identity.peers)))
    answers = []
    sim.link("train-1", "wifi").tap = lambda way, frame: way == "down" and answers.append(frame)
    sim.advance(5)
    assert wayside.statistics().counters["handshakes_foreign"] > 0
    # Any frame of an unknown session gets a reset, which only repeats that frame's session id.
    assert {(frame[0], len(frame)) for frame in answers} <= {(frames.STATELESS_RESET, 5)}


def impersonate(sim, **changes):
    wayside = sim.add_wayside()
    honest = sim.add_train("train-1")
    sim.advance(1)
    config = sim.fleet.train("train-2")
    sim.add(replace(config, identity=replace(config.identity, **changes)), host="impostor")
    sim.advance(3)
    assert wayside.events(PeerJoined) == [PeerJoined("train-1")]
    assert wayside.events(PeerLeft) == honest.events(PeerLeft) == []
    return wayside.statistics().counters


def test_a_train_cannot_use_the_certificate_of_another():
    sim = Simulator(1)
    stolen = sim.fleet.identity("train-1", Role.TRAIN).member
    assert impersonate(sim, member=stolen)["handshakes_impostor"] > 0


def test_a_train_cannot_change_the_name_in_its_certificate():
    sim = Simulator(1)
    own = sim.fleet.identity("train-2", Role.TRAIN).member
    forged = replace(own, der=own.der.replace(b"train-2", b"train-1"))
    assert impersonate(sim, member=forged)["handshakes_foreign"] > 0


def test_a_relay_may_not_join_a_wayside():
    sim = Simulator(1)
    other = sim.fleet.identity("relay-1", Role.RELAY)
    claimed = replace(other.member, role=Role.TRAIN)
    counters = impersonate(sim, member=claimed, private_key=other.private_key)
    assert counters["handshakes_impostor"] > 0


@pytest.mark.parametrize("name", ["train-2", "wayside"])
def test_a_train_cannot_pose_as_the_wayside(name):
    sim = Simulator(1)
    sim.checker.progress = False
    theirs = sim.fleet.identity(name, Role.TRAIN)
    posing = replace(theirs, member=replace(theirs.member, name="wayside", role=Role.WAYSIDE))
    sim.add(replace(sim.fleet.wayside(), identity=posing))
    train = sim.add_train()
    sim.advance(10)
    assert train.events(PeerJoined) == []
    assert train.statistics().counters["handshakes_impostor"] > 0


@pytest.mark.parametrize("end", ["train", "wayside"])
@pytest.mark.parametrize("calendar_s", [0, 3e9])
def test_a_node_that_trusts_its_clock_refuses_a_certificate_out_of_date(end, calendar_s):
    scene = Scene()
    node = getattr(scene, end)
    node.config = replace(node.config, identity=replace(node.config.identity, trust_clock=True))
    node.calendar_offset_s, true_s = calendar_s, node.calendar_offset_s
    scene.advance(2)
    assert node.events(PeerJoined) == []
    assert node.statistics().counters["handshakes_expired"] > 0
    node.calendar_offset_s = true_s
    scene.joined()


def test_a_revoked_train_loses_its_session_and_no_other_train_notices():
    scene = Scene().joined().talk()
    other = scene.sim.add_train("train-2")
    scene.advance(1)
    update(scene.wayside, **revocation_of(scene, other.config.identity.member))
    other.send("wayside", b"too late")
    scene.advance(1)
    update(scene.wayside)  # an older list comes back
    scene.advance(5)
    scene.hush()
    assert scene.wayside.events(PeerLeft) == [PeerLeft("train-2", "revoked")]
    assert scene.wayside.engine.joined() == ["train-1"] and other.engine.joined() == []
    assert scene.wayside.statistics().counters["handshakes_revoked"] > 0
    assert scene.up.whole and scene.down.whole and scene.down.gap_s < 0.011


def test_a_handshake_under_way_ends_with_the_revocation():
    scene = Scene()
    scene.advance(0.007)
    update(scene.wayside, **revocation_of(scene, scene.train.config.identity.member))
    scene.advance(2)
    assert scene.wayside.events(PeerJoined) == []


@pytest.mark.parametrize("new_key", [False, True])
@pytest.mark.parametrize("end", ["train", "wayside"])
def test_a_renewal_under_traffic_loses_nothing(end, new_key):
    scene = Scene().joined().talk(interval_s=0.25)
    node, other = (scene.train, scene.wayside)[:: 1 if end == "train" else -1]
    old = node.config.identity
    update(node, **renewal(scene, node, b"k" * 32 if new_key else old.private_key))
    scene.advance(1 if end == "train" else 610)
    update(other, **revocation_of(scene, old.member))
    scene.advance(1)
    scene.hush()
    assert scene.up.whole and scene.down.whole and scene.down.gap_s < 0.251
    assert scene.train.events(PeerLeft) == scene.wayside.events(PeerLeft) == []
    assert scene.lte.bytes == 0


@pytest.mark.parametrize(("not_before_s", "joins"), [(1_700_000_000, True), (1_000_000_000, False)])
def test_a_train_fetches_a_newer_certificate_of_the_wayside_but_no_older(not_before_s, joins):
    scene = Scene()
    renewed = renewal(scene, scene.wayside, b"k" * 32, not_before_s)
    config = scene.wayside.config
    scene.wayside.config = replace(config, identity=replace(config.identity, **renewed))
    scene.advance(3)
    assert scene.train.engine.reaches("wayside") == joins


def test_a_running_node_keeps_its_name():
    scene = Scene().joined()
    with pytest.raises(ValueError, match="restart"):
        update(scene.train, member=scene.sim.fleet.identity("train-2", Role.TRAIN).member)
