"""Hypothesis strategies for fleets, traffic and faults. Each shrinks toward the plain case."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from overlay_common.extras import note_extra

try:
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    note_extra(error, "testing")
    raise

from overlay.core.settings import MESSAGE_BYTES_MAX, Use
from overlay.testing import faults as kind
from overlay.testing.faults import Fault, LinkFault
from overlay.testing.fleet import PATHS
from overlay.testing.link import LinkModel
from overlay.testing.simulator import Simulator
from overlay.testing.trace.model import CapacityTrace, Trace
from overlay.testing.traffic import Send

__all__ = [
    "Scenario",
    "Send",
    "Setup",
    "faults",
    "scenarios",
    "schedules",
    "sends",
    "setups",
    "traffic",
]

WAYSIDE = "wayside"


@dataclass(frozen=True)
class Setup:
    """A wayside and its trains. `settings` are the keys of [overlay], and `paths` their uses.

    `bandwidths_kbps` limits the links of some paths, up and down, and each then has a queue of
    `queue_bytes`. Such a setup is *congested*: the strategies draw bulk and congestion for it.
    """

    seed: int = 0
    trains: int = 1
    paths: Mapping[str, str] = field(default_factory=lambda: {k: str(v) for k, v in PATHS.items()})
    settings: Mapping[str, Any] = field(default_factory=dict)
    delay_ms: float = 5
    _: KW_ONLY
    bandwidths_kbps: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    queue_bytes: int = LinkModel().queue_bytes

    @property
    def nodes(self) -> list[str]:
        """The names of the trains, and then that of the wayside."""
        return [*(f"train-{number + 1}" for number in range(self.trains)), WAYSIDE]

    @property
    def links(self) -> list[str]:
        """The names of the links, such as `train-1/wifi`."""
        return [f"{train}/{path}" for train in self.nodes[:-1] for path in self.paths]

    def build(self) -> Simulator:
        """Make a simulator that holds this fleet."""
        sim = Simulator(self.seed, link=LinkModel(delay_ms=self.delay_ms))
        sim.add_wayside(WAYSIDE, **self.settings)
        for train in self.nodes[:-1]:
            sim.add_train(train, self.paths, **self.settings)
            for path, (up_kbps, down_kbps) in self.bandwidths_kbps.items():
                link = sim.link(train, path)
                link.set("up", bandwidth_kbps=up_kbps, queue_bytes=self.queue_bytes)
                link.set("down", bandwidth_kbps=down_kbps, queue_bytes=self.queue_bytes)
        sim.checker.congestion = bool(self.bandwidths_kbps)
        return sim


@dataclass(frozen=True)
class Scenario:
    """A fleet, with the traffic that it sends and the faults that it meets."""

    setup: Setup
    traffic: Sequence[Send] = ()
    faults: Sequence[Fault] = ()

    def run(self) -> Simulator:
        """Let the fleet join, play everything, and settle. Raises PropertyViolation."""
        sim = self.setup.build()
        sim.advance(1)
        sim.apply(self.faults)
        for send in self.traffic:
            send.apply(sim)
        ends_s = (send.at_s + send.count * send.interval_s for send in self.traffic)
        sim.advance(max(ends_s, default=0))
        sim.settle()
        return sim


def _seconds(least_s: float, most_s: float) -> st.SearchStrategy[float]:
    """Whole tenths, which read better than arbitrary floats and shrink faster."""
    return st.integers(round(least_s * 10), round(most_s * 10)).map(lambda count: count / 10)


def _trace(rates_kbps: list[int]) -> Trace:
    name = f"a second each at {rates_kbps} kbit/s"
    ends_s = range(1, len(rates_kbps) + 1)
    return CapacityTrace(name, "generated", ends_s, [rate * 125 for rate in rates_kbps])


_SHARE = st.sampled_from([0.5, 0.2, 0.05, 0.9])
_KBPS = st.sampled_from([1000, 256, 128, 64, 10_000])
_QUEUE_BYTES = st.sampled_from([150_000, 1_000_000, 20_000, 4000])
_RATES = st.lists(st.sampled_from([1000, 50, 0]), min_size=1, max_size=4).filter(any)
# The fields of each kind of fault, the simplest kind first.
_FIELDS: dict[type[Fault], dict[str, st.SearchStrategy[Any]]] = {
    kind.Cut: {},
    kind.Loss: {"share": _SHARE},
    kind.Delay: {"delay_ms": st.integers(0, 1500), "jitter_ms": st.integers(0, 200)},
    kind.Stall: {},
    kind.Reorder: {"share": _SHARE},
    kind.Duplicate: {"share": _SHARE},
    kind.Corrupt: {"share": _SHARE},
    kind.Bursts: {"share": _SHARE, "length": st.integers(1, 20)},
    kind.SizeLimit: {"size_max": st.sampled_from([1200, 576, 300, 100])},
    kind.AddressChange: {},
    kind.DeadPort: {},
    kind.Replay: {"trace": _RATES.map(_trace)},
    kind.Pause: {},
    kind.Restart: {"goodbye": st.booleans()},
    kind.Drift: {"ppm": st.integers(-500, 500)},
    kind.Suspend: {},
    kind.Slew: {"ppm": st.integers(-83_333, 83_333)},
    kind.DiskFailure: {"hangs": st.booleans()},
    kind.TakeOver: {"called_off": st.booleans()},
    kind.CrashToStandby: {},
    kind.Bottleneck: {"bandwidth_kbps": _KBPS, "queue_bytes": _QUEUE_BYTES},
    kind.CrossTraffic: {"load": st.sampled_from([2, 1.2, 0.8, 10])},
    kind.ClimbingDelay: {"delay_ms": st.integers(0, 3000), "climb_s": _seconds(0.1, 5)},
}
_SETTINGS: dict[str, st.SearchStrategy[Any]] = {
    "heartbeat_ms": st.sampled_from([50, 200, 500]),
    "misses": st.integers(2, 5),
    "lifetime_ms": st.sampled_from([200, 3000, 10_000]),
    "failback_ms": st.sampled_from([0, 300, 3000]),
    "in_order": st.booleans(),
}
_PLAIN = Setup()
_STREAM_S = 15
# These bound the time that it takes to simulate one stream of bulk.
_BULK_MESSAGES_MAX = 1000
_BULK_BYTES_MAX = 1_500_000


def setups(*, trains_max: int = 3, congested: bool = False) -> st.SearchStrategy[Setup]:
    """Fleets with one to three paths of every use, and varied timings.

    If `congested`, their links are narrow, often lopsided, and have queues of any depth.
    """
    if congested:
        return setups(trains_max=trains_max).flatmap(_narrowed)
    uses = st.sampled_from([str(use) for use in Use])
    return st.builds(
        Setup,
        seed=st.integers(0, 9999),
        trains=st.integers(1, trains_max),
        paths=st.lists(uses, max_size=2).map(
            lambda rest: dict(zip(("wifi", "lte", "radio"), ["primary", *rest], strict=False))
        ),
        settings=st.fixed_dictionaries({}, optional=_SETTINGS),
        delay_ms=st.sampled_from([5, 1, 40]),
    )


def _narrowed(setup: Setup) -> st.SearchStrategy[Setup]:
    bandwidths = st.fixed_dictionaries(dict.fromkeys(setup.paths, st.tuples(_KBPS, _KBPS)))
    return st.builds(replace, st.just(setup), bandwidths_kbps=bandwidths, queue_bytes=_QUEUE_BYTES)


def _is_congested(setup: Setup | Simulator) -> bool:
    return isinstance(setup, Setup) and bool(setup.bandwidths_kbps)


def faults(
    setup: Setup | Simulator = _PLAIN,
    *,
    kinds: Iterable[type[Fault]] | None = None,
    within_s: float = 10,
    duration_s_max: float = 5,
) -> st.SearchStrategy[Fault]:
    """One fault on a link or a node of `setup`, which starts in the first `within_s`."""
    links, nodes = st.sampled_from(list(setup.links)), st.sampled_from(list(setup.nodes))
    timing = {"at_s": _seconds(0, within_s), "duration_s": _seconds(0.1, duration_s_max)}
    choices = []
    if kinds is None:
        kinds = [each for each in _FIELDS if _is_congested(setup) or each not in kind.CONGESTION]
        kinds = [each for each in kinds if each not in kind.HOST_FAULTS]
    for fault in kinds:
        if fault not in _FIELDS:
            known = ", ".join(known.__name__ for known in _FIELDS)
            raise ValueError(f"{fault!r} is no kind of fault. Choose from the classes {known}.")
        target: dict[str, st.SearchStrategy[Any]] = {"node": nodes}
        if issubclass(fault, LinkFault):
            target = {"link": links, "direction": st.sampled_from(["both", "up", "down"])}
        choices.append(st.builds(fault, **target, **timing, **_FIELDS[fault]))
    return st.one_of(choices)


def schedules(
    setup: Setup | Simulator = _PLAIN,
    *,
    kinds: Iterable[type[Fault]] | None = None,
    within_s: float = 10,
    duration_s_max: float = 5,
    size_max: int = 8,
) -> st.SearchStrategy[list[Fault]]:
    """Lists of `faults`, in the order in which they start."""
    one = faults(setup, kinds=kinds, within_s=within_s, duration_s_max=duration_s_max)
    return st.lists(one, max_size=size_max).map(lambda all: sorted(all, key=lambda f: f.at_s))


def sends(setup: Setup = _PLAIN, *, within_s: float = 10) -> st.SearchStrategy[Send]:
    """One burst between a train and the wayside, either way, of any size that `send` takes.

    For a congested setup it may also be a stream of polls, or of bulk.
    """
    pairs = [
        pair for train in setup.nodes[:-1] for pair in itertools.permutations([train, WAYSIDE])
    ]
    bursts = st.sampled_from(pairs).flatmap(
        lambda pair: st.builds(
            Send,
            sender=st.just(pair[0]),
            receiver=st.just(pair[1]),
            size=st.integers(0, 200) | st.integers(0, MESSAGE_BYTES_MAX),
            count=st.integers(1, 5),
            lifetime_ms=st.sampled_from([None, 50, 5000]),
            at_s=_seconds(0, within_s),
        )
    )
    if not _is_congested(setup):
        return bursts
    ends, at_s = st.sampled_from(pairs), _seconds(0, within_s)
    polls = st.builds(_polls, ends, at_s, interval_s=st.sampled_from([0.5, 0.1]))
    bulk = st.builds(
        _bulk,
        ends,
        at_s,
        size=st.sampled_from([1000, 200, 8000]) | st.integers(1, MESSAGE_BYTES_MAX),
        rate_kbps=st.sampled_from([300, 100, 1200, 12_000]),
        lifetime_ms=st.sampled_from([None, 400, 30_000]),
        waits=st.booleans(),
    )
    return polls | bulk | bursts


def _polls(ends: tuple[str, ...], at_s: float, interval_s: float) -> Send:
    count = round(_STREAM_S / interval_s)
    return Send(ends[0], ends[1], 200, count, at_s=at_s, service="poll", interval_s=interval_s)


def _bulk(
    ends: tuple[str, ...],
    at_s: float,
    size: int,
    rate_kbps: int,
    lifetime_ms: int | None,
    waits: bool,
) -> Send:
    interval_s = max(round(size * 8 / 1000 / rate_kbps, 4), 0.001)
    count = min(round(_STREAM_S / interval_s), _BULK_MESSAGES_MAX, _BULK_BYTES_MAX // size)
    return Send(
        ends[0],
        ends[1],
        size,
        count,
        lifetime_ms,
        at_s,
        service="bulk",
        interval_s=interval_s,
        waits=waits,
    )


def traffic(
    setup: Setup = _PLAIN, *, within_s: float = 10, size_max: int = 12
) -> st.SearchStrategy[list[Send]]:
    """Lists of `sends`."""
    return st.lists(sends(setup, within_s=within_s), max_size=size_max)


def scenarios(
    *, trains_max: int = 3, within_s: float = 10, congested: bool = False
) -> st.SearchStrategy[Scenario]:
    """A fleet, with traffic and faults to match."""
    return setups(trains_max=trains_max, congested=congested).flatmap(
        lambda setup: st.builds(
            Scenario,
            st.just(setup),
            traffic(setup, within_s=within_s),
            schedules(setup, within_s=within_s),
        )
    )
