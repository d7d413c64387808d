"""The simulator's clock, and the links that join its nodes."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from enum import Enum
from random import Random
from typing import Any

from overlay.core.units import NEVER, SECOND
from overlay.testing.link import Direction, Link, LinkModel
from overlay.transports.base import OLD_PORT_S, OLD_PORTS_MAX

HISTORY_MAX = 256
_WAYS = {"both": ("up", "down"), "up": ("up",), "down": ("down",)}


class Schedule:
    """Simulated time, which moves by jumping to whatever is due next."""

    def __init__(self) -> None:
        self.now_us = 0
        self._due: list[tuple[int, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    @property
    def next_us(self) -> int:
        return self._due[0][0] if self._due else NEVER

    def at(self, when_us: int, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._due, (when_us, next(self._order), action, arguments))

    def run_until(self, end_us: int) -> None:
        due = self._due
        while due and due[0][0] <= end_us:
            when_us, _, action, arguments = heapq.heappop(due)
            if when_us > self.now_us:
                self.now_us = when_us
            action(*arguments)
        self.now_us = max(self.now_us, end_us)


class Health(Enum):
    """What the properties may expect of a link."""

    GOOD = "it only delays, and always by the same time"
    BAD = "anything may happen"
    DEAD = "nothing passes, in one direction at least"


class SimulatedLink:
    """What lies under one path of one train. It outlasts the train's restarts.

    Only the members that docs/guide/testing.md names are public; the rest is plumbing.
    """

    def __init__(self, name: str, model: LinkModel, rng: Random, schedule: Schedule) -> None:
        self.name = name
        self._schedule = schedule
        self._link = Link(model, rng)
        self.up = self._link.up
        self.down = self._link.down
        # The train's source address, as the wayside sees it, and whether anything passes there.
        self.address = name, 0
        self.port_alive = True
        # The train's earlier addresses that still receive, each with the time at which it closes.
        self._old_ports: deque[tuple[Hashable, int]] = deque(maxlen=OLD_PORTS_MAX)
        # Called with the direction and the bytes of each datagram offered.
        self.tap: Callable[[str, bytes], None] | None = None
        self._models = {"up": model, "down": model}
        self._cuts: set[str] = set()
        self._imposed: dict[object, tuple[tuple[str, ...], dict[str, Any], bool]] = {}
        self._stalled_until_us = 0
        # Each change: its time, the health from then on, and the round trip if that is good.
        self._history: deque[tuple[int, Health, int]] = deque(maxlen=HISTORY_MAX)
        self._update()

    def __repr__(self) -> str:
        return f"<SimulatedLink {self.name}>"

    @property
    def bytes(self) -> int:
        """UDP payload offered so far, in both directions."""
        return self.up.bytes + self.down.bytes

    def cut(self, direction: Direction = "both") -> None:
        """`up` is from the train to the wayside."""
        self._cuts.update(_ways(direction))
        self._update()

    def restore(self) -> None:
        """Undo `cut`."""
        self._cuts.clear()
        self._update()

    def stall(self, seconds: float, direction: Direction = "both") -> None:
        """Hold datagrams and then let them all go, as a modem does."""
        now_us = self._schedule.now_us
        for way in _ways(direction):
            getattr(self, way).stall(now_us / SECOND, seconds)
        self._hold_until(now_us + round(seconds * SECOND))

    def set(self, direction: Direction = "both", **fields: Any) -> None:
        """Change fields of the `LinkModel`, such as `loss=0.2`."""
        for way in _ways(direction):
            self._models[way] = replace(self._models[way], **fields)
        self._update()

    def impose(self, direction: Direction, fields: dict[str, Any], *, cut: bool = False) -> object:
        """As `set` or `cut`, until `lift` is called with the result."""
        LinkModel(**fields)
        token = object()
        self._imposed[token] = _ways(direction), fields, cut
        if "trace" in fields:
            for way in _ways(direction):
                getattr(self, way).origin_s = self._schedule.now_us / SECOND
        self._update()
        return token

    def lift(self, token: object) -> None:
        if self._imposed.pop(token, None):
            # What a recording has queued holds up all that follows.
            busy_s = max(self.up.busy_until_s, self.down.busy_until_s, 0)
            self._hold_until(round(busy_s * SECOND))

    def heal(self) -> None:
        """End every cut and all that was imposed."""
        self._imposed.clear()
        self.restore()

    def change_address(self) -> None:
        """A NAT gives the train a new port. What is sent to the old one is lost."""
        self._history.append((self._schedule.now_us, Health.BAD, 0))
        self.reopen(keep_old=False)

    def reopen(self, *, keep_old: bool = True) -> None:
        """The train takes a new port. That is its own doing, so it excuses nothing."""
        if keep_old and self.port_alive:
            closes_us = self._schedule.now_us + round(OLD_PORT_S * SECOND)
            self._old_ports.append((self.address, closes_us))
        else:
            self._old_ports.clear()
        self.address, self.port_alive = (self.name, self.address[1] + 1), True
        self._update()

    def kill_port(self) -> None:
        """Nothing passes until the train tries another source port."""
        self.port_alive = False
        self._update()

    def receives_at(self, address: Hashable) -> bool:
        """Whether a datagram that the wayside has sent to this address reaches the train."""
        now_us = self._schedule.now_us
        return self.port_alive and (
            address == self.address
            or any(old == address and now_us < closes_us for old, closes_us in self._old_ports)
        )

    def spans(self, health: Health) -> Iterator[tuple[int, int, int]]:
        """When the link had this health, the latest first: start, end and round trip, in µs."""
        end_us = NEVER
        for start_us, then, round_trip_us in reversed(self._history):
            if then is health:
                yield start_us, end_us, round_trip_us
            end_us = start_us

    def _hold_until(self, until_us: int) -> None:
        self._stalled_until_us = max(self._stalled_until_us, until_us)
        self._schedule.at(self._stalled_until_us, self._update)
        self._update()

    def _update(self) -> None:
        now_us = self._schedule.now_us
        for way, channel in (("up", self.up), ("down", self.down)):
            model, cut = self._models[way], way in self._cuts
            for ways, fields, cuts in self._imposed.values():
                if way in ways:
                    model, cut = replace(model, **fields), cut or cuts
            channel.model, channel.cut = model, cut
        models = self.up.model, self.down.model
        if self.up.cut or self.down.cut or not self.port_alive:
            state = Health.DEAD, 0
        elif now_us < self._stalled_until_us or any(
            model != LinkModel(delay_ms=model.delay_ms, duplicate=model.duplicate)
            for model in models
        ):
            state = Health.BAD, 0
        else:
            state = Health.GOOD, round(sum(model.delay_ms for model in models) * 1000)
        if not self._history or self._history[-1][1:] != state:
            self._history.append((now_us, *state))


def _ways(direction: str) -> tuple[str, ...]:
    if direction not in _WAYS:
        raise ValueError(f"direction is {direction!r}, but must be 'both', 'up' or 'down'.")
    return _WAYS[direction]
