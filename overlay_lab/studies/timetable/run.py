"""The real overlay on a scene's links, and when each message arrived.

A node is told nothing of the scene. Its links fall silent or come back, and it must find that out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

import numpy as np

from overlay.core.events import Message
from overlay.testing.host import SimulatedNode
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator
from overlay_lab.studies.timetable.scene import BASE, STEP_S, Change, Scene
from overlay_plan.progress import Progress
from overlay_plan.timetable.model import Floats

MESSAGE_BYTES = 100
NUMBER_BYTES = 4
PATHS = {"wifi": "primary", "adhoc": "join-on-failure"}


@dataclass(frozen=True, slots=True)
class Probes:
    """One trip's messages, one each way at a time, on the scene's clock. Lost ones never arrive."""

    sent_s: Floats
    at_wayside_s: Floats
    at_train_s: Floats

    @property
    def transit_s(self) -> Floats:
        """Of the slower of each two; infinite if either was lost."""
        return np.maximum(self.at_wayside_s, self.at_train_s) - self.sent_s


def run_scene(scene: Scene, progress: Progress = lambda share: None) -> list[Probes]:
    """The probes of each of the scene's trips."""
    run = _Run(scene)
    steps = scene.relays.shape[1]
    for step, changes in enumerate(scene.changes()):
        run.step(step, changes)
        progress(step / steps)
    return run.probes


class _Run:
    def __init__(self, scene: Scene) -> None:
        self._scene, self._setup = scene, (setup := scene.setup)
        self._sim = Simulator(setup.seed, link=LinkModel(delay_ms=setup.delay_ms))
        # Whether messages arrive is what is measured here. The other promises are still checked.
        self._sim.checker.progress = False
        self._wayside = self._sim.add_wayside(lifetime_ms=setup.lifetime_ms)
        self._hosts = [f"train-{trip + 1}" for trip in range(len(scene.timetable.trips))]
        self._trains: dict[int, SimulatedNode] = {}
        rng = Random(setup.seed)
        self.probes = [self._plan_probes(span, rng.random()) for span in scene.spans]
        arrivals = {
            host: probes.at_wayside_s for host, probes in zip(self._hosts, self.probes, strict=True)
        }
        self._wayside.on_message = self._noting(arrivals)

    def step(self, step: int, changes: list[Change]) -> None:
        for trip, span in enumerate(self._scene.spans):
            if step == span.start:
                self._depart(trip)
            elif step == span.stop:
                self._trains[trip].kill()  # a Goodbye would warn its neighbours
        for trip, other, in_range in changes:
            if other == BASE:
                link = self._sim.link(self._hosts[trip], "wifi")
            else:
                link = self._sim.air(self._hosts[trip], self._hosts[other])
            link.restore() if in_range else link.cut()
        self._sim.advance((step + 1) * STEP_S - self._sim.now)

    def _plan_probes(self, span: range, phase: float) -> Probes:
        """Each train has a phase of its own, as a timetable's events fall on whole seconds."""
        interval_s, window = self._setup.interval_ms / 1000, self._scene.window
        start_s = max(span.start, window.start) * STEP_S
        end_s = min(span.stop, window.stop) * STEP_S
        sent_s = np.arange(start_s + phase * interval_s, end_s, interval_s).round(6)
        sent_s = sent_s[sent_s < end_s]
        return Probes(sent_s, np.full(len(sent_s), math.inf), np.full(len(sent_s), math.inf))

    def _depart(self, trip: int) -> None:
        """The train is switched on, with no session and out of everybody's range."""
        sim, setup = self._sim, self._setup
        config = sim.fleet.train(
            self._hosts[trip],
            PATHS,
            relays=True,
            heartbeat_ms=setup.heartbeat_ms,
            lifetime_ms=setup.lifetime_ms,
        )
        wifi, adhoc = config.paths
        adhoc = replace(adhoc, relays_max=self._scene.radio.relays_max)
        train = sim.add(replace(config, paths=(wifi, adhoc)))
        train.on_message = self._noting({self._wayside.name: self.probes[trip].at_train_s})
        sim.link(train, "wifi").cut()
        for other in self._trains.values():
            sim.air(train, other).cut()
        self._trains[trip] = train
        self._schedule_probe(trip, 0)

    def _schedule_probe(self, trip: int, number: int) -> None:
        if number < len(sent_s := self.probes[trip].sent_s):
            self._sim.after(float(sent_s[number]) - self._sim.now, self._probe, trip, number)

    def _probe(self, trip: int, number: int) -> None:
        train, payload = self._trains[trip], number.to_bytes(NUMBER_BYTES).ljust(MESSAGE_BYTES)
        train.send(self._wayside.name, payload)
        self._wayside.send(train.name, payload)
        self._schedule_probe(trip, number + 1)

    def _noting(self, arrivals_s: dict[str, Floats]) -> Callable[[Message], None]:
        def note(message: Message) -> None:
            number = int.from_bytes(message.payload[:NUMBER_BYTES])
            arrivals_s[message.sender][number] = self._sim.now

        return note
