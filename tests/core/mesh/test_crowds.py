"""More trains are in range than a path joins, so they take turns."""

from overlay.core.mesh.neighbours import OUTGOING_MAX
from tests.core.mesh.line import Line
from tests.support.inside import mesh_of

CROWD = "ABCDEFGHIJKLMNOPQRSTUVXYZ"


def crowded(size):
    """b hears the crowd, which hears a. Only a has Wi-Fi, and c hears only b."""
    crowd = CROWD[:size]
    near = " ".join(["bc", *(f"{name}a {name}b" for name in crowd)])
    line = Line(f"{crowd}abc", near, path={"relays_max": 2})
    line.cut_wifi(f"{crowd}bc")
    line.advance(2)
    assert len(line.route("b")) == 4 and line.route("c") is None
    return line


def outgoing(train):
    return set(mesh_of(train).neighbours.outgoing)


def test_a_train_with_no_room_for_a_neighbour_still_finds_a_shorter_route():
    line = crowded(OUTGOING_MAX + 1)
    line.sim.air("a", "b").restore()
    line.advance(2.5)
    assert (line.route("b"), line.route("c")) == ("baw", "cbaw")


def test_taking_turns_spares_the_route_in_use():
    line = crowded(OUTGOING_MAX + 3)
    route, before = line.route("b"), outgoing(line.b)
    line.talk(line.b, line.wayside, interval_s=0.05)
    line.advance(4)
    assert line.hush() < 55 and line.route("b") == route
    assert outgoing(line.b) != before and len(outgoing(line.b)) == OUTGOING_MAX


def test_a_train_with_one_relay_keeps_its_neighbours():
    crowd = CROWD[: OUTGOING_MAX + 2]
    line = Line(f"{crowd}b", " ".join(f"{name}b" for name in crowd))
    line.cut_wifi("b")
    line.advance(1)
    before = outgoing(line.b)
    line.advance(4)
    assert outgoing(line.b) == before and len(before) == OUTGOING_MAX


def test_the_neighbour_that_always_answers_last_gets_its_turn():
    crowd = CROWD[: 2 * OUTGOING_MAX + 1]
    line = Line(f"{crowd}ab", " ".join(f"{name}b" for name in f"{crowd}a"))
    line.sim.air("a", "b").set(delay_ms=10)
    line.cut_wifi(crowd)
    line.advance(1)
    line.cut_wifi("b")
    line.advance(4)
    assert line.route("b") == "baw"
