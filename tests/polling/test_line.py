import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from overlay.polling import Direction, VobcState
from overlay.polling.line import MARGIN_M, Line
from overlay.polling.messages import Poll, Reply, Request, Status, encode
from tests.polling.railway import Railway
from vobc_app.train import LENGTH_M


def gap_m(railway, behind, ahead):
    return railway.trains[ahead].position_m - LENGTH_M - railway.trains[behind].position_m


def test_a_train_stops_behind_a_silent_one_and_goes_on_when_that_is_removed():
    railway = Railway({"a": 500.0, "b": 0.0})
    railway.run(5)
    railway.silence("a")
    railway.run(90)
    assert railway.trains["b"].speed_mps == 0
    assert MARGIN_M <= gap_m(railway, "b", "a") < 2 * MARGIN_M

    del railway.vobcs["a"]
    railway.server.remove("a")
    railway.run(5)
    assert railway.trains["b"].speed_mps > 0
    assert list(railway.server.trains) == ["b"]


def test_a_restarted_server_learns_of_a_silent_train_from_its_follower():
    railway = Railway({"a": 500.0, "b": 0.0})
    railway.run(5)
    railway.silence("a")
    for _ in range(2):
        railway.restart_server()
        railway.run(45)
    assert railway.vobcs["b"].state is VobcState.RUNNING
    assert gap_m(railway, "b", "a") >= MARGIN_M


def test_a_new_server_listens_before_it_grants():
    railway = Railway({"b": 0.0})
    railway.run(1.2)
    railway.add("a", 300.0)
    railway.run(0.7)
    assert railway.vobcs["b"].authority is None
    railway.run(0.7)
    assert railway.vobcs["b"].authority.end_m == 300 - LENGTH_M - MARGIN_M


def test_trains_without_a_position_are_placed_and_all_reach_line_speed():
    railway = Railway({f"train-{number}": None for number in range(12)})
    railway.run(30)
    assert {train.speed_mps for train in railway.trains.values()} == {22.0}


def test_a_restarted_train_without_a_position_gets_its_place_back():
    railway = Railway({"a": None, "b": None})
    railway.run(30)
    position_m = railway.trains["a"].position_m
    railway.add("a", None)
    railway.run(1.5)
    assert railway.trains["a"].position_m == pytest.approx(position_m, abs=15)


def test_a_train_that_appears_in_an_authority_waits_until_that_is_cut_back():
    railway = Railway({"b": 0.0})
    railway.run(5)
    railway.silence("b")
    railway.add("a", 600.0)
    railway.run(5)
    assert railway.vobcs["a"].authority is None
    railway.cut.clear()
    railway.run(3)
    assert railway.trains["a"].speed_mps > 0


def test_trains_started_on_the_same_spot_leave_one_by_one():
    railway = Railway(dict.fromkeys("abc", 0.0))
    railway.run(60)
    assert all(train.speed_mps > 0 for train in railway.trains.values())


def test_down_trains_follow_each_other_on_a_track_of_their_own():
    line = Line()
    for name, position_m, way in [("a", 500, -1), ("b", 1000, -1), ("up", 800, 1)]:
        line.report(name, Reply(0, Status(position_m, Direction(way), 0, 100), None, None))
    authority, ahead, _ = line.grant("b", Direction.DOWN, 100)
    assert (authority.start_m, authority.end_m) == (1100, 600 + MARGIN_M)
    assert (ahead.name, ahead.rear_m) == ("a", 600)


def restarted(positions, silent):
    railway = Railway(positions)
    railway.run(5)
    for name in silent:
        railway.silence(name)
    railway.restart_server()
    return railway


@pytest.mark.parametrize(
    ("positions", "silent", "new_m"),
    [
        ({"a": 500.0, "b": 0.0}, "a", 900.0),
        ({"a": 2000.0, "b": 0.0}, "b", 600.0),
        ({"a": 2000.0, "b": 0.0}, "b", -300.0),
        ({"a": 2000.0, "b": 0.0}, "b", None),
        ({"a": 5000.0, "b": 500.0, "c": 0.0}, "ab", 5500.0),
        ({"a": 5000.0, "b": 4000.0, "c": 0.0}, "bc", 500.0),
    ],
)
def test_a_new_train_waits_for_an_unheard_one_through_two_restarts(positions, silent, new_m):
    railway = restarted(positions, silent)
    railway.run(5)
    railway.add("new", new_m)
    for _ in range(2):
        railway.run(5)
        assert railway.vobcs["new"].authority is None
        assert railway.server.unheard and set(railway.server.unheard) <= set(silent)
        railway.restart_server()
    railway.cut.clear()
    railway.run(5)
    assert railway.vobcs["new"].authority and not railway.server.unheard


def test_an_unheard_train_may_be_far_beyond_where_its_follower_remembers_it():
    railway = Railway({"a": 500.0, "b": 0.0})
    railway.run(5)
    railway.silence("b")
    railway.run(300)
    railway.cut.clear()
    railway.silence("a")
    railway.restart_server()
    railway.add("new", railway.trains["a"].position_m + 500)
    railway.run(10)
    assert railway.vobcs["new"].authority is None

    del railway.vobcs["a"]
    railway.server.remove("a")
    railway.run(2)
    assert railway.vobcs["new"].authority


def test_a_silent_train_is_protected_from_a_follower_that_restarted_too():
    railway = restarted({"a": 1000.0, "b": 500.0, "c": 0.0}, "b")
    railway.restart_vobc("c")
    railway.run(10)
    assert railway.vobcs["c"].authority is None


@pytest.mark.parametrize("new_m", [-500.0, 2000.0, 9000.0])
def test_a_new_train_starts_where_no_unheard_train_can_be(new_m):
    railway = restarted({"a": 5000.0, "b": 3000.0, "c": 0.0}, "b")
    railway.add("new", new_m)
    railway.run(6)
    assert all(railway.trains[name].speed_mps > 0 for name in ("a", "c", "new"))


def test_an_absent_train_is_seldom_polled_keeps_its_track_and_is_polled_as_it_returns():
    railway = Railway({"a": 500.0, "b": 0.0})
    railway.run(5)
    railway.silence("a")
    railway.run(70)
    railway.sent.clear()
    railway.run(120)
    assert len(railway.messages(Poll, "a")) == 4
    assert gap_m(railway, "b", "a") >= MARGIN_M

    railway.cut.clear()
    railway.server.receive(railway.now_s, "a", encode(Request(1)))
    assert railway.server.deadline_s == railway.now_s
    assert [name for name, _ in railway.server.tick(railway.now_s)] == ["a"]
    railway.sent.clear()
    railway.run(5)
    assert len(railway.messages(Poll, "a")) == 10
    assert railway.trains["a"].speed_mps > 0


NAMES = st.sampled_from("abc")


class Faults(RuleBasedStateMachine):
    """Any message may be lost, doubled, or delayed for any time, also past a restart."""

    def __init__(self):
        super().__init__()
        self.railway = Railway({"a": 500.0, "b": 250.0, "c": 0.0})
        self.railway.run(4)
        self.delayed = []

    @rule(duration_s=st.sampled_from([0.3, 1, 4]))
    def run_well(self, duration_s):
        self.railway.run(duration_s)

    @rule(rng=st.randoms(use_true_random=True), steps=st.integers(1, 30))
    def run_badly(self, rng, steps):
        railway = self.railway
        for _ in range(steps):
            railway.step(rng.choice([0.1, 0.5, 2]))
            for _ in range(12):
                self.delayed += railway.in_flight
                railway.in_flight.clear()
                if not self.delayed:
                    break
                index = rng.choice([-1, rng.randrange(len(self.delayed))])
                item = self.delayed[index] if rng.random() < 0.2 else self.delayed.pop(index)
                if item[:2] not in railway.cut:
                    railway.deliver(*item)
                railway.check_authorities()

    @rule(name=NAMES, way=st.sampled_from(["up", "down"]))
    def cut_or_restore(self, name, way):
        self.railway.cut ^= {(name, way)}

    @invariant()
    def authorities_never_overlap(self):
        self.railway.check_authorities()

    def teardown(self):
        self.railway.cut.clear()
        self.railway.run(4)
        assert {vobc.state for vobc in self.railway.vobcs.values()} == {VobcState.RUNNING}


class ServerRestarts(Faults):
    # Somebody has to remember a train: the server, or the train behind it.
    @precondition(lambda self: all(vobc.authority for vobc in self.railway.vobcs.values()))
    @rule()
    def restart_server(self):
        self.railway.restart_server()

    @rule(name=NAMES)
    def restart_vobc(self, name):
        known = self.railway.server.trains.get(name)
        if name == "a" or (known and known.status):
            self.railway.restart_vobc(name)

    @invariant()
    def no_authority_reaches_the_train_ahead(self):
        for behind, ahead in ["ba", "cb"]:
            if authority := self.railway.vobcs[behind].authority:
                assert authority.end_m < self.railway.trains[ahead].position_m - LENGTH_M


class TrainsAppearAfterARestart(Faults):
    """One train answers the new server. Each other one is its neighbour, or beyond that."""

    def __init__(self):
        super().__init__()
        self.restarted = False

    @precondition(lambda self: not self.restarted)
    @rule(witness=NAMES)
    def restart_server(self, witness):
        railway, self.restarted = self.railway, True
        railway.cut -= {(witness, "up"), (witness, "down")}
        railway.restart_server()
        railway.run(3)

    @precondition(lambda self: self.restarted)
    @rule(name=st.sampled_from("de"), position_m=st.none() | st.floats(-500, 4000))
    def appear(self, name, position_m):
        self.railway.add(name, position_m)


class TrainsAppearAnywhere(Faults):
    @rule(name=NAMES)
    def restart_vobc(self, name):
        self.railway.restart_vobc(name)

    @rule(name=st.sampled_from("abcde"), position_m=st.none() | st.floats(-500, 2000))
    def appear(self, name, position_m):
        self.railway.add(name, position_m)


TestServerRestarts = ServerRestarts.TestCase
TestTrainsAppearAnywhere = TrainsAppearAnywhere.TestCase
TestTrainsAppearAfterARestart = TrainsAppearAfterARestart.TestCase
TestServerRestarts.settings = TestTrainsAppearAnywhere.settings = settings(
    max_examples=60, stateful_step_count=30, deadline=None, derandomize=True
)
TestTrainsAppearAfterARestart.settings = TestServerRestarts.settings
