"""A wayside and trains with spools, in the simulator."""

from dataclasses import replace
from itertools import combinations

from overlay.config import SpoolConfig
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator

HOUR_MS = 3_600_000
SPOOL = SpoolConfig("unused", size_mb=1, store_over_ms=5000)


class Railway:
    """Trains are named by one letter. They start in coverage, and out of each other's range."""

    def __init__(self, trains="ab", *, seed=1, without="", link=None):
        self.sim = sim = Simulator(seed, link=link or LinkModel(delay_ms=2))
        self.advance = sim.advance
        paths = {"wifi": "primary", "adhoc": "join-on-failure"}
        configs = [sim.fleet.train(name, paths, relays=True) for name in trains]
        for config in [sim.fleet.wayside(), *configs]:
            letter = config.identity.member.name[0]
            spool = None if letter in without else SPOOL
            setattr(self, letter, sim.add(replace(config, spool=spool)))
        for pair in combinations(trains, 2):
            sim.air(*pair).cut()
        self.advance(1)

    def leave(self, trains):
        for name in trains:
            self.sim.link(name, "wifi").cut()
        self.advance(1)

    def arrive(self, train, seconds=2):
        self.sim.link(train, "wifi").restore()
        self.advance(seconds)

    def meet(self, one, other, seconds=2):
        self.sim.air(one, other).restore()
        self.advance(seconds)
        self.sim.air(one, other).cut()
        self.advance(2)


def count(node, name):
    return node.statistics().counters[f"spool_{name}"]
