"""When a train scans, and whom of those that answer it tries to join."""

from itertools import pairwise

import pytest

from overlay.core.mesh.neighbours import OUTGOING_MAX, SILENT_US, Need, Neighbours
from overlay.core.settings import PathSettings, Use
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames, routes
from overlay.testing.fleet import Fleet
from tests.support.parts import T0, environment, member

ADHOC = PathSettings("adhoc", "wayside", Use.JOIN_ON_FAILURE, routed=True)
SEARCHING = Need(False, [])
CROWD = "abcdefgh"


def through(*relays):
    return b"".join(map(routes.node_id, ["train-1", *relays, "wayside"]))


class Radio:
    def __init__(self, need=SEARCHING):
        self.env, self.now = environment(paths=(ADHOC,)), T0
        self.neighbours = Neighbours(self.env)
        self.counters = self.neighbours.table.env.counters
        self.neighbours.want(T0, {ADHOC: need})

    def run(self, span_us):
        """Let time pass, and return the time of each scan in ms from now."""
        began_us, scans = self.now, []
        while (now := max(self.neighbours.next_deadline_us(), self.now)) <= began_us + span_us:
            self.now = now
            self.neighbours.table.handle_timeout(now)
            self.neighbours.flush(now)
            sent = self.env.output.take().datagrams
            scans += [(now - began_us) / MS for address, _ in sent if address == ("adhoc", None)]
        self.now = began_us + span_us
        return scans

    def hear(self, *names, at=None):
        """These nodes answer a scan. Returns the first letters of all that are then joined."""
        for name in names:
            certificate = bytes([frames.CERTIFICATE]) + member(name).der
            self.neighbours.receive(self.now, ("adhoc", at or name), certificate)
        return "".join(neighbour.name[0] for neighbour in self.neighbours.outgoing)


def assert_jittered(times, intervals):
    for (before, after), most in zip(pairwise(times), intervals, strict=False):
        assert 0.75 * most <= after - before <= most


def test_scans_back_off_are_rare_with_a_route_and_begin_anew_when_that_is_lost():
    radio = Radio()
    scans = radio.run(1600 * MS)
    assert scans[0] == 0 and len(scans) >= 7
    assert_jittered(scans, [50, 100, 200, 400, 400, 400])
    radio.neighbours.want(radio.now, {ADHOC: Need(True, [through("a")])})
    assert_jittered(radio.run(4 * SECOND), [1000] * 5)
    radio.neighbours.want(radio.now, {ADHOC: SEARCHING})
    assert len(radio.run(50 * MS)) == 2
    radio.neighbours.want(radio.now, {ADHOC: SEARCHING})
    assert radio.run(0) == []


@pytest.mark.parametrize("end", ["unwanted", "link lost", "silent"])
def test_a_neighbour_is_dropped_when_its_path_is_no_longer_wanted_or_it_stays_silent(end):
    radio = Radio()
    radio.hear("a")
    radio.neighbours.on_link_lost(T0, "another")
    radio.run(SILENT_US + 299 * MS)
    assert radio.hear() == "a"
    if end == "unwanted":
        radio.neighbours.want(radio.now, {})
        assert radio.run(SECOND) == []
    elif end == "link lost":
        radio.neighbours.on_link_lost(radio.now, "adhoc")
    else:
        radio.run(401 * MS)
    assert not radio.neighbours.table.views
    assert radio.hear("a") == ("" if end == "unwanted" else "a")


def test_closing_ends_the_scans():
    radio = Radio()
    radio.neighbours.close(T0)
    assert radio.neighbours.next_deadline_us() == NEVER


def test_a_node_that_has_not_answered_gives_way_to_news_of_its_name_or_its_address():
    radio = Radio()
    assert radio.hear("a", "b", "a", "train-1") == "ab"
    assert radio.hear("a", at="elsewhere") == "ba"
    assert radio.hear("c", at="b") == "ac"
    assert radio.hear("a", at="b") == "a"
    assert {radio.neighbours.path_of(each) for each in radio.neighbours.outgoing} == {"adhoc"}


def test_frames_from_strangers_are_counted_and_certificates_are_checked_at_a_bounded_rate():
    radio = Radio()
    foreign = bytes([frames.CERTIFICATE]) + Fleet(2).train("a").identity.member.der
    for frame in [bytes([frames.DATA]) * 60, bytes([frames.KEY_HELLO]) * 60, *[foreign] * 32]:
        radio.neighbours.receive(T0, ("adhoc", "a"), frame)
    assert radio.counters == {
        "frames_unknown_session": 1,
        "handshakes_unasked": 1,
        "handshakes_foreign": 30,
        "handshakes_limited": 2,
    }


@pytest.mark.parametrize(
    ("need", "newcomer", "joined"),
    [
        (SEARCHING, "i", "bcdefghi"),
        (Need(False, [through("a")]), "i", "acdefghi"),
        (Need(True, [through("a")]), "i", CROWD),
        (Need(True, [through("a", "z"), through("b", "z")]), "i", "abdefghi"),
        (Need(True, [through("a")]), "wayside", "acdefghw"),
        (Need(True, [through()]), "wayside", CROWD),
        (Need(False, [through(name) for name in CROWD]), "i", CROWD),
    ],
)
def test_a_newcomer_displaces_the_oldest_idle_neighbour_if_it_could_shorten_the_route(
    need, newcomer, joined
):
    radio = Radio(need)
    assert radio.hear(*CROWD, newcomer) == CROWD and len(CROWD) == OUTGOING_MAX
    radio.now += SILENT_US
    assert radio.hear(newcomer) == joined
    assert list(radio.neighbours.bounds())[-1] == ("neighbours", 8, 72)


def test_a_neighbour_that_has_had_its_turn_waits_until_a_scan_finds_nobody_new():
    radio = Radio()
    radio.hear(*CROWD)
    radio.now += SILENT_US
    assert radio.hear("i", "a") == "bcdefghi"
    assert len(radio.run(0)) == 1 and radio.hear("a") == "bcdefghi"
    assert len(radio.run(50 * MS)) == 1 and radio.hear("a") == "cdefghia"
