from dataclasses import replace

import pytest

from overlay import PathState, Switchover, Use
from overlay.config import ListenConfig
from overlay.core.mesh.forwarding import Forwarder
from overlay.core.units import NEVER
from overlay.core.wire import frames, routes
from overlay.testing.fleet import ADHOC, Fleet
from overlay.testing.ledger import PropertyViolation
from overlay.testing.simulator import Simulator
from tests.core.mesh.line import HOP_MS, Line
from tests.support.inside import mesh_of
from tests.support.scene import Stream

DETECTION_MS = 300


def allowed_gap_ms(relays):
    return DETECTION_MS + 3 * 2 * HOP_MS * (relays + 1) + 20


@pytest.mark.parametrize("use", list(Use))
def test_a_train_cut_from_everything_is_reached_through_another_in_any_use(use):
    line = Line("ab", "ab", use=use)
    line.talk(line.a, line.wayside)
    line.cut_wifi("a")
    line.advance(3)
    assert line.route("a") == "abw"
    line.sim.link("a", "wifi").restore()
    line.advance(3)
    assert line.hush() <= (allowed_gap_ms(1) if use is Use.JOIN_ON_FAILURE else 50)


def test_a_cold_adhoc_path_sends_nothing_before_or_after_its_use():
    line = Line("ab", "ab")
    line.advance(10)
    air = line.sim.air("a", "b")
    assert air.bytes == 0
    line.cut_wifi("a")
    line.advance(2)
    line.sim.link("a", "wifi").restore()
    line.advance(3)
    before = air.bytes
    line.advance(30)
    assert air.bytes == before > 0
    assert [event.reason for event in line.wayside.events(Switchover)] == ["failure", "failback"]
    assert not mesh_of(line.b).neighbours.table.peers


def test_a_train_that_starts_out_of_coverage_joins_through_two_others():
    line = Line("abc", "ab bc")
    line.cut_wifi("ab")
    line.a.restart()
    line.b.restart()
    line.advance(1.5)
    assert line.route("a") == "abcw"
    line.wayside.send("a", bytes(60_000))
    line.advance(1)
    assert [(len(m.payload), m.path) for m in line.a.messages] == [(60_000, "adhoc")]


def test_a_relay_that_loses_its_uplink_goes_through_the_next():
    line = Line("abc", "ab bc")
    line.cut_wifi("a")
    line.advance(1)
    line.talk(line.a, line.wayside)
    line.cut_wifi("b")
    line.advance(2)
    assert line.route("a") == "abcw"
    assert line.hush() <= allowed_gap_ms(2)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("leaves", ["out of range", "killed", "stopped", "uplink"])
def test_another_takes_over_from_a_relay_that_leaves(leaves, known):
    line = Line("abc", "ab")
    line.cut_wifi("a")
    line.advance(1)
    if known:
        line.sim.air("a", "c").restore()
        line.advance(2)
    line.talk(line.a, line.wayside)
    assert line.route("a") == "abw"
    line.sim.air("a", "c").restore()
    {
        "out of range": line.sim.air("a", "b").cut,
        "killed": line.b.kill,
        "stopped": line.b.stop,
        "uplink": line.sim.link("b", "wifi").cut,
    }[leaves]()
    line.advance(2)
    assert line.route("a") == "acw"
    assert line.hush() <= (50 if leaves == "stopped" else allowed_gap_ms(1))


def test_a_relay_says_at_once_that_its_uplink_is_gone():
    line = Line("ab", "ab")
    line.cut_wifi("a")
    line.advance(2)
    line.cut_wifi("b")
    line.b.engine.handle_link(line.b.now(), "wifi", up=False)
    line.b.flush(line.b.now())
    line.advance(HOP_MS / 1000 + 0.001)
    assert line.a.statistics().peers["wayside"].paths["adhoc"].state is PathState.DOWN


def test_a_ring_that_loses_its_last_uplink_keeps_no_route_and_finds_the_next():
    line = Line("abcd", "ab bc cd ad ac")
    line.cut_wifi("abc")
    line.advance(2)
    line.cut_wifi("d")
    line.advance(0.5)
    assert not any(mesh_of(getattr(line, n)).routing.offered["adhoc"] for n in "abcd")
    line.sim.link("b", "wifi").restore()
    line.advance(1)
    assert [len(line.route(name)) for name in "acd"] == [3, 3, 4]


@pytest.mark.parametrize(("limit", "route"), [(2, None), (3, "abcdw")])
def test_no_route_has_more_relays_than_the_limit(limit, route):
    line = Line("abcd", "ab bc cd", path={"relays_max": limit})
    line.cut_wifi("abc")
    line.advance(3)
    assert (line.route("a"), line.route("b")) == (route, "bcdw")


def test_a_shorter_route_is_taken_with_no_gap():
    line = Line("abc", "ab bc")
    line.cut_wifi("ab")
    line.advance(2)
    line.talk(line.a, line.wayside)
    line.sim.air("a", "c").restore()
    line.advance(2)
    assert line.route("a") == "acw"
    assert line.hush() < 25


def test_a_train_with_no_listen_relays_for_nobody():
    line = Line("a", "")
    line.sim.add_train("b", {"wifi": "primary", "adhoc": "standby"})
    line.cut_wifi("a")
    line.advance(3)
    assert line.route("a") is None


def test_a_wayside_can_be_a_neighbour_itself():
    line = Line("a", "")
    line.wayside.kill()
    config = line.wayside.config
    listens = (*config.listens, ListenConfig("adhoc", "adhoc", ADHOC))
    del line.sim.nodes["wayside"]
    line.wayside = line.sim.add(replace(config, listens=listens))
    line.advance(2)
    line.talk(line.a, line.wayside)
    line.cut_wifi("a")
    line.advance(1)
    assert line.route("a") == "aw"
    assert line.hush() <= allowed_gap_ms(0)


def test_a_train_of_another_fleet_is_no_neighbour():
    line = Line("b", "")
    config = Fleet(1, "other").train("x", {"adhoc": "primary"})
    line.sim.checker.progress = False
    line.sim.add(config)
    line.advance(3)
    assert not mesh_of(line.b).neighbours.table.peers
    assert line.b.statistics().counters["adhoc_handshakes_foreign"] > 0


def test_a_relay_can_neither_read_nor_alter_what_it_carries(monkeypatch):
    line = Line("ab", "ab")
    line.cut_wifi("a")
    line.advance(1)
    seen, forward = [], Forwarder.forward

    def meddle(self, now, kind, route, body):
        seen.append(body)
        forward(self, now, kind, route, body[:-1] + bytes([body[-1] ^ 1]))
        forward(self, now, kind, route, body)

    monkeypatch.setattr(Forwarder, "forward", meddle)
    line.a.send("wayside", b"position 1520")
    line.advance(0.5)
    assert line.wayside.payloads == [b"position 1520"]
    assert seen and not any(b"position" in body for body in seen)
    assert line.wayside.statistics().counters["frames_forged"] > 0


def test_a_member_cannot_send_a_packet_in_anothers_place_or_round_a_loop():
    line = Line("ab", "ab")
    line.cut_wifi("a")
    line.advance(1)
    a, b, wayside, other = map(routes.node_id, ["a", "b", "wayside", "other"])
    table, name = mesh_of(line.a).neighbours.table, mesh_of(line.a).routing.next_hops[b].name
    for route in (other + b + wayside, a + b + a + b, a + other):
        packet = routes.encode_packet(routes.FRAME, route, b"x")
        table.send_record(line.a.now(), name, frames.encode_packet(packet))
    line.a.flush(line.a.now())
    line.advance(0.1)
    assert line.b.statistics().counters["adhoc_frames_malformed"] == 0
    assert line.b.statistics().counters["frames_malformed"] == 3


def flood(line):
    def pour():
        while line.a.send("wayside", bytes(800)) and line.wayside.send("a", bytes(800)):
            pass
        line.sim.after(0.02, pour)

    line.cut_wifi("a")
    line.sim.checker.progress = False
    line.advance(1)
    pour()


def test_relayed_traffic_is_capped():
    line = Line("ab", "ab", listen={"relay_kbps": 200})
    flood(line)
    line.advance(4)
    counters = line.b.statistics().counters
    assert 100 < counters["relay_bytes"] * 8 / 1000 / 4 < 230
    assert counters["relay_capped"] > 0


def test_a_flood_through_a_slow_uplink_does_not_hold_up_the_relays_own_polls():
    line = Line("ab", "ab", listen={"relay_kbps": 100_000})
    line.sim.link("b", "wifi").set(bandwidth_kbps=1000)
    polls = Stream(line.sim, line.wayside, line.b, 0.1)
    flood(line)
    line.advance(5)
    assert len(line.a.messages) > 200
    assert max(at_s - polls.sent[number] for at_s, number, _ in polls.arrivals) < 0.06
    assert not line.b.events(Switchover)


def test_the_monitor_finds_a_stale_route(monkeypatch):
    line = Line("ab", "ab")
    line.cut_wifi("a")
    line.advance(1)
    monkeypatch.setattr(mesh_of(line.b).routing, "_advertise", lambda *_: None)
    mesh_of(line.b).routing.deadline_us = NEVER
    line.cut_wifi("b")
    with pytest.raises(PropertyViolation, match=r"^routes: a still holds"):
        line.advance(10)


def test_the_monitor_finds_a_loop(monkeypatch):
    line = Line("abc", "ab bc")
    line.cut_wifi("ab")
    line.advance(1)
    monkeypatch.setattr(routes, "is_valid", lambda _: True)
    line.cut_wifi("c")
    with pytest.raises(PropertyViolation, match=r"^loops:"):
        line.advance(3)


def test_a_relay_with_small_frames_carries_handshakes_and_large_messages():
    sim = Simulator(1)
    wayside = sim.add_wayside()
    sim.add_train("relay", {"wifi": "primary"}, relays=True, frame_bytes=256)
    sim.link("relay", "wifi").set(size_max=500)
    train = sim.add_train("far", {"adhoc": "primary"})
    sim.advance(2)
    assert train.send("wayside", b"up" * 2000) and wayside.send("far", b"down" * 1000)
    sim.advance(0.5)
    assert (wayside.payloads, train.payloads) == ([b"up" * 2000], [b"down" * 1000])


def test_a_wayside_answers_through_a_relay_whose_uplink_still_drains_after_a_stall():
    """The relay is heard at once, but the echo that proves its path waits behind the backlog."""
    line = Line("ab", "ab")
    uplink = line.sim.link("b", "wifi")
    uplink.set("up", bandwidth_kbps=100)
    line.cut_wifi("a")
    line.advance(2)
    uplink.cut("down")
    line.advance(0.15)
    uplink.stall(2, "up")
    line.advance(0.5)
    uplink.up.occupy(line.sim.now, 30_000)
    line.advance(1.5)
    uplink.restore()
    line.wayside.send("a", b"poll", lifetime_ms=5000)
    line.advance(0.6)
    assert line.a.payloads == [b"poll"]
