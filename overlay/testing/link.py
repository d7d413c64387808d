"""The model of a link, shared by the simulator and the emulator. It has no clock and no I/O."""

import math
from collections import deque
from dataclasses import dataclass
from random import Random
from typing import Literal

from overlay.testing.trace.model import Trace

Direction = Literal["both", "up", "down"]
Datagram = bytes  # inside Channel, `bytes` names a counter

# IPv4 and UDP headers take their share of the bandwidth and of the queue.
HEADER_BYTES = 28
# A reordered datagram is held for up to one more delay, or this on a link with hardly any.
REORDER_HOLD_MS_MIN = 10.0


@dataclass(frozen=True, slots=True, kw_only=True)
class LinkModel:
    """One direction of a link. Chances run from 0 to 1, and the default is a perfect link.

    `delay_ms` is one way, and adds to any delay in the `trace`. It varies evenly by `jitter_ms`
    either way, which keeps the order. `burst_loss` is the share of all datagrams that is lost in
    bursts, whose mean length is `burst_length` datagrams. Up to `queue_bytes` may wait for
    bandwidth, or for the end of a stall. `corrupt` is the chance that one bit is flipped. A
    datagram longer than `size_max` is dropped.
    """

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss: float = 0.0
    burst_loss: float = 0.0
    burst_length: float = 5.0
    bandwidth_kbps: float | None = None
    queue_bytes: int = 150_000
    duplicate: float = 0.0
    corrupt: float = 0.0
    reorder: float = 0.0
    size_max: int | None = None
    trace: Trace | None = None
    trace_start_s: float = 0.0

    def __post_init__(self) -> None:
        for name in ("loss", "burst_loss", "duplicate", "corrupt", "reorder"):
            if not 0 <= (value := getattr(self, name)) <= 1:
                raise ValueError(f"{name} is {value}, but a chance runs from 0 to 1 (5% is 0.05).")
        for name, least in (
            ("delay_ms", 0),
            ("jitter_ms", 0),
            ("trace_start_s", 0),
            ("burst_length", 1),
            ("queue_bytes", 1),
        ):
            if not least <= (value := getattr(self, name)) < math.inf:
                raise ValueError(f"{name} is {value}, but must be finite and at least {least}.")
        for name in ("bandwidth_kbps", "size_max"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} is {value}. Make it positive, or leave it out.")


class Channel:
    """One direction of a link. A datagram's fate is settled as it enters.

    So a cut, a stall or a new model leaves alone what is already under way. At the time
    `origin_s` the trace is at the model's `trace_start_s`.
    """

    def __init__(
        self, model: LinkModel, rng: Random, *, up: bool = True, origin_s: float = 0.0
    ) -> None:
        self.cut = False
        self.origin_s = origin_s
        self.datagrams = 0  # offered
        self.bytes = 0  # offered, without headers
        self.dropped = 0
        self._rng = rng
        self._up = up
        self._in_burst = False
        self._queue: deque[tuple[float, int]] = deque()  # when each leaves, and its size
        self._queued_bytes = 0
        self._busy_until_s = -math.inf
        self._last_arrival_s = -math.inf
        # The channel in whose queue datagrams wait. Paths that leave by one modem share one.
        self.modem = self
        self.model = model

    @property
    def model(self) -> LinkModel:
        return self._model

    @model.setter
    def model(self, model: LinkModel) -> None:
        self._model = model
        self._delay_s = model.delay_ms / 1000
        self._only_delays = model == LinkModel(delay_ms=model.delay_ms)

    @property
    def busy_until_s(self) -> float:
        return self._busy_until_s

    def stall(self, now_s: float, duration_s: float) -> None:
        """Hold datagrams in the queue for a while, then let them all go."""
        if not 0 <= duration_s < math.inf:
            raise ValueError(f"duration_s is {duration_s}, but must be finite and at least 0.")
        self._busy_until_s = max(self._busy_until_s, now_s + duration_s)

    def occupy(self, now_s: float, size_bytes: int) -> None:
        """Put somebody else's traffic into the queue, as much of it as there is room for."""
        self._drain(now_s)
        size_bytes = min(size_bytes, self._model.queue_bytes - self._queued_bytes)
        if size_bytes > 0:
            self._enqueue(now_s, size_bytes)

    def transmit(self, now_s: float, datagram: Datagram) -> list[tuple[float, Datagram]]:
        """Offer a datagram, and learn when each copy of it arrives: none, one or two."""
        self.datagrams += 1
        self.bytes += len(datagram)
        if self._only_delays and not self.cut and now_s >= self._busy_until_s:
            return [(now_s + self._delay_s, datagram)]
        arrivals = [] if self.cut else self._impair(now_s, datagram)
        if not arrivals:
            self.dropped += 1
        return arrivals

    def _impair(self, now_s: float, datagram: Datagram) -> list[tuple[float, Datagram]]:
        model, rng = self._model, self._rng
        if model.size_max is not None and len(datagram) > model.size_max:
            return []
        left_s = self.modem._enqueue(now_s, len(datagram) + HEADER_BYTES)
        # What the air loses has had its turn in the queue.
        if left_s is None or self._lost_in_burst() or self._happens(model.loss):
            return []

        arrival_s = left_s + self._delay_s
        if model.jitter_ms:
            arrival_s += rng.uniform(-model.jitter_ms, model.jitter_ms) / 1000
            arrival_s = self._last_arrival_s = max(arrival_s, left_s, self._last_arrival_s)
        if model.trace is not None:
            position_s = left_s - self.origin_s + model.trace_start_s
            recorded_s = model.trace.delay_s(position_s, up=self._up)
            if recorded_s is None:
                return []
            arrival_s += recorded_s
        if self._happens(model.reorder):
            arrival_s += rng.uniform(0, max(model.delay_ms, REORDER_HOLD_MS_MIN)) / 1000

        arrivals = [(arrival_s, self._damage(datagram))]
        if self._happens(model.duplicate):
            arrivals.append((arrival_s, self._damage(datagram)))
        return arrivals

    def _enqueue(self, now_s: float, size_bytes: int) -> float | None:
        """When the datagram has left the queue, or None if there is no room."""
        model, queue = self._model, self._queue
        self._drain(now_s)
        # An idle link takes any datagram, or a small queue would act as a size limit.
        if queue and self._queued_bytes + size_bytes > model.queue_bytes:
            return None
        left_s = start_s = max(now_s, self._busy_until_s)
        if model.bandwidth_kbps is not None:
            left_s += size_bytes * 8 / (model.bandwidth_kbps * 1000)
        if model.trace is not None:
            position_s = start_s - self.origin_s + model.trace_start_s
            sent_s = model.trace.way(up=self._up).sent_s(position_s, size_bytes)
            left_s = max(left_s, start_s + (sent_s - position_s))
        if left_s > now_s:
            queue.append((left_s, size_bytes))
            self._queued_bytes += size_bytes
            self._busy_until_s = left_s
        return left_s

    def _drain(self, now_s: float) -> None:
        queue = self._queue
        while queue and queue[0][0] <= now_s:
            self._queued_bytes -= queue.popleft()[1]

    def _lost_in_burst(self) -> bool:
        """Gilbert's two states, with the chances that give the model's share and mean length."""
        share = self._model.burst_loss
        if share in (0, 1):
            return share == 1
        # A very large share needs longer bursts, as a gap holds at least one datagram.
        leave = min(1 / self._model.burst_length, (1 - share) / share)
        if self._happens(leave if self._in_burst else leave * share / (1 - share)):
            self._in_burst = not self._in_burst
        return self._in_burst

    def _damage(self, datagram: Datagram) -> Datagram:
        if not datagram or not self._happens(self._model.corrupt):
            return datagram
        damaged = bytearray(datagram)
        damaged[self._rng.randrange(len(damaged))] ^= 1 << self._rng.randrange(8)
        return bytes(damaged)

    def _happens(self, chance: float) -> bool:
        return chance > 0 and self._rng.random() < chance


class Link:
    """Two channels: `up` from the train to the wayside, and `down`.

    Both follow `model`, unless `up` gives that direction a model of its own.
    """

    def __init__(
        self, model: LinkModel, rng: Random, *, up: LinkModel | None = None, origin_s: float = 0.0
    ) -> None:
        # A generator each, so that traffic one way does not change the faults the other way.
        self.up = Channel(up or model, Random(rng.getrandbits(64)), origin_s=origin_s)
        self.down = Channel(model, Random(rng.getrandbits(64)), up=False, origin_s=origin_s)

    def cut(self, direction: Direction = "both") -> None:
        if direction not in ("both", "up", "down"):
            raise ValueError(f"direction is {direction!r}, but must be 'both', 'up' or 'down'.")
        self.up.cut |= direction != "down"
        self.down.cut |= direction != "up"

    def restore(self) -> None:
        self.up.cut = self.down.cut = False

    def stall(self, now_s: float, duration_s: float) -> None:
        self.up.stall(now_s, duration_s)
        self.down.stall(now_s, duration_s)
