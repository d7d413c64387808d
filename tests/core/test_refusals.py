from dataclasses import replace

import pytest

from overlay import PeerRefused
from overlay.core.crypto.identity import Role
from overlay.core.handshake.refusals import REPORTS
from overlay.testing.fleet import Fleet
from overlay.testing.simulator import Simulator
from tests.support.scene import Scene, revocation_of, update


def test_a_revoked_train_is_named_once_a_minute():
    scene = Scene()
    update(scene.wayside, **revocation_of(scene, scene.train.config.identity.member))
    scene.advance(100)
    assert scene.wayside.events(PeerRefused) == 2 * [PeerRefused("train-1", "revoked")]


@pytest.mark.parametrize(("calendar_s", "reason"), [(0, "not-yet-valid"), (3e9, "expired")])
def test_a_train_out_of_date_is_named(calendar_s, reason):
    scene = Scene()
    config = scene.wayside.config
    scene.wayside.config = replace(config, identity=replace(config.identity, trust_clock=True))
    scene.wayside.calendar_offset_s = calendar_s
    scene.advance(2)
    assert scene.wayside.events(PeerRefused) == [PeerRefused("train-1", reason)]


@pytest.mark.parametrize("reason", ["wrong-role", "wrong-key", None])
def test_only_a_name_that_the_authority_signed_is_given(reason):
    sim = Simulator(1)
    sim.checker.progress = False
    wayside, config = sim.add_wayside(), sim.fleet.train("train-1")
    role = Role.RELAY if reason == "wrong-role" else Role.TRAIN
    shown = (sim.fleet if reason else Fleet(2)).identity("other", role)
    key = (config.identity if reason == "wrong-key" else shown).private_key
    member = replace(shown.member, role=Role.TRAIN)
    sim.add(replace(config, identity=replace(config.identity, member=member, private_key=key)))
    sim.advance(2)
    assert wayside.events(PeerRefused) == ([PeerRefused("other", reason)] if reason else [])


def test_a_crowd_is_named_at_a_bounded_rate():
    scene = Scene()
    trains = [scene.sim.add_train(f"crowd-{number}") for number in range(40)]
    update(scene.wayside, **revocation_of(scene, *(each.config.identity.member for each in trains)))
    scene.advance(1)
    assert REPORTS[1] <= len(scene.wayside.events(PeerRefused)) <= sum(REPORTS)
