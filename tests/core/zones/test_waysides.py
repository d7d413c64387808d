"""Waysides that have paths to each other."""

from dataclasses import replace
from random import Random

import pytest

from overlay import MessageExpired, Outcome, PeerJoined, PeerLeft, Switchover
from overlay.config import SpoolConfig
from overlay.config.validate import to_settings
from overlay.core.crypto.identity import Role
from overlay.testing import LinkModel, Simulator
from tests.support.scene import act, give


class Pair:
    def __init__(self, seed=1, delay_ms=10, **keys):
        self.sim = sim = Simulator(seed, link=LinkModel(delay_ms=delay_ms))
        self.ends = [sim.add_wayside(a, peers=[b], **keys) for a, b in ("ab", "ba")]
        self.a, self.b = self.ends
        self.sent = {"a": [], "b": []}

    def talk(self, seconds, lifetime_ms=5000):
        for _ in range(round(seconds / 0.02)):
            for node, other in (self.ends, self.ends[::-1]):
                payload = b"%d" % len(self.sent[node.name])
                if node.send(other.name, payload, lifetime_ms=lifetime_ms):
                    self.sent[node.name].append(payload)
            self.sim.advance(0.02)

    def link_in_use(self):
        [node] = [node for node in self.ends if node.engine.inspect.dials(self.other(node))]
        return self.sim.link(node, self.other(node))

    def other(self, node):
        return "b" if node is self.a else "a"

    def check_nothing_lost(self):
        self.sim.advance(3)
        for node in self.ends:
            assert sorted(node.payloads, key=int) == self.sent[self.other(node)] != []
            assert node.events(PeerJoined) == [PeerJoined(self.other(node))]
            assert node.events(PeerLeft) == node.events(MessageExpired) == []
            assert list(node.statistics().peers) == [self.other(node)]


@pytest.mark.parametrize("use", ["complete-redundancy", "standby", "join-on-failure"])
def test_a_path_between_waysides_has_every_use(use):
    sim = Simulator(1)
    first = sim.add_wayside()
    second = sim.add_wayside("zone-2", peers=["wayside"], paths={"fibre": "primary", "lte": use})
    sim.advance(1)
    sim.link(second, "wayside-fibre").cut()
    sent = [first.send_confirmed("zone-2", b"down"), second.send_confirmed("wayside", b"up")]
    sim.advance(1)
    assert [each.outcome for each in sent] == [Outcome.READ] * 2
    assert [event.new_path for event in first.events(Switchover)] == ["wayside-lte"]


@pytest.mark.parametrize("late", ["a", "b"])
@pytest.mark.parametrize("late_ms", [0, 5, 10, 15, 20, 25, 35, 500])
def test_two_that_join_each_other_end_up_with_one_peer(late, late_ms):
    pair = Pair()
    pair.sim.advance(0)
    for link in ("ab", "ba"):
        pair.sim.link(*link)
    pair.sim.nodes[late].kill()
    pair.sim.after(late_ms / 1000, pair.sim.nodes[late].start)
    pair.talk(2)
    handshakes = pair.a.totals()["handshakes"]
    pair.talk(5)
    pair.check_nothing_lost()
    assert pair.a.totals()["handshakes"] == handshakes <= 2


@pytest.mark.parametrize("direction", ["both", "up", "down"])
@pytest.mark.parametrize("dead", ["ab", "ba"])
def test_the_paths_of_either_end_are_enough(dead, direction):
    pair = Pair()
    pair.sim.link(*dead).cut(direction)
    pair.talk(8)
    pair.check_nothing_lost()
    assert pair.a.totals()["handshakes"] == 1


@pytest.mark.parametrize("direction", ["both", "up", "down"])
def test_when_one_ends_paths_die_the_others_take_over_with_nothing_lost(direction):
    pair = Pair()
    pair.talk(2)
    for _ in range(4):
        (link := pair.link_in_use()).cut(direction)
        pair.talk(2, lifetime_ms=1000)
        link.restore()
        pair.talk(1)
        assert pair.link_in_use() is not link
    pair.check_nothing_lost()


@pytest.mark.parametrize("goodbye", [False, True])
@pytest.mark.parametrize("name", ["a", "b"])
def test_a_restart_is_seen_once(name, goodbye):
    pair = Pair()
    node = pair.sim.nodes[name]
    other = pair.sim.nodes[pair.other(node)]
    for count in range(1, 4):
        pair.talk(2)
        node.stop() if goodbye else node.kill()
        node.start()
        pair.sim.advance(0.2)
        assert node.engine.reaches(other.name) and other.engine.reaches(name)
        assert len(other.events(PeerLeft)) == count


@pytest.mark.parametrize("seed", range(12))
def test_no_run_of_faults_loses_or_doubles_a_message(seed):
    rng = Random(seed)
    pair = Pair(seed, paths={"fibre": "primary", "lte": "join-on-failure"}, in_order=seed % 2 == 1)
    pair.talk(1)
    for _ in range(15):
        for link in pair.sim.links.values():
            link.restore()
            link.set(delay_ms=rng.choice([1, 10, 120]), loss=rng.choice([0, 0, 0.2]))
            if rng.random() < 0.6:
                link.cut(rng.choice(["both", "up", "down"]))
        pair.talk(rng.choice([0.1, 0.4, 1.5]), lifetime_ms=60_000)
    pair.sim.settle()
    pair.check_nothing_lost()


def test_a_reload_adds_and_removes_paths_to_a_wayside_that_has_joined():
    pair = Pair()
    pair.sim.checker.progress = False  # it knows only the paths that a node started with
    both, none = to_settings(pair.b.config), to_settings(replace(pair.b.config, paths=()))
    pair.talk(1)
    for settings in (none, both):
        act(pair.b, "update_paths", settings)
        pair.talk(1)
    pair.sim.link("a", "b").cut()
    pair.talk(2)
    pair.check_nothing_lost()


@pytest.mark.parametrize("paths_at", ["a", "b", "ab"])
def test_a_train_cannot_take_the_place_of_a_wayside(paths_at):
    sim = Simulator(1)
    sim.checker.progress = False
    a, _ = (sim.add_wayside(x, peers=[y] * (x in paths_at)) for x, y in ("ab", "ba"))
    sim.advance(1)
    posing = sim.add(sim.fleet.train("b", peer="a"), host="posing")
    sim.advance(5)
    assert a.engine.inspect.certificate("b").role is Role.WAYSIDE
    assert a.events(PeerLeft) == [] and not posing.engine.reaches("a")


@pytest.mark.parametrize("name", ["a", "b"])
def test_a_take_over_keeps_the_reserve(name):
    pair = Pair()
    for _ in range(3):
        pair.talk(2)
        pair.sim.nodes[name].take_over()
        pair.talk(0.5)
        (link := pair.link_in_use()).cut()
        pair.talk(2)
        link.restore()
    pair.check_nothing_lost()


@pytest.mark.parametrize("source", ["a", "b"])
def test_a_revocation_reaches_the_other_wayside_and_its_trains(source):
    pair = Pair()
    trains = [pair.sim.add_train(f"train-{name}", peer=name) for name in "ab"]
    pair.talk(2)
    pair.link_in_use().cut()
    pair.talk(1)
    signed = pair.sim.fleet.issuer.revoke({1 << 100: 0}, now_s=0)
    give(pair.sim.nodes[source], signed)
    pair.talk(3)
    assert all(node.engine.identity.revoked == signed.serials for node in pair.ends + trains)


def test_a_stored_message_between_trains_stays_with_the_wayside_that_took_it():
    sim, spool = Simulator(1), SpoolConfig("unused", size_mb=1, store_over_ms=5000)
    configs = [sim.fleet.wayside(), sim.fleet.wayside("zone-2", peers=["wayside"])]
    configs += [sim.fleet.train(name) for name in ("train-1", "train-2")]
    _, zone, sender, recipient = (sim.add(replace(each, spool=spool)) for each in configs)
    sim.advance(1)
    sender.seek("train-2")
    sim.advance(3)
    assert sender.send("train-2", b"now", lifetime_ms=3_600_000)
    sim.advance(3)
    recipient.stop()
    sim.advance(3)
    assert sender.send("train-2", b"later", lifetime_ms=3_600_000)
    sim.advance(5)
    sender.stop()
    assert zone.statistics().counters["spool_carried"] == 0
    recipient.start()
    sim.advance(5)
    assert recipient.payloads == [b"now", b"later"]
