"""A node's table of joined peers, for a test of one of the table's clients.

The simulator makes the sessions and then stands still, so the test sees all that is sent.
"""

from dataclasses import replace

from overlay.core.crypto.identity import Role
from overlay.testing.simulator import Simulator
from tests.support.inside import table_of
from tests.support.parts import take_events


class Joined:
    """A wayside, and trains that are each named by one letter. `own` is the node under test.

    If it is `metered`, it has switched over to a backup with a budget.
    """

    def __init__(self, trains="a", *, own="wayside", metered=False):
        self.sim = sim = Simulator(1)
        sim.add_wayside()
        for name in trains:
            config = sim.fleet.train(name)
            lte = replace(config.paths[1], budget_mb=1000)
            sim.add(replace(config, paths=(config.paths[0], lte)[: 1 + metered]))
        sim.advance(0.05)
        if metered:
            self.cut(own)
        self.node = sim.nodes[own]
        self.table = table_of(self.node)
        self.env, self.counters, self.now = self.table.env, self.table.env.counters, self.node.now()
        self.counters.clear()

    def member(self, name):
        return self.sim.fleet.identity(name, Role.WAYSIDE if name[0] == "w" else Role.TRAIN).member

    def cut(self, train):
        self.sim.link(train, "wifi").cut()
        self.sim.advance(0.5)

    def restore(self, train):
        self.sim.link(train, "wifi").restore()
        self.sim.advance(0.7)

    def events(self):
        return take_events(self.env)

    def take_sent(self):
        """Empty the outboxes, and return each message with the name of its peer."""
        sent = []
        for name, peer in self.table.peers.items():
            for flow in peer.outbox.flows.all.values():
                sent += [(name, piece.payloads[0]) for piece in flow.pieces if not piece.index]
            peer.outbox.close()
        return sent
