"""A train attaches to a zone and releases it, on the simulated clock."""

from dataclasses import replace

import pytest

from overlay import Alarm, MessageExpired, Outcome, PathTested, PeerJoined, PeerLeft
from overlay.config import PeerConfig
from overlay.config.validate import to_settings
from overlay.core.events import Attachment
from overlay.core.wire import structs
from overlay.testing import LinkModel, Simulator
from tests.support.scene import act

RELEASED = PeerLeft("zone-2", "released")


class Line:
    def __init__(self, seed=1, *, attached=True, **link):
        self.sim = sim = Simulator(seed, link=LinkModel(**{"delay_ms": 20, **link}))
        self.first, self.zone = sim.add_wayside(), sim.add_wayside("zone-2")
        config = sim.fleet.train("train-1", waysides=["wayside", "zone-2"], on_demand=["zone-2"])
        paths = [replace(p, test_interval_s=5) if "2-lte" in p.name else p for p in config.paths]
        self.train = sim.add(replace(config, paths=tuple(paths)))
        self.wifi, self.lte = (sim.link("train-1", f"zone-2-{name}") for name in ("wifi", "lte"))
        sim.advance(1)
        if attached:
            self.train.attach("zone-2")
            sim.advance(1)

    @property
    def attachment(self):
        return self.train.statistics().peers["zone-2"].attachment

    @property
    def bytes(self):
        return self.wifi.bytes + self.lte.bytes

    def load(self, count, size=500):
        """Send both ways, and return what each end must receive."""
        payloads = [b"%04d" % number + bytes(size) for number in range(count)]
        for payload in payloads:
            assert self.train.send("zone-2", payload, lifetime_ms=20_000)
            assert self.zone.send("train-1", payload, lifetime_ms=20_000)
        return payloads

    def reload(self, attach):
        config = replace(self.train.config, peers=(PeerConfig("zone-2", attach),))
        act(self.train, "update_paths", to_settings(config))
        self.sim.advance(1)


@pytest.mark.parametrize("was_attached", [False, True])
def test_a_zone_that_is_not_attached_costs_no_byte_and_raises_no_alarm(was_attached):
    line = Line(attached=was_attached)
    line.train.release("zone-2")
    line.sim.advance(1)
    before = line.bytes
    line.train.join_path("zone-2-lte")
    act(line.train, "test_path", "zone-2-wifi")
    assert not line.train.send("zone-2", b"hello")
    line.sim.advance(300)
    assert line.bytes == before and bool(before) == was_attached
    assert line.train.events(PathTested) == [PathTested("zone-2", "zone-2-wifi", None)]
    assert line.train.events(Alarm) == line.zone.events(Alarm) == []
    assert line.attachment is Attachment.RELEASED and not line.zone.statistics().peers


@pytest.mark.parametrize("again", [False, True])
def test_attaching_takes_two_round_trips_and_takes_messages_at_once(again):
    line = Line(attached=again)
    line.train.release("zone-2")
    line.sim.advance(2)
    line.train.attach("zone-2")
    assert line.train.send("zone-2", b"first")
    confirmed = line.train.send_confirmed("zone-2", b"second")
    line.sim.advance(0.081)
    assert line.train.engine.reaches("zone-2")
    assert line.zone.payloads == [b"first", b"second"]
    line.sim.advance(0.1)
    assert confirmed.outcome is Outcome.READ
    assert line.lte.bytes == 0


def test_a_message_for_a_zone_that_never_answers_is_reported():
    line = Line(attached=False)
    line.zone.kill()
    line.train.attach("zone-2")
    assert line.train.send("zone-2", b"hello")
    line.sim.advance(2)
    assert line.train.events(MessageExpired) == [MessageExpired("zone-2", b"hello", "lifetime")]


def test_a_message_between_attach_and_an_immediate_release_arrives():
    line = Line(attached=False)
    line.train.attach("zone-2")
    line.train.send("zone-2", b"hello")
    line.train.release("zone-2")
    line.sim.advance(1)
    assert line.zone.payloads == [b"hello"] and line.train.events(PeerLeft) == [RELEASED]


@pytest.mark.parametrize("cut_after_s", [None, 0, 0.05, 2])
@pytest.mark.parametrize("link", [{}, {"bandwidth_kbps": 64}, {"loss": 0.1}])
def test_a_release_first_delivers_what_is_under_way(link, cut_after_s):
    line = Line(**link)
    payloads = line.load(60)
    line.train.release("zone-2")
    assert not line.train.send("zone-2", b"too late")
    if cut_after_s is not None:
        line.sim.after(cut_after_s, line.wifi.cut)
    line.sim.advance(25)
    assert sorted(line.zone.payloads) == sorted(line.train.payloads) == payloads
    assert line.train.events(MessageExpired) == line.zone.events(MessageExpired) == []
    assert line.train.events(PeerLeft) == [RELEASED]
    assert line.zone.events(PeerLeft) == [PeerLeft("train-1", "released")]


def test_a_wayside_that_keeps_sending_does_not_hold_a_release_up():
    line, taken = Line(), []
    for number in range(100):
        if number == 20:
            line.train.release("zone-2")
        if line.zone.send("train-1", payload := bytes([number])):
            taken.append(payload)
        line.sim.advance(0.01)
    assert line.attachment is Attachment.RELEASED
    assert line.train.payloads == taken and 20 <= len(taken) < 30


def test_a_release_waits_for_the_replies_to_requests():
    line = Line()
    for node in (line.train, line.zone):
        node.on_message = lambda asked, node=node: line.sim.after(0.7, node.reply, asked, b"yes")
    requests = [line.train.request("zone-2", b"up"), line.zone.request("train-1", b"down")]
    line.train.release("zone-2")
    line.sim.advance(2)
    assert [request.outcome for request in requests] == [Outcome.READ] * 2
    assert line.attachment is Attachment.RELEASED


@pytest.mark.parametrize(("lifetime_ms", "ends_s"), [(1000, 5.4), (600_000, 30)])
def test_a_release_out_of_reach_ends_in_time_and_tells_the_sender(lifetime_ms, ends_s):
    line = Line()
    line.wifi.cut()
    line.lte.cut()
    line.train.send("zone-2", b"lost", lifetime_ms=lifetime_ms)
    line.train.release("zone-2")
    line.sim.advance(ends_s - 0.5)
    assert line.attachment is Attachment.RELEASING
    line.sim.advance(0.6)
    assert line.train.events(PeerLeft) == [RELEASED]
    assert [event.payload for event in line.train.events(MessageExpired)] == [b"lost"]


def test_a_wayside_that_misses_the_goodbye_still_knows_that_the_train_has_released_it():
    line = Line()
    line.train.release("zone-2")
    line.sim.after(0.03, line.wifi.cut, "up")
    line.sim.advance(6)
    assert line.zone.events(PeerLeft) == [PeerLeft("train-1", "released")]


@pytest.mark.parametrize("after_s", [0, 0.01, 0.03])
def test_attach_calls_a_release_off(after_s):
    line = Line()
    line.train.release("zone-2")
    line.sim.advance(after_s)
    line.train.attach("zone-2")
    line.sim.advance(40)
    payloads = line.load(3)
    line.sim.advance(1)
    assert line.zone.payloads == line.train.payloads == payloads
    assert line.train.events(PeerLeft) == line.zone.events(PeerLeft) == []


def test_a_wayside_that_takes_no_part_in_a_release_is_given_a_second(monkeypatch):
    monkeypatch.setattr(structs, "FEATURE_RELEASE", 0)
    line = Line()
    payloads = line.load(20)
    line.train.release("zone-2")
    line.sim.advance(1.5)
    assert line.train.payloads == payloads and line.train.events(PeerLeft) == [RELEASED]


def test_a_peer_that_is_always_attached_can_be_released_and_attached():
    line = Line()
    line.train.release("wayside")
    line.sim.advance(10)
    assert line.train.engine.joined() == ["zone-2"]
    line.train.attach("wayside")
    line.sim.advance(0.1)
    assert line.first.events(PeerJoined) == [PeerJoined("train-1")] * 2


def test_a_reload_follows_the_file_but_never_takes_a_zone_that_was_attached_by_a_call():
    line = Line(attached=False)
    line.sim.checker.progress = False  # it knows only the settings that a node started with
    line.reload("always")
    assert line.train.engine.reaches("zone-2")
    line.reload("on-demand")
    assert line.attachment is Attachment.RELEASED
    line.reload("always")
    line.train.attach("zone-2")
    line.reload("on-demand")
    assert line.train.engine.reaches("zone-2")


def test_wrong_names_are_refused():
    line = Line()
    with pytest.raises(ValueError, match="this node's peers: wayside, zone-2"):
        line.train.attach("zone-3")
    with pytest.raises(ValueError, match="only a train"):
        line.zone.release("train-1")


def test_a_train_runs_through_twenty_zones_with_every_kind_of_path():
    sim, names = Simulator(1), [f"zone-{number}" for number in range(1, 21)]
    zones = [sim.add_wayside(name) for name in names]
    paths = {"wifi": "primary", "lte": "standby", "adhoc": "join-on-failure"}
    train = sim.add_train(paths=paths, waysides=names, on_demand=names)
    sim.add_train("train-2", {"lte": "primary"}, waysides=names[-1:], relays=True)
    for name in ("wifi", "lte"):  # the last zone is reached only through the other train
        sim.link(train, f"zone-20-{name}").cut()
    sim.advance(1)
    for name in names:
        train.attach(name)
        assert train.send(name, b"here", lifetime_ms=3000)
        sim.advance(1)
        assert train.engine.joined() == [name]
        train.release(name)
    sim.advance(2)
    assert [zone.payloads for zone in zones] == [[b"here"]] * 20
    before = sum(link.bytes for name, link in sim.links.items() if "train-1" in name)
    sim.advance(10)
    assert before == sum(link.bytes for name, link in sim.links.items() if "train-1" in name)


@pytest.mark.parametrize("end", ["train", "zone"])
def test_a_take_over_keeps_the_attachment_at_every_step(end):
    line = Line(attached=False)

    def take_overs(count):
        for _ in range(count):
            getattr(line, end).take_over()
            line.sim.advance(0.07)

    take_overs(2)
    assert line.bytes == 0
    line.train.attach("zone-2")
    line.train.send("zone-2", b"")
    take_overs(5)
    payloads = line.load(30)
    line.train.release("zone-2")
    take_overs(8)
    line.sim.advance(2)
    assert line.attachment is Attachment.RELEASED
    assert sorted(line.zone.payloads) == [b"", *payloads] == [b"", *sorted(line.train.payloads)]
    assert line.zone.events(PeerLeft) == [PeerLeft("train-1", "released")]
    before = line.bytes
    take_overs(2)
    assert line.bytes == before
