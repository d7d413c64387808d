"""How one node seeks, passes seeks on and answers them, and what it holds for those it seeks."""

from collections import Counter
from itertools import pairwise

import pytest

from overlay import MessageExpired
from overlay.core.delivery.inbox import Inbox
from overlay.core.mesh.discovery import IDLE_US, SEARCHES_MAX, SEEN_MAX, UNANSWERED_US, Discovery
from overlay.core.mesh.forwarding import Forwarder
from overlay.core.mesh.groups import MET_MAX, Groups
from overlay.core.mesh.membership import Membership
from overlay.core.mesh.screening import REMEMBERED_MAX
from overlay.core.notices import InternalMessage, PeerForgotten, PeerMet, RevokedSeen
from overlay.core.peer.outbound import Outbound
from overlay.core.settings import Settings
from overlay.core.snapshot import saved
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames, routes, structs
from overlay.core.wire.routes import FOUND, FRAME, SEEK
from overlay.core.wire.structs import Rejected
from overlay.testing.simulator import Simulator
from tests.support.inside import table_of
from tests.support.joined import Joined

NAMES = {routes.node_id(name): name[0] for name in [*"abcxyz", "wayside"]}


def route(letters):
    return b"".join(routes.node_id("wayside" if each == "w" else each) for each in letters)


class Node(Joined):
    """The parts of a mesh, on a joined table. It is also the observer of their packets."""

    def __init__(self, trains="b", *, own="b", settings=None):
        super().__init__(trains, own=own)
        if settings:
            self.env.set_settings(settings)
        self.packets, self.inbox = [], Inbox(self.env)
        self.forwarder = Forwarder(self.table, None, None, self)
        self.membership = Membership(self.table, self.inbox)
        self.discovery = Discovery(self.table, self.forwarder, self.membership)
        outbound = Outbound(self.table, None)
        self.groups = Groups(self.table, outbound, self.membership, self.discovery)

    def routed(self, route, body):
        self.packets.append("".join(NAMES[each] for each in routes.nodes(route)))

    def routes(self):
        """The routes of the packets that have been sent since the last call."""
        packets, self.packets = self.packets, []
        return packets

    def run(self, span_us):
        """Let time pass, and return the time of each seek in ms from now."""
        began_us, seeks = self.now, []
        while (now := self.discovery.deadline_us) <= began_us + span_us:
            self.discovery.handle_timeout(now)
            seeks += [(now - began_us) / MS for _ in self.routes()]
        self.now = began_us + span_us
        return seeks

    def seek_body(self, seeker, target, number=0):
        return number.to_bytes(4) + frames.encode_target(target) + self.member(seeker).der

    def hear_seek(self, letters, target, number=0):
        body = self.seek_body(letters[0], target, number)
        self.discovery.receive(self.now, SEEK, route(letters), body)
        return self.routes()

    def found(self, letters, certificate_of=None):
        certificate = self.member(certificate_of or letters[0]).der
        self.discovery.receive(self.now, FOUND, route(letters), certificate)

    def announce(self, sender, number, *groups):
        payload = structs.encode(structs.GroupList(number, list(groups)))
        self.env.post(InternalMessage(sender, "!groups", payload, "wifi", self.now))
        self.groups.catch_up(self.now)

    def revoke(self, name):
        signed = self.sim.fleet.issuer.revoke({self.member(name).serial: 0}, now_s=0)
        self.env.set_identity(self.env.identity.with_revocations([signed]))
        self.env.post(RevokedSeen(name))


def test_a_search_backs_off_to_one_seek_a_second_for_as_long_as_somebody_waits():
    node = Node()
    for waiters in (1, 1, -1):
        node.discovery.search(node.now, "z", waiters=waiters)
    seeks = node.run(3500 * MS)
    assert seeks[0] == 0 and node.counters["seeks"] == len(seeks) >= 5
    for (before, after), most in zip(pairwise(seeks), [200, 400, 800, 1000, 1000], strict=False):
        assert 0.75 * most <= after - before <= most
    node.discovery.search(node.now, "z", waiters=-1)
    assert node.run(2 * SECOND) == [] and node.discovery.deadline_us == NEVER


def test_a_search_that_nobody_waits_for_lasts_until_the_latest_time_that_was_asked_for():
    node = Node()
    for span_ms in (700, 100):
        node.discovery.search(node.now, "z", node.now + span_ms * MS)
    assert len(node.run(5 * SECOND)) == 3


def test_only_a_train_seeks_and_only_other_trains_and_only_so_many():
    node = Node()
    for target in ("b", "wayside", "no name"):
        node.discovery.search(node.now, target, waiters=1)
    node.discovery.search(node.now, "z", waiters=-1)
    assert not node.discovery.searches and not Node(own="wayside").discovery.can_seek("z")
    for number in range(SEARCHES_MAX + 1):
        node.discovery.search(node.now, f"t{number}", NEVER)
    node.discovery.search(node.now, "awaited", waiters=1)
    assert list(node.discovery.searches)[-2:] == [f"t{SEARCHES_MAX - 1}", "awaited"]


@pytest.mark.parametrize(
    ("target", "onward"), [("b", ["awb"]), ("z", []), ("#crew", ["awc"]), ("*", ["awb", "awc"])]
)
def test_a_wayside_passes_a_seek_on_once_and_only_to_the_trains_that_it_concerns(target, onward):
    wayside = Node("abc", own="wayside")
    wayside.announce("c", 1, "crew")
    assert wayside.hear_seek("aw", target) == onward and wayside.hear_seek("aw", target) == []
    assert wayside.hear_seek("aw", target, 1) == onward
    wayside.found("aw")
    assert wayside.routes() == [] and list(wayside.discovery.bounds())[1][1] == 0


def test_only_the_newest_seeks_are_remembered():
    wayside = Node(own="wayside")
    assert wayside.hear_seek("aw", "b") == ["awb"]
    body = wayside.seek_body("a", "z")[4:]
    for number in range(1, SEEN_MAX + 1):
        wayside.discovery.receive(wayside.now, SEEK, route("aw"), number.to_bytes(4) + body)
    assert wayside.hear_seek("aw", "b", SEEN_MAX) == [] and wayside.hear_seek("aw", "b") == ["awb"]


@pytest.mark.parametrize(
    ("target", "sought"), [("b", 1), ("*", 1), ("#crew", 1), ("#x", 0), ("z", 0)]
)
def test_of_two_trains_that_meet_the_lower_name_joins_and_the_higher_says_where_it_is(
    target, sought
):
    node = Node()
    node.membership.set_member(node.now, "crew", True)
    assert node.hear_seek("awb", target) == ["bwa"] * sought
    assert node.hear_seek("cwb", target) == []
    assert list(node.table.peers) == ["wayside"] + ["c"] * sought


@pytest.mark.parametrize(("letters", "certificate_of"), [("cwb", "z"), ("wb", "wayside")])
def test_an_answer_must_come_from_the_train_whose_certificate_it_shows(letters, certificate_of):
    with pytest.raises(Rejected, match="handshakes_impostor"):
        Node().found(letters, certificate_of)


def test_the_two_newest_routes_to_a_train_are_tried_and_outlast_a_take_over():
    node = Node()
    for letters in ("cwb", "cxb", "cyb", "czb"):
        node.found(letters)
    assert node.discovery.routes_to(node.now, "c") == [route("bzc"), route("byc")]
    assert node.discovery.routes_to(node.now, "x") == [] and len(node.run(160 * MS)) >= 2
    successor = Discovery(node.table, node.forwarder, node.membership)
    successor.restore(node.now, node.discovery.save())
    assert successor.save() == node.discovery.save() and successor.deadline_us == node.now + SECOND


def test_a_train_that_never_answers_is_given_up_five_seconds_after_it_was_last_found():
    node = Node()
    for _ in range(IDLE_US // (4 * SECOND) + 1):
        node.found("cwb")
        node.run(4 * SECOND)
    node.run(UNANSWERED_US - 4 * SECOND - 1)
    assert "c" in node.table.peers
    node.run(1)
    assert "c" not in node.table.peers and node.discovery.deadline_us == NEVER


@pytest.mark.parametrize(("kbps", "burst", "per_second"), [(800, 25, 100), (8, 4, 1)])
def test_a_relay_forwards_its_rate_after_a_burst_of_a_quarter_second(kbps, burst, per_second):
    node = Node(settings=Settings(adhoc_listens=("listen:adhoc",), relay_kbps=kbps))
    body = bytes(951 - 18 - frames.SEALED_BYTES)  # it counts as a thousand bytes
    for now in [node.now] * 30 + [node.now + ms * MS for ms in range(10, 1001, 10)]:
        node.forwarder.forward(now, FRAME, route("abw"), body)
    count = burst + per_second
    assert node.counters["relay_packets"] == count == 130 - node.counters["relay_capped"]
    assert node.counters["relay_bytes"] == 951 * count


def test_a_packet_that_cannot_go_on_is_counted_by_its_reason():
    node = Node()
    node.forwarder.forward(node.now, FRAME, route("abw"), b"")
    node.forwarder.send(node.now, FRAME, route("bxw"), b"")
    node.forwarder.send(node.now, FRAME, route("bw"), b"")
    node.forwarder.send(node.now, SEEK, route("bw"), bytes(1472))
    assert node.counters == {"relay_refused": 1, "relay_no_route": 2, "relay_dropped": 1}


def test_nothing_is_forwarded_from_or_for_a_revoked_train_until_it_shows_a_new_certificate():
    wayside = Node(own="wayside")
    screening, old = wayside.forwarder.screening, wayside.member("x")
    wayside.revoke("x")
    wayside.env.post(RevokedSeen("b"))

    def refused(kind, letters, body=b""):
        return screening.refuses(wayside.now, kind, route(letters), body)

    assert [refused(FRAME, letters) for letters in ("xwb", "bwx", "ywb", "yxwb")] == [1, 1, 0, 0]
    assert refused(SEEK, "ywb", wayside.seek_body("x", "b")) and refused(FOUND, "ywb", old.der)
    assert refused(FOUND, "xwb", wayside.member("y").der) and refused(FOUND, "xwb", b"junk")
    wayside.forwarder.forward(wayside.now, FRAME, route("xwb"), b"")
    assert wayside.counters == {"relay_revoked": 1}
    successor = Forwarder(wayside.table, None, None, None).screening
    successor.restore(screening.save())
    assert successor.refuses(wayside.now, FRAME, route("xwb"), b"")
    dates = {"not_before_s": old.not_before_s, "not_after_s": old.not_after_s}
    new = wayside.sim.fleet.issuer.issue("x", old.role, old.public_key, serial=99, **dates)
    assert not refused(FOUND, "xwb", new.der) and not refused(FRAME, "xwb")


def test_a_relay_lets_a_revoked_train_reach_its_wayside_and_checks_few_certificates():
    node = Node()
    node.revoke("x")
    screening = node.forwarder.screening
    assert not screening.refuses(node.now, FRAME, route("xbw"), b"")
    for certificate in [node.member("y").der] * 400 + [b"junk"] * 299:
        screening.refuses(node.now, FOUND, route("ybz"), certificate)
    with pytest.raises(Rejected, match="handshakes_limited"):
        screening.refuses(node.now, FOUND, route("ybz"), b"junk")


def test_only_a_peers_newest_announcement_counts_and_only_while_it_is_known():
    node = Node(own="wayside")
    node.announce("b", 0, "crew")
    assert not node.membership.includes("b", "#crew")
    node.announce("b", 1, "old")
    node.announce("b", 3, "crew")
    node.announce("b", 2, "late")
    node.env.post(InternalMessage("b", "!groups", b"junk", "wifi", node.now))
    node.groups.catch_up(node.now)
    successor = Membership(node.table, node.inbox)
    successor.restore(node.membership.save())
    assert [successor.includes("b", name) for name in ("#old", "#crew", "#late")] == [0, 1, 0]
    node.env.post(PeerForgotten("b"))
    assert not successor.includes("b", "#crew") and node.counters == {"frames_malformed": 1}


def test_each_change_of_our_groups_replaces_the_announcement_that_waits():
    node = Node()
    for group, member in [("a", True), ("b", True), ("b", True), ("c", False), ("a", False)]:
        node.membership.set_member(node.now, group, member)
    assert node.take_sent() == [("wayside", structs.encode(structs.GroupList(3, ["b"])))]
    successor = Membership(node.table, node.inbox)
    successor.restore(node.membership.save())
    successor.greet(node.now, "wayside")
    assert node.take_sent() == [("wayside", structs.encode(structs.GroupList(4, ["b"])))]


@pytest.mark.parametrize(
    ("lifetime_ms", "after_ms", "copies"), [(500, 499, 1), (500, 500, 0), (9000, 2000, 0)]
)
def test_a_multicast_reaches_a_member_that_is_found_soon_and_reaches_it_once(
    lifetime_ms, after_ms, copies
):
    node = Node()
    assert node.groups.cast(node.now, "#crew", b"stop", lifetime_ms) == 0
    assert node.groups.deadline_us == node.now + min(lifetime_ms, 2000) * MS
    node.now += after_ms * MS
    node.announce("wayside", 1, "crew")
    successor = Groups(node.table, Outbound(node.table, None), node.membership, node.discovery)
    successor.restore(node.now, node.groups.save())
    assert successor.save() == node.groups.save() and list(node.discovery.searches) == ["#crew"]
    node.env.post(PeerMet("wayside"))
    successor.catch_up(node.now)
    assert node.take_sent() == [("wayside", b"stop")] * copies
    node.events()
    successor.expire(NEVER)
    assert node.events() == [] and successor.deadline_us == NEVER


def test_messages_for_a_train_that_is_sought_have_a_bound_and_are_reported_when_they_expire():
    node = Node()
    groups, payload = node.groups, bytes(65_536 - 256)
    groups.restore(node.now, saved.Groups([], ["c"]))
    held = [groups.hold(node.now, "c", payload, 100 * (n + 1), "log") for n in range(17)]
    assert held == [True] * 16 + [False] and groups.cast(node.now, "#x", b"", 100) == 0
    assert [size for _, size, _ in groups.bounds()] == [1, 1 << 20]
    groups.expire(node.now + 100 * MS)
    assert node.events() == [MessageExpired("c", payload, "lifetime", service="log")]
    assert groups.has_room() and groups.deadline_us == node.now + 200 * MS
    assert list(groups.bounds())[1][1] == 15 << 16
    assert node.counters == {"messages_queue_full": 1, "messages_expired": 1}


def test_only_the_most_recently_barred_nodes_are_remembered():
    node = Node()
    for number in range(REMEMBERED_MAX + 1):
        node.env.post(RevokedSeen(str(number)))
    barred = node.forwarder.screening.save()
    assert len(barred) == REMEMBERED_MAX and barred[0] == routes.node_id("1")


def test_only_the_most_recently_met_trains_are_remembered():
    node = Node()
    node.found("cwb")
    wayside, train = node.table.peers["wayside"], node.table.peers["c"]
    train.session = wayside.session
    assert not node.groups.has_news
    for met in (["c", *map(str, range(MET_MAX - 1))], list(map(str, range(MET_MAX)))):
        node.groups.restore(node.now, saved.Groups([], met))
        for name in ("gone", "wayside", "c"):
            node.env.post(PeerMet(name))
        node.groups.catch_up(node.now)
        assert node.groups.save().met == [*met[1:], "c"] and not node.groups.has_news


def test_a_flood_of_answers_costs_only_so_many_signature_checks():
    node = Node()
    reasons = Counter()
    for _ in range(302):
        with pytest.raises(Rejected) as caught:
            node.discovery.receive(node.now, FOUND, route("cwb"), b"junk")
        reasons[caught.value.counter] += 1
    assert reasons == {"handshakes_foreign": 300, "handshakes_limited": 2}


def test_a_multicast_that_a_full_peer_cannot_take_is_counted_once():
    node = Node(own="wayside")
    node.announce("b", 1, "crew")
    copies = [node.groups.cast(node.now, "#crew", bytes(65_000), 1000) for _ in range(9)]
    assert copies.count(0) == node.counters["messages_queue_full"] > 0 and copies[0] == 1


def test_a_wayside_sends_a_seek_along_the_route_of_a_train_behind_relays_and_to_no_other_zone():
    sim = Simulator(1)
    wayside = sim.add_wayside(peers=["wayside-2"])
    sim.add_wayside("wayside-2")
    sim.add_train("a", {"wifi": "primary"}, relays=True)
    sim.add_train("b", {"adhoc": "primary"})
    sim.advance(0.2)
    node, table = Node(own="wayside"), table_of(wayside)
    node.now, node.forwarder = wayside.now(), Forwarder(table, None, None, node)
    node.discovery = Discovery(table, node.forwarder, node.membership)
    assert node.hear_seek("zw", "*") == ["zwa", "zwab"]
