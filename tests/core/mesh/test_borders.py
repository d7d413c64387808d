"""Two trains hear each other across a border, and each is attached to its own zone alone."""

import itertools

from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator
from tests.support.scene import Stream

PATHS = {"wifi": "primary", "adhoc": "join-on-failure"}
ZONES = ("north", "middle", "south")


def line(**zone_of):
    """Each wayside has a path to the one before it, as `overlay init --zones` gives it."""
    sim = Simulator(1, link=LinkModel(delay_ms=2))
    sim.add_wayside(ZONES[0])
    for before, zone in itertools.pairwise(ZONES):
        sim.add_wayside(zone, peers=[before])
    for name, zone in zone_of.items():
        others = [each for each in ZONES if each != zone]
        sim.add_train(name, PATHS, waysides=[zone, *others], on_demand=others, relays=True)
    sim.advance(1)
    return sim


def longest_gap_s(sim, train, zone, *changes):
    """Make each change in turn, while messages flow both ways. None may be lost."""
    ends = sim.nodes[train], sim.nodes[zone]
    streams = [Stream(sim, *pair, 0.05) for pair in (ends, ends[::-1])]
    for change in changes:
        sim.advance(1.5)
        change()
    sim.advance(8)
    for stream in streams:
        stream.on = False
    sim.advance(2)
    assert all(stream.whole for stream in streams)
    return max(stream.gap_s for stream in streams)


def test_a_train_reaches_its_zone_through_a_neighbour_that_is_in_the_next_one():
    sim = line(a="middle", b="north")
    assert longest_gap_s(sim, "a", "middle", sim.link("a", "wifi").cut) < 0.45
    assert sim.nodes["b"].engine.joined() == ["north"]


def test_a_train_stays_polled_when_its_relay_releases_their_zone():
    sim = line(a="middle", b="middle")
    relay = sim.nodes["b"]
    changes = (
        sim.link("a", "wifi").cut,
        lambda: relay.attach("south"),
        lambda: relay.release("middle"),
    )
    assert longest_gap_s(sim, "a", "middle", *changes) < 0.45


def test_a_detour_that_works_is_kept_beside_a_shorter_one_that_leads_nowhere():
    sim = line(a="north", b="south", c="south", d="middle")
    for pair in "ad", "bc", "bd":
        sim.air(*pair).cut()
    sim.link("c", "wifi").cut()
    sim.advance(1)
    assert longest_gap_s(sim, "a", "north", sim.link("a", "wifi").cut) < 0.45


def test_a_neighbour_of_the_same_zone_is_preferred_and_spares_the_other_wayside():
    sim = line(a="middle", b="north", c="middle")
    sim.air("a", "c").cut()
    sim.link("a", "wifi").cut()
    sim.advance(2)
    sim.air("a", "c").restore()
    sim.advance(2)
    relayed = sim.nodes["north"].totals()["relay_packets"]
    sim.advance(2)
    assert sim.nodes["north"].totals()["relay_packets"] == relayed > 0
