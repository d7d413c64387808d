"""What a relay makes of its neighbours' adverts, and what it advertises itself."""

from dataclasses import replace
from itertools import pairwise

import pytest

from overlay.core.notices import PacketReceived
from overlay.core.units import NEVER
from overlay.core.wire import frames, routes
from overlay.testing.simulator import Simulator
from tests.support.inside import mesh_of, table_of

NAMES = {routes.node_id(name): name[0] for name in [*"abcmnopqrstuv", "wayside"]}


def route(letters):
    return b"".join(routes.node_id("wayside" if each == "w" else each) for each in letters)


def spelt(found):
    return ["".join(NAMES[each] for each in routes.nodes(one)) for one in found]


class Pair:
    """Train a has Wi-Fi. Train b has only its ad-hoc path, which leads through a."""

    def __init__(self):
        self.sim = sim = Simulator(1)
        sim.add_wayside()
        self.a = sim.add_train("a", {"wifi": "primary"}, relays=True)
        self.b = sim.add_train("b", {"adhoc": "primary"}, relays=True)
        sim.advance(0.2)
        assert self.b.engine.reaches("wayside")

    def neighbour_of(self, node):
        (peer,) = mesh_of(node).neighbours.table.peers.values()
        return peer

    def advertise(self, advert):
        """Train b hears this from a. Returns its routes, and what it then advertises."""
        table, name = mesh_of(self.a).neighbours.table, self.neighbour_of(self.a).name
        table.send_record(self.a.now(), name, frames.encode_advert(advert))
        self.a.flush(self.a.now())
        self.sim.advance(0.0051)
        own = routes.decode_advert_untrusted(mesh_of(self.b).neighbours.table.env.advert)
        return spelt(self.b.engine.inspect.routes("adhoc")), spelt(own)


@pytest.mark.parametrize(
    ("offered", "usable", "advertised"),
    [
        (["amw", "aw", "aw"], ["baw", "bamw"], ["baw"]),
        (["abw", "mw"], [], []),
        (["am"], ["bamw"], ["bam"]),  # a detour, by way of another wayside
        (["am", "anow"], ["banow"], ["bam", "banow"]),
        (["amnow"], ["bamnow"], ["bamnow"]),
        (["amnopqrw"], [], ["bamnopqrw"]),
        (["amnopqrsw"], [], []),
    ],
)
def test_only_a_neighbours_own_routes_count_with_no_loop_and_within_the_limits(
    offered, usable, advertised
):
    assert Pair().advertise(routes.encode_advert(map(route, offered))) == (usable, advertised)


def test_a_malformed_advert_is_counted_once_and_offers_nothing():
    pair = Pair()
    assert pair.advertise(b"\7junk") == ([], []) and pair.neighbour_of(pair.b).advert == b""
    assert pair.b.engine.counters["frames_malformed"] == 1
    assert not pair.b.engine.reaches("wayside")


def test_a_path_moves_at_once_when_its_route_is_withdrawn_and_not_for_an_equal_one():
    pair, counts = Pair(), []
    for offered in (["amw"], ["anw", "amw"], ["amw", "aw"]):
        pair.advertise(routes.encode_advert(map(route, offered)))
        counts.append(pair.b.engine.counters["reroutes"])
    assert counts == [1, 1, 2]


def test_an_advert_is_repeated_five_times_a_second_and_only_while_there_is_a_neighbour():
    pair, times = Pair(), []
    session = pair.neighbour_of(pair.b).session

    def tap(direction, frame):
        if direction == "up" and frames.is_sealed(frame):
            records = frames.decode_records_untrusted(session.open(frame), frames.TIMING_BYTES)
            times.extend([pair.sim.now] * (records.advert is not None))

    pair.sim.air("a", "b").tap = tap
    pair.sim.advance(1)
    assert [after - before for before, after in pairwise(times)] == pytest.approx([0.2] * 4)
    pair.b.stop()
    pair.sim.advance(0.3)
    assert not mesh_of(pair.a).neighbours.table.peers
    assert mesh_of(pair.a).routing.deadline_us == NEVER
    assert pair.sim.nodes["wayside"].engine.joined() == ["a"]


@pytest.mark.parametrize(
    ("letters", "counter"),
    [
        ("wab", "relay_packets"),
        ("awb", "frames_malformed"),
        ("wba", "frames_malformed"),
        ("aw", "frames_malformed"),
    ],
)
def test_a_packet_must_come_from_the_node_before_us_on_its_route(letters, counter):
    node = Pair().a
    node.engine.counters.clear()
    packet = routes.encode_packet(routes.FRAME, route(letters), b"frame")
    table_of(node).env.post(PacketReceived(route("w"), packet))
    node.engine.poll_output(node.now())
    node.engine.counters.pop("relay_bytes", None)
    assert node.engine.counters == {counter: 1}


def test_the_counters_of_neighbours_are_shown_apart_and_their_events_are_not_shown():
    pair = Pair()
    counters = pair.b.statistics().counters
    assert counters["adhoc_handshakes"] == counters["handshakes"] == 1
    assert {event.peer for _, event in pair.b.timeline} == {"wayside"}
    assert not mesh_of(pair.sim.add_train("c")).wake_if_needed()


def test_a_full_relay_refuses_a_new_neighbour_and_renews_the_keys_of_one_that_it_has():
    pair = Pair()
    env = mesh_of(pair.a).neighbours.table.env
    env.options = replace(env.options, responders_max=1)
    pair.neighbour_of(pair.b).handshake.start(pair.b.now())
    pair.sim.add_train("c", {"adhoc": "primary"})
    pair.sim.advance(0.2)
    assert env.counters["handshakes"] == 2 and env.counters["neighbours_refused"]
    assert pair.neighbour_of(pair.a).member.name == "b"
