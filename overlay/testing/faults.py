"""Things that go wrong, as values: a list of them is a schedule that prints, shrinks and replays.

A link is named `train/path`. `at_s` counts from the call to `Simulator.apply`.
"""

from dataclasses import dataclass, field
from typing import Any

from overlay.testing.host import SimulatedNode
from overlay.testing.link import Direction, LinkModel
from overlay.testing.network import SimulatedLink
from overlay.testing.trace.model import Trace

__all__ = [
    "AddressChange", "Bottleneck", "Bursts", "ClimbingDelay", "Corrupt", "CrashToStandby",
    "CrossTraffic", "Cut", "DeadPort", "Delay", "DiskFailure", "Drift", "Duplicate", "Fault",
    "Loss", "Pause", "Reorder", "Replay", "Restart", "SizeLimit", "Slew", "Stall", "Suspend",
    "TakeOver",
]  # fmt: skip

# Linux lets a clock be slewed by no more than this.
SLEW_PPM_MAX = 100_000


@dataclass(frozen=True)
class Fault:
    """Something that goes wrong `at_s` seconds after `Simulator.apply`, for `duration_s`."""

    at_s: float = field(default=0.0, kw_only=True)
    duration_s: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        self._check_amounts("at_s", "duration_s")

    def _check_amounts(self, *names: str) -> None:
        for name in names:
            if not 0 <= (value := getattr(self, name)) < float("inf"):
                raise ValueError(f"{name} is {value}, but must be finite and at least 0.")


@dataclass(frozen=True)
class LinkFault(Fault):
    """Faults on one link may overlap. Where two set the same thing, the later one holds."""

    link: str
    direction: Direction = field(default="both", kw_only=True)

    def changes(self) -> dict[str, Any]:
        """Fields of the `LinkModel`, for as long as the fault lasts."""
        return {}

    def begin(self, link: SimulatedLink) -> object:
        """Returns what `SimulatedLink.lift` takes."""
        return link.impose(self.direction, self.changes())


@dataclass(frozen=True)
class Cut(LinkFault):
    """The link drops every datagram."""

    def begin(self, link: SimulatedLink) -> object:
        return link.impose(self.direction, {}, cut=True)


@dataclass(frozen=True)
class Loss(LinkFault):
    """The link loses this `share` of the datagrams, each by its own chance."""

    share: float

    def changes(self) -> dict[str, Any]:
        return {"loss": self.share}


@dataclass(frozen=True)
class Bursts(LinkFault):
    """The link loses this `share` of the datagrams, in bursts of a mean `length`."""

    share: float
    length: float = 5.0

    def changes(self) -> dict[str, Any]:
        return {"burst_loss": self.share, "burst_length": self.length}


@dataclass(frozen=True)
class Delay(LinkFault):
    """The link has this one-way delay in place of its own."""

    delay_ms: float
    jitter_ms: float = 0.0

    def changes(self) -> dict[str, Any]:
        return {"delay_ms": self.delay_ms, "jitter_ms": self.jitter_ms}


@dataclass(frozen=True)
class ClimbingDelay(LinkFault):
    """The one-way delay climbs evenly to `delay_ms` in `climb_s`, with no gap that is a silence."""

    delay_ms: float
    climb_s: float = 5.0

    def __post_init__(self) -> None:
        self._check_amounts("at_s", "duration_s", "delay_ms", "climb_s")

    def begin(self, link: SimulatedLink) -> object:
        return link.climb(self.direction, self.delay_ms, self.climb_s)


@dataclass(frozen=True)
class Bottleneck(LinkFault):
    """The link narrows, and up to `queue_bytes` wait for their turn."""

    bandwidth_kbps: float
    queue_bytes: int = LinkModel().queue_bytes

    def __post_init__(self) -> None:
        super().__post_init__()
        LinkModel(**self.changes())

    def changes(self) -> dict[str, Any]:
        return {"bandwidth_kbps": self.bandwidth_kbps, "queue_bytes": self.queue_bytes}


@dataclass(frozen=True)
class CrossTraffic(LinkFault):
    """Others offer `load` times the link's bandwidth to its queue. Over 1, they fill it.

    A link with no limit of bandwidth has no queue, and is not affected.
    """

    load: float

    def __post_init__(self) -> None:
        self._check_amounts("at_s", "duration_s", "load")

    def begin(self, link: SimulatedLink) -> object:
        return link.crowd(self.direction, self.load)


# The faults that a test gets only by asking for them, and that turn on the property `control`.
CONGESTION = (Bottleneck, CrossTraffic, ClimbingDelay)


@dataclass(frozen=True)
class Reorder(LinkFault):
    """This `share` of the datagrams is delayed, so that later ones overtake them."""

    share: float

    def changes(self) -> dict[str, Any]:
        return {"reorder": self.share}


@dataclass(frozen=True)
class Duplicate(LinkFault):
    """This `share` of the datagrams arrives twice."""

    share: float

    def changes(self) -> dict[str, Any]:
        return {"duplicate": self.share}


@dataclass(frozen=True)
class Corrupt(LinkFault):
    """One bit is flipped in this `share` of the datagrams."""

    share: float

    def changes(self) -> dict[str, Any]:
        return {"corrupt": self.share}


@dataclass(frozen=True)
class SizeLimit(LinkFault):
    """The link drops each datagram of more than `size_max` bytes."""

    size_max: int

    def changes(self) -> dict[str, Any]:
        return {"size_max": self.size_max}


@dataclass(frozen=True)
class Replay(LinkFault):
    """The link follows a recording, from `start_s` into it."""

    trace: Trace
    start_s: float = 0.0

    def changes(self) -> dict[str, Any]:
        return {"trace": self.trace, "trace_start_s": self.start_s}


@dataclass(frozen=True)
class Stall(LinkFault):
    """Datagrams are held, and then all let go, as in a modem."""

    def begin(self, link: SimulatedLink) -> object:
        link.stall(self.duration_s, self.direction)
        return None


@dataclass(frozen=True)
class AddressChange(LinkFault):
    """A NAT gives the train a new port, for good."""

    def begin(self, link: SimulatedLink) -> object:
        link.change_address()
        return None


@dataclass(frozen=True)
class DeadPort(LinkFault):
    """Nothing passes until the train tries another source port."""

    def begin(self, link: SimulatedLink) -> object:
        link.kill_port()
        return None


@dataclass(frozen=True)
class NodeFault(Fault):
    node: str

    def begin(self, node: SimulatedNode) -> None:
        raise NotImplementedError

    def end(self, node: SimulatedNode) -> None:
        pass


@dataclass(frozen=True)
class Pause(NodeFault):
    """The process freezes. Its clock runs on, and datagrams wait in its sockets."""

    def begin(self, node: SimulatedNode) -> None:
        node.pause(self.duration_s)


@dataclass(frozen=True)
class Restart(NodeFault):
    """The process is killed, or stops with a Goodbye, and is back after `duration_s`."""

    goodbye: bool = False

    def begin(self, node: SimulatedNode) -> None:
        node.stop() if self.goodbye else node.kill()

    def end(self, node: SimulatedNode) -> None:
        if not node.running:
            node.start()


@dataclass(frozen=True)
class TakeOver(NodeFault):
    """A new process goes on from the old one's snapshot, after a pause of `duration_s`.

    If it is `called_off`, the new process fails before the commit point, and the old one goes on.
    """

    called_off: bool = False

    def begin(self, node: SimulatedNode) -> None:
        node.take_over(self.duration_s, called_off=self.called_off)


@dataclass(frozen=True)
class CrashToStandby(NodeFault):
    """The process is killed. After `duration_s` a standby serves, and finds what came meanwhile."""

    def begin(self, node: SimulatedNode) -> None:
        node.crash_to_standby(self.duration_s)


@dataclass(frozen=True)
class Drift(NodeFault):
    """The clock runs fast by `ppm`, or slow. The promises about age hold up to 500."""

    ppm: float

    def begin(self, node: SimulatedNode) -> None:
        node.drift(self.ppm)

    def end(self, node: SimulatedNode) -> None:
        node.drift(0)


@dataclass(frozen=True)
class Suspend(NodeFault):
    """The host sleeps. What is sent to it is lost, and its timers go on where they stopped."""

    def begin(self, node: SimulatedNode) -> None:
        node.suspend(self.duration_s)


@dataclass(frozen=True)
class Slew(NodeFault):
    """A time daemon makes the host's timers run fast by `ppm`, or slow. chrony goes to 83,333."""

    ppm: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not abs(self.ppm) <= SLEW_PPM_MAX:
            raise ValueError(f"ppm is {self.ppm}, but must be within {SLEW_PPM_MAX} of 0.")

    def begin(self, node: SimulatedNode) -> None:
        node.slew(self.ppm)

    def end(self, node: SimulatedNode) -> None:
        node.slew(0)


@dataclass(frozen=True)
class DiskFailure(NodeFault):
    """The spool can be neither opened nor written. The disk says so at once, unless it `hangs`."""

    hangs: bool = False

    def begin(self, node: SimulatedNode) -> None:
        node.fail_disk(self.duration_s, hangs=self.hangs)


# The strategies draw these only for a test that names them.
HOST_FAULTS = (Suspend, Slew, DiskFailure, TakeOver, CrashToStandby)
