"""A node that has no certificate of a wayside fetches it, and takes only the right one."""

from dataclasses import replace

import pytest

from overlay import PeerJoined
from overlay.core.crypto.identity import Role
from overlay.core.wire.frames import CERTIFICATE
from overlay.testing.fleet import Fleet
from overlay.testing.simulator import Simulator


def without_zone_2(config, revocations=()):
    peers = tuple(peer for peer in config.identity.peers if peer.name != "zone-2")
    return replace(config, identity=replace(config.identity, peers=peers, revocations=revocations))


def train_of(sim, **options):
    return sim.fleet.train("train-1", waysides=["wayside", "zone-2"], **options)


def revocation_of(sim, name, role):
    serial = sim.fleet.identity(name, role).member.serial
    return (sim.fleet.issuer.revoke({serial: 1_700_000_000}, now_s=1_700_000_000),)


def joined(node):
    return {event.peer for event in node.events(PeerJoined)}


def attaching_s(sim, train):
    start_s = sim.now
    train.attach("zone-2")
    while not train.statistics().peers["zone-2"].joined:
        assert sim.now < start_s + 1
        sim.advance(0.001)
    return sim.now - start_s


def test_only_the_first_attach_waits_for_the_certificate():
    sim = Simulator(1)
    sim.add_wayside()
    zone = sim.add_wayside("zone-2")
    train = sim.add(without_zone_2(train_of(sim, on_demand=["zone-2"])))
    frames = []
    sim.link("train-1", "zone-2-wifi").tap = lambda way, frame: frames.append(frame)
    sim.advance(10)
    assert frames == []

    first_s = attaching_s(sim, train)
    train.send("zone-2", b"here")
    sim.advance(1)
    train.release("zone-2")
    sim.advance(5)
    assert zone.payloads == [b"here"]
    assert first_s / attaching_s(sim, train) == pytest.approx(2, abs=0.5)


def test_a_zone_that_opens_later_is_joined():
    sim = Simulator(1)
    sim.add_wayside()
    zone = sim.add_wayside("zone-2")
    sim.advance(0.1)
    zone.kill()
    train = sim.add(without_zone_2(train_of(sim)))
    sim.advance(60)
    assert joined(train) == {"wayside"}
    zone.start()
    sim.advance(6)
    assert joined(train) == {"wayside", "zone-2"}


def test_a_wayside_fetches_its_neighbours_certificate():
    sim = Simulator(1)
    sim.add_wayside("zone-2")
    wayside = sim.add(without_zone_2(sim.fleet.wayside(peers=["zone-2"])))
    sim.advance(1)
    assert joined(wayside) == {"zone-2"}


@pytest.mark.parametrize(
    ("answering", "counter"),
    [
        (lambda sim: sim.fleet.identity("zone-3", Role.WAYSIDE), "handshakes_impostor"),
        (lambda sim: sim.fleet.identity("zone-2", Role.TRAIN), "handshakes_impostor"),
        (lambda sim: Fleet(2).identity("zone-2", Role.WAYSIDE), "handshakes_foreign"),
        (lambda sim: sim.fleet.identity("zone-2", Role.WAYSIDE), "handshakes_revoked"),
    ],
)
def test_no_other_certificate_is_taken(answering, counter):
    sim = Simulator(1)
    sim.add_wayside()
    lists = revocation_of(sim, "zone-2", Role.WAYSIDE) if counter == "handshakes_revoked" else ()
    train = sim.add(without_zone_2(train_of(sim), lists))
    sim.advance(0.5)
    answer = bytes([CERTIFICATE]) + answering(sim).member.der
    train.arrive("zone-2-wifi", None, answer)
    sim.advance(0.1)
    assert train.statistics().counters[counter] == 1


def test_a_revocation_passes_from_zone_to_zone():
    sim = Simulator(1)
    sim.add_wayside("zone-2", peers=["wayside"])
    last = sim.add_wayside("zone-3", peers=["zone-2"])
    config, lists = sim.fleet.wayside(), revocation_of(sim, "train-1", Role.TRAIN)
    sim.add(replace(config, identity=replace(config.identity, revocations=lists)))
    sim.advance(10)
    train = sim.add_train("train-1", waysides=["zone-3"])
    sim.advance(5)
    assert joined(train) == set()
    assert last.statistics().counters["handshakes_revoked"] > 0


def test_a_take_over_keeps_a_fetched_certificate_and_still_fetches_a_missing_one():
    sim = Simulator(1)
    sim.add_wayside()
    sim.add_wayside("zone-2")
    train = sim.add(without_zone_2(train_of(sim, on_demand=["zone-2"])))
    sim.advance(1)
    train.take_over()
    first_s = attaching_s(sim, train)
    train.release("zone-2")
    sim.advance(5)
    train.take_over()
    assert first_s / attaching_s(sim, train) == pytest.approx(2, abs=0.5)
