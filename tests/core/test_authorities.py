"""Nodes that trust two authorities, and then only the newer, on the simulated clock."""

from dataclasses import replace

import pytest

from overlay import PeerJoined, PeerLeft
from overlay.core.crypto.identity import Issuer, public_key_of
from overlay.testing.fleet import VALID_S
from overlay_lab.studies.simulate.authority import install
from tests.core.mesh.line import Line
from tests.core.spool.railway import HOUR_MS, Railway, count
from tests.support.scene import Scene, Stream

NEW = Issuer.create("simulated", seed=b"n" * 32, **VALID_S)


def update(node, **changes):
    install(node, replace(node.config.identity, **changes))


def trust(sim, issuer=NEW):
    for node in sim.nodes.values():
        update(node, authorities=(sim.fleet.issuer.authority, issuer.authority))


def renew(node, key=None, issuer=NEW):
    old, key = node.config.identity.member, key or node.config.identity.private_key
    dates = {**VALID_S, "not_before_s": old.not_before_s + 1}
    member = issuer.issue(old.name, old.role, public_key_of(key), serial=old.serial, **dates)
    update(node, member=member, private_key=key)


def retire(wayside, *trains):
    update(wayside, authorities=(NEW.authority,))
    for train in trains:
        update(train, authorities=(NEW.authority,), peers=(wayside.config.identity.member,))


@pytest.mark.parametrize(("key", "wait_s"), [(None, 1), (b"k" * 32, 600)])
def test_no_message_is_lost_and_no_session_ends(key, wait_s):
    scene = Scene()
    sim, train, wayside = scene.sim, scene.train, scene.wayside
    sim.advance(1)
    streams = [Stream(sim, *pair, 0.5) for pair in ((train, wayside), (wayside, train))]
    trust(sim)
    renew(train, b"t" * 32)
    sim.advance(2)
    renew(wayside, key)
    sim.advance(wait_s)
    retire(wayside, train)
    sim.advance(3)
    for stream in streams:
        stream.on = False
    sim.advance(2)
    assert all(stream.whole for stream in streams)
    assert train.events(PeerLeft) == wayside.events(PeerLeft) == []


@pytest.mark.parametrize("train_is_renewed", [False, True])
def test_a_train_of_either_authority_fetches_the_waysides_new_key(train_is_renewed):
    scene = Scene()
    trust(scene.sim)
    renew(scene.wayside, b"k" * 32)
    if train_is_renewed:
        renew(scene.train)
    scene.train.restart()
    scene.sim.advance(5)
    assert scene.train.send("wayside", b"here")
    scene.sim.advance(1)
    assert scene.wayside.payloads == [b"here"]


def test_a_session_under_a_retired_authority_ends():
    scene = Scene()
    scene.sim.advance(1)
    trust(scene.sim)
    renew(scene.wayside)
    retire(scene.wayside)
    scene.sim.advance(5)
    assert scene.wayside.events(PeerLeft) == [PeerLeft("train-1", "revoked")]
    assert scene.wayside.events(PeerJoined) == [PeerJoined("train-1")]


@pytest.mark.parametrize("renewed", ["a", "b", "ab"])
def test_a_neighbour_relays_at_each_stage(renewed):
    line = Line("ab", "ab")
    trust(line.sim)
    for name in renewed:
        renew(getattr(line, name))
    line.advance(1)
    if renewed == "ab":
        renew(line.wayside)
        retire(line.wayside, line.a, line.b)
    line.talk(line.a, line.wayside)
    line.cut_wifi("a")
    line.advance(3)
    assert line.route("a") == "abw"
    line.hush()


@pytest.mark.parametrize("restart", [False, True])
def test_messages_are_stored_for_a_node_that_was_away_at_the_retirement(restart):
    line = Railway("a")
    trust(line.sim)
    renew(line.a)
    line.advance(1)
    line.leave("a")
    line.advance(120)
    renew(line.w)
    retire(line.w, line.a)
    if restart:
        line.w.restart()
        line.a.restart()
    assert line.a.send("wayside", b"up", lifetime_ms=HOUR_MS)
    assert line.w.send("a", b"down", lifetime_ms=HOUR_MS)
    line.arrive("a", 10)
    assert (line.w.payloads, line.a.payloads) == ([b"up"], [b"down"])
    assert count(line.a, "damaged") == count(line.w, "damaged") == 0


@pytest.mark.parametrize("trust_clock", [False, True])
def test_an_authoritys_dates_count_only_with_a_trusted_clock(trust_clock):
    ended = Issuer.create("simulated", seed=b"e" * 32, not_before_s=1000, not_after_s=2000)
    scene = Scene()
    trust(scene.sim, ended)
    renew(scene.train, issuer=ended)
    update(scene.wayside, trust_clock=trust_clock)
    scene.wayside.restart()
    scene.sim.advance(5)
    counters = scene.wayside.statistics().counters
    assert bool(counters["handshakes_expired"]) == trust_clock != bool(counters["handshakes"])
