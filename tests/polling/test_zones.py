from random import Random

import pytest

from overlay.polling import Border, Direction, Server, VobcState
from overlay.polling.messages import Query, Sighting, decode_untrusted, encode
from overlay.polling.zone import MARGIN_M
from tests.polling.zones import Zones
from vobc_app.train import LENGTH_M

both_ways = pytest.mark.parametrize("way", Direction)


@both_ways
@pytest.mark.parametrize("borders_m", [[1500], [1500, 1550]], ids=["two", "a short third"])
def test_trains_cross_at_line_speed_and_miss_no_poll(way, borders_m):
    line = Zones(borders_m, {"x": 0.0, "y": -450.0}, way)
    line.run(26)
    assert line.vobcs["x"].attached == ("A",)
    line.run(120, until=lambda: min(train.speed_mps for train in line.trains.values()) < 22)
    assert line.front_m("y") > 2000
    for vobc in line.vobcs.values():
        assert (vobc.counters["missed_polls"], vobc.attached) == (0, (line.names[-1],))
    assert not line.servers["A"].trains
    assert line.servers["A"].counters["departures"] == 2
    assert not any(server.counters["missed_cycles"] for server in line.servers.values())


@both_ways
def test_the_authority_runs_across_the_border_up_to_the_train_ahead(way):
    line = Zones([300], {"x": 800.0, "y": 0.0}, way)
    line.run(5)
    assert line.front_m("y") < 300 < line.end_m("y") <= line.front_m("x") - LENGTH_M - MARGIN_M


@pytest.mark.parametrize("fault", ["cut", "disputed"])
def test_a_train_stops_at_a_border_that_the_servers_have_not_agreed_on(fault):
    line = Zones([300], {"x": 0.0})
    if fault == "cut":
        line.cut("A", "B")
    else:
        line.servers["B"] = Server(0, previous=Border("A", 250))
    line.run(60)
    assert line.servers["A"].borders == {"B": "silent" if fault == "cut" else fault}
    assert (line.front_m("x"), line.vobcs["x"].attached) == (300, ("A",))


def test_a_cut_between_servers_that_have_agreed_stops_no_train():
    line = Zones([1200], {"x": 0.0})
    line.run(5)
    line.cut("A", "B")
    line.run(90)
    assert (line.trains["x"].speed_mps, line.vobcs["x"].attached) == (22, ("B",))


@both_ways
def test_a_train_that_loses_the_old_zone_runs_on_and_its_track_is_freed(way):
    line = Zones([300], {"x": 0.0, "y": -400.0}, way)
    line.run(10)
    line.cut("x", "A")
    line.run(80)
    assert line.vobcs["x"].counters["halts"] == 0
    assert line.vobcs["x"].attached == ("B",)
    assert line.front_m("y") > 500


def test_a_train_that_left_unseen_is_found_two_zones_on():
    line = Zones([300, 600], {"x": 0.0, "y": -400.0})
    line.run(10)
    line.cut("A", "xB")
    line.run(50)
    line.restart("B")
    line.cuts -= {("A", "B"), ("B", "A")}
    line.run(40)
    assert line.front_m("y") > 300


def test_old_news_from_the_neighbour_frees_no_track():
    line = Zones([300], {"x": 1000.0})
    line.run(5)
    line.cut("x", "B")
    line.cut("A", "B")
    line.add("x", 0.0)
    line.run(5)
    line.cut("x", "A")
    line.cuts -= {("A", "B"), ("B", "A")}
    line.add("y", -300.0)
    line.run(40)
    assert any(type(decode_untrusted(payload)) is Query for *_, payload in line.sent)
    assert line.front_m("y") < line.front_m("x") - LENGTH_M


def test_only_a_neighbour_is_believed():
    line = Zones([300], {"x": 0.0})
    line.run(5)
    server = line.servers["A"]
    status = Zones([], {"x": 900.0}).trains["x"].status()
    server.receive(5, "liar", encode(Sighting("x", server.trains["x"]._sequence, status)))
    assert "x" in server.trains


@both_ways
@pytest.mark.parametrize("remembered_by", ["the follower", "the other server"])
def test_a_silent_train_beyond_the_border_is_protected_through_a_restart(way, remembered_by):
    line = Zones([300], {"x": 500.0, "y": -1200.0}, way)
    line.run(5)
    line.cut("x", "AB")
    line.restart("B")
    line.restart("A" if remembered_by == "the follower" else "y")
    line.run(120)
    assert list(line.servers["B"].unheard) == ["x"]
    assert 300 < line.front_m("y") < line.front_m("x") - LENGTH_M


def test_a_train_that_has_left_is_not_waited_for_after_a_restart():
    line = Zones([300], {"x": 0.0, "y": -400.0})
    line.run(5)
    line.cut("y", "AB")
    line.run(60)
    line.restart("A")
    line.cuts.clear()
    line.run(60)
    assert not line.servers["A"].unheard
    assert line.front_m("y") > 300


@pytest.mark.parametrize("position_m", [None, 350.0, 2500.0])
def test_a_restarted_train_finds_its_zone(position_m):
    line = Zones([300, 600], {"x": position_m or 0.0})
    line.run(3 if position_m else 60)
    front_m = line.front_m("x")
    line.add("x", position_m)
    line.run(6)
    assert line.trains["x"].speed_mps > 0
    assert line.front_m("x") == pytest.approx(front_m, abs=30)


def test_a_train_finds_its_zone_when_the_first_is_out_of_reach():
    line = Zones([300, 600], {"x": 2500.0})
    line.cut("x", "AB")
    line.run(10)
    assert line.trains["x"].speed_mps > 0
    assert line.vobcs["x"].attached == ("C",)


def test_a_take_over_at_any_moment_changes_no_message():
    plain, replaced = (Zones([100, 300], {"x": 0.0, "y": -200.0}) for _ in range(2))
    for step in range(160):
        for line in plain, replaced:
            if step == 60:
                line.cut("x", "A")
            line.run(0.35)
        for name in "ABCxy":
            replaced.take_over(name)
    for name in "xy":
        before, after = ([m for m in line.sent if name in m[:2]] for line in (plain, replaced))
        assert before == after
    assert replaced.front_m("y") > 300


def test_borders_in_the_wrong_order_are_refused():
    with pytest.raises(ValueError, match="must lie below"):
        Server(0, previous=Border("A", 5), next=Border("C", 5))


@pytest.mark.parametrize("seed", range(10))
def test_whatever_fails_no_two_authorities_overlap_and_all_trains_get_across(seed):
    """Any message may be lost, doubled, or delayed for any time, also past a restart."""
    rng = Random(seed)
    borders_m = [600, 600 + rng.choice([50, 400, 1200])]
    line = Zones(borders_m, {"x": 500.0, "y": 250.0, "z": 0.0}, rng.choice(list(Direction)))
    line.run(4)
    delayed, names = [], "ABCxyz"
    for _ in range(25):
        name = rng.choice(names)
        match rng.randrange(5):
            case 0:
                line.cuts ^= {(name, rng.choice(names))}
            case 1:
                line.cut(name, rng.sample(names, 3))
            case 2 if name in line.trains:
                if name == "x" or has_heard_all(line):
                    line.restart(name)
            case 2:
                # Somebody has to remember a train: a server, or the train behind it.
                if all(vobc.authority for vobc in line.vobcs.values()):
                    line.restart(name)
            case 3:
                line.cuts.clear()
                line.run(rng.choice([0.3, 1, 4]))
            case 4:
                line.take_over(name)
        for _ in range(rng.randint(1, 12)):
            line.step(rng.choice([0.1, 0.5, 1]))
            for _ in range(30):
                delayed += line.in_flight
                line.in_flight.clear()
                if not delayed:
                    break
                index = rng.choice([-1, -1, rng.randrange(len(delayed))])
                line.deliver(*(delayed[index] if rng.random() < 0.2 else delayed.pop(index)))
                line.check_authorities()
    line.cuts.clear()
    line.run(200, until=lambda: all(vobc.attached == ("C",) for vobc in line.vobcs.values()))
    line.run(5)
    assert line.front_m("x") > line.front_m("y") > line.front_m("z") > borders_m[-1]
    assert {vobc.state for vobc in line.vobcs.values()} == {VobcState.RUNNING}


def has_heard_all(line):
    """Whether each server has had a reply from every train that holds track in its zone."""
    return all(
        (known := line.servers[wayside].trains.get(name)) and known.status
        for name, vobc in line.vobcs.items()
        for wayside in vobc.attached
    )
