"""Trains in a row, each in ad-hoc range of those that the test names."""

from dataclasses import replace
from itertools import combinations

from overlay.core.wire import routes
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator
from tests.support.inside import peer_of
from tests.support.scene import Stream

HOP_MS = 2


class Line:
    """Trains are named by one letter. `near` holds pairs, such as "ab"."""

    def __init__(self, trains, near, *, use="join-on-failure", seed=1, path=None, listen=None):
        self.sim = sim = Simulator(seed, link=LinkModel(delay_ms=HOP_MS))
        self.advance = sim.advance
        self.wayside = sim.add_wayside()
        for name in trains:
            config = sim.fleet.train(name, {"wifi": "primary", "adhoc": use}, relays=True)
            paths = config.paths[0], replace(config.paths[1], **(path or {}))
            listens = (replace(config.listens[0], **(listen or {})),)
            setattr(self, name, sim.add(replace(config, paths=paths, listens=listens)))
        for one, other in combinations(trains, 2):
            if one + other not in near.split():
                sim.air(one, other).cut()
        self.advance(2)

    def cut_wifi(self, trains):
        for name in trains:
            self.sim.link(name, "wifi").cut()

    def talk(self, one, other, interval_s=0.01):
        self.streams = [
            Stream(self.sim, *pair, interval_s) for pair in ((one, other), (other, one))
        ]
        self.advance(0.5)

    def hush(self):
        """The longest gap in either direction, in ms, once it is certain that nothing was lost."""
        for stream in self.streams:
            stream.on = False
        self.advance(2)
        assert all(stream.whole for stream in self.streams)
        return 1000 * max(stream.gap_s for stream in self.streams)

    def route(self, train):
        """The nodes on a train's ad-hoc path, or None unless that is up."""
        path = peer_of(getattr(self, train), "wayside").paths[1]
        names = {routes.node_id(name): name[0] for name in self.sim.nodes}
        if path.state == "up":
            return "".join(names[id] for id in routes.nodes(path.validator.address[1]))
        return None
