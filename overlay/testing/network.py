"""The simulator's clock, and the links that join its nodes."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from random import Random
from typing import Any

from overlay.core.units import MS, NEVER, SECOND
from overlay.testing.history import Condition, Health, History, Spell
from overlay.testing.link import Direction, Link, LinkModel
from overlay.transports.base import OLD_PORT_S, OLD_PORTS_MAX

# A climbing delay moves in steps of this long, and others' traffic comes in a few parts of each.
STEP_US = 100 * MS
LOADS_PER_STEP = 4
# A sender cannot know at once that a link has narrowed, so what it queues in this time is excused.
ADAPTING_US = 1 * SECOND
# The least queue of a link that counts as sound.
QUEUE_BYTES_MIN = 16_000
QUEUE_MS_MIN = 100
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


@dataclass
class _Imposed:
    ways: tuple[str, ...]
    fields: dict[str, Any]
    cut: bool = False
    # What others offer to the link's queue, as a multiple of its bandwidth.
    load: float = 0.0


class SimulatedLink:
    """The network under one path of one train. It outlasts the train's restarts.

    Only the members that the Python reference lists are public.
    """

    def __init__(self, name: str, model: LinkModel, rng: Random, schedule: Schedule) -> None:
        #: A name such as `train-1/wifi`.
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
        self._imposed: dict[object, _Imposed] = {}
        self._stalled_until_us = 0
        self.history = History()
        self._update()

    def __repr__(self) -> str:
        return f"<SimulatedLink {self.name}>"

    @property
    def bytes(self) -> int:
        """UDP payload offered so far, in both directions."""
        return self.up.bytes + self.down.bytes

    @property
    def drained_us(self) -> int:
        """When all that is queued now will have left."""
        busy_s = max(self.up.busy_until_s, self.down.busy_until_s, 0)
        return max(round(busy_s * SECOND), self._schedule.now_us)

    def cut(self, direction: Direction = "both") -> None:
        """Drop every datagram until `restore`. The direction `up` is from train to wayside."""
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
        self._imposed[token] = _Imposed(_ways(direction), fields, cut)
        if "trace" in fields:
            for way in _ways(direction):
                getattr(self, way).origin_s = self._schedule.now_us / SECOND
        self._update()
        return token

    def climb(self, direction: Direction, delay_ms: float, seconds: float) -> object:
        """Move the delay evenly to `delay_ms`, and keep it there until `lift`."""
        from_ms = max(getattr(self, way).model.delay_ms for way in _ways(direction))
        steps = max(round(seconds * SECOND / STEP_US), 1)
        token = self.impose(direction, {})

        def step(number: int) -> None:
            if imposed := self._imposed.get(token):
                imposed.fields["delay_ms"] = from_ms + (delay_ms - from_ms) * (number / steps)
                self._update()
                if number < steps:
                    self._schedule.at(self._schedule.now_us + STEP_US, step, number + 1)

        step(1)
        return token

    def crowd(self, direction: Direction, load: float) -> object:
        """Let others offer `load` times the bandwidth to the link's queue, until `lift`."""
        token, interval_us = object(), STEP_US // LOADS_PER_STEP
        self._imposed[token] = _Imposed(_ways(direction), {}, load=load)

        def offer(number: int) -> None:
            if token in self._imposed:
                now_us = self._schedule.now_us
                for channel in (getattr(self, way) for way in _ways(direction)):
                    bits = load * (channel.model.bandwidth_kbps or 0) * interval_us / MS
                    channel.occupy(now_us / SECOND, round(bits / 8))
                if number % LOADS_PER_STEP == 0:
                    self._update()
                self._schedule.at(now_us + interval_us, offer, number + 1)

        offer(0)
        return token

    def lift(self, token: object) -> None:
        if self._imposed.pop(token, None):
            # What was queued during the fault holds up all that follows.
            self._hold_until(self.drained_us)

    def heal(self) -> None:
        """End every cut and all that was imposed."""
        self._imposed.clear()
        self.restore()

    def change_address(self) -> None:
        """A NAT gives the train a new port. What is sent to the old one is lost."""
        self.history.record(self._schedule.now_us, Condition(Health.BAD), self.drained_us)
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

    def _hold_until(self, until_us: int) -> None:
        self._stalled_until_us = max(self._stalled_until_us, until_us)
        self._schedule.at(self._stalled_until_us, self._update)
        self._update()

    def _update(self) -> None:
        now_us = self._schedule.now_us
        for way, channel in (("up", self.up), ("down", self.down)):
            model, cut = self._models[way], way in self._cuts
            for imposed in self._imposed.values():
                if way in imposed.ways:
                    model, cut = replace(model, **imposed.fields), cut or imposed.cut
            channel.model, channel.cut = model, cut
        condition = self._condition()
        began = self.history.record(now_us, condition, self.drained_us)
        if began and condition.health is Health.NARROW:
            self._schedule.at(now_us + ADAPTING_US, self._allow_for_queue, self.history.current)

    def _allow_for_queue(self, spell: Spell) -> None:
        if spell is self.history.current:
            spell.drained_us = self.drained_us

    def _condition(self) -> Condition:
        if self.up.cut or self.down.cut or not self.port_alive:
            return Condition(Health.DEAD)
        now_us = self._schedule.now_us
        loaded = {way for each in self._imposed.values() if each.load for way in each.ways}
        least_us, most_us, bandwidths_kbps = [], [], []
        sound = now_us >= self._stalled_until_us
        for way, channel in (("up", self.up), ("down", self.down)):
            model, queue_us = channel.model, 0
            if way in loaded and model.bandwidth_kbps:
                sound = False
                queue_us = round(max(channel.busy_until_s * SECOND - now_us, 0))
                queue_us -= queue_us % STEP_US
            least_us.append(round((model.delay_ms - model.jitter_ms) * MS) + queue_us)
            most_us.append(round((model.delay_ms + model.jitter_ms) * MS) + queue_us)
            bandwidths_kbps.append(model.bandwidth_kbps or math.inf)
            sound = sound and _is_sound(model)
        up_kbps, down_kbps = bandwidths_kbps
        health = Health.GOOD if min(bandwidths_kbps) == math.inf else Health.NARROW
        return Condition(
            health if sound else Health.BAD,
            sum(most_us),
            (least_us[0], least_us[1]),
            (up_kbps, down_kbps),
        )


def _is_sound(model: LinkModel) -> bool:
    """Whether it loses nothing that is sent at a fitting pace, and keeps it in order."""
    plain = LinkModel(
        delay_ms=model.delay_ms,
        duplicate=model.duplicate,
        bandwidth_kbps=model.bandwidth_kbps,
        queue_bytes=model.queue_bytes,
    )
    # A shallow queue overflows before the delay in it tells a sender to slow down.
    least_bytes = max(QUEUE_BYTES_MIN, (model.bandwidth_kbps or 0) * QUEUE_MS_MIN / 8)
    return model == plain and model.queue_bytes >= least_bytes


def _ways(direction: str) -> tuple[str, ...]:
    if direction not in _WAYS:
        raise ValueError(f"direction is {direction!r}, but must be 'both', 'up' or 'down'.")
    return _WAYS[direction]
