"""Trains that move in and out of Wi-Fi and of each other's range, and talk among themselves."""

import itertools
from collections.abc import Iterator, Sequence
from random import Random

from overlay.testing.host import SimulatedNode
from overlay.testing.network import SimulatedLink
from overlay.testing.simulator import Simulator
from overlay_lab.studies.simulate import chance
from overlay_lab.studies.simulate.railway import OTHER

STEP_S = 0.25
TALK_INTERVAL_S = 8.0
GROUPS = ("up-line", "down-line")


class Convoy:
    """The radios ride a loop of length 1, far faster than trains do, so that routes keep changing.

    They have nothing to do with the positions that the polling protocol reports.
    """

    def __init__(
        self,
        sim: Simulator,
        rng: Random,
        trains: Sequence[SimulatedNode],
        numbers: Iterator[int],
        seconds: float,
    ) -> None:
        self._sim, self._rng, self._numbers, self._end_s = sim, rng, numbers, seconds
        self._range = rng.uniform(0.12, 0.35)
        self._covered = rng.uniform(0.15, 0.6)
        self._rides = {
            train: (rng.random(), rng.choice([-1, 1]) / chance.spread(rng, 15, 300))
            for train in trains
        }
        self._works: dict[SimulatedLink, bool] = {}
        for pair in itertools.combinations(trains, 2):
            sim.air(*pair).set(delay_ms=chance.delay_ms(rng, "adhoc"))
        sim.after(0, self._move)
        sim.after(rng.expovariate(1 / TALK_INTERVAL_S), self._talk)

    def _move(self) -> None:
        sim = self._sim
        places = {
            train: (start + speed * sim.now) % 1 for train, (start, speed) in self._rides.items()
        }
        for train, place in places.items():
            self._set(sim.link(train, "wifi"), place < self._covered)
        for one, other in itertools.combinations(places, 2):
            apart = abs(places[one] - places[other])
            self._set(sim.air(one, other), min(apart, 1 - apart) < self._range)
        if sim.now + STEP_S < self._end_s:
            sim.after(STEP_S, self._move)

    def _set(self, link: SimulatedLink, works: bool) -> None:
        if works is not self._works.get(link, True):
            self._works[link] = works
            link.restore() if works else link.cut()

    def _talk(self) -> None:
        rng = self._rng
        sender, receiver = rng.sample(list(self._rides), 2)
        payload = (OTHER + next(self._numbers).to_bytes(8)).ljust(chance.message_bytes(rng), b".")
        group, kind = rng.choice(GROUPS), rng.random()
        if kind < 0.5:
            sender.send(receiver.name, payload, lifetime_ms=rng.choice([None, 10_000]))
        elif kind < 0.6:
            sender.broadcast(payload)
        elif kind < 0.75:
            sender.multicast(group, payload)
        elif sender.awake:
            sender.join_group(group) if kind < 0.92 else sender.leave_group(group)
        self._sim.after(rng.expovariate(1 / TALK_INTERVAL_S), self._talk)
