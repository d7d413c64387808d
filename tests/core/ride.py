"""A train with two radios, which reports the signals that a test gives it."""

from dataclasses import replace

from overlay import PathState, Switchover
from overlay.config import HandoffConfig
from overlay.observe.status import judge
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator
from tests.support.scene import Scene

PATHS = {"a": "primary", "b": "join-on-failure", "lte": "join-on-failure"}


class Ride(Scene):
    def __init__(self, paths=PATHS, *, pair=("a", "b"), seed=1, **handoff):
        self.sim = sim = Simulator(seed, link=LinkModel(delay_ms=5))
        self.wayside = sim.add_wayside()
        config = sim.fleet.train("train-1", paths)
        self.train = sim.add(replace(config, handoff=HandoffConfig(paths=pair, **handoff)))
        self.link = {name: sim.links[f"train-1/{name}"] for name in paths}
        self.advance, self.snr_db = sim.advance, {}
        self.joined().talk()
        self._report()

    def _report(self):
        for name, snr_db in self.snr_db.items():
            self.train.report_signal(name, snr_db=snr_db)
        self.sim.after(0.05, self._report)

    def hear(self, seconds=1, **snr_db):
        self.snr_db = snr_db
        self.advance(seconds)

    def joined_paths(self):
        return [name for name in self.link if self.path(name).state is not PathState.IDLE]

    def changes(self):
        seen = [
            [(e.old_path, e.new_path, e.reason) for e in node.events(Switchover)]
            for node in (self.train, self.wayside)
        ]
        assert seen[0] == seen[1]
        return seen[0]

    def health(self):
        ends = (self.train, "wayside"), (self.wayside, "train-1")
        return {judge(node.statistics().peers[peer].paths) for node, peer in ends}
