"""Which runs are made, and how long each lasts."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

from overlay.core.settings import MESSAGE_BYTES_MAX
from overlay.testing.trace import Trace
from overlay.testing.trace.model import CapacityTrace
from overlay_lab.bench.mixed.scenario import (
    BARE_UDP,
    CUT_S,
    DEFAULT_LIFETIME_MS,
    DELAY_MS,
    WARM_UP_S,
    Bulk,
    Kind,
    Scenario,
)

DIRECTIONS = ("up", "down", "both")
SENDERS = ("waiting", "nowait")
TRANSPORTS = ("udp", "quic")
STEADY_KBPS = (128, 256, 1000, 5000, 20_000)
SHAPED_KBPS = (256, 10_000)
MESSAGE_BYTES = (200, 1000, MESSAGE_BYTES_MAX)
LONG_LIFETIME_MS = 60_000
# A sender that does not wait offers this much of the link's rate.
OVERLOAD = 1.5
# Roughly what the polls take of a link, and what headers leave of the rest. They only decide
# whether a message could arrive within its lifetime.
POLLS_KBPS, PAYLOAD_SHARE = 30, 0.9

PRIMARY_KBPS, THIN_KBPS, BUSY_KBPS = 10_000, 256, 3000
THIN_BACKUP_S, FAST_BACKUP_S, FLAPPING_S, SHAPED_S = 12, 3, 300, 8
# The simulator's work follows the bytes, so a run lasts until its link could have carried so many.
STEADY_BYTES, STEADY_S_MIN, STEADY_S_MAX = 1_000_000, 3, 20
RECORDING_BYTES, RECORDING_S_MAX = 40_000_000, 120
# Bulk counts in whole messages, so a steady run needs room for this many to give a fair rate.
MESSAGES_MIN = 25


@dataclass(frozen=True, slots=True)
class Choice:
    """What the user asked for. Whatever is empty or None is left to each kind of run."""

    kbps: Sequence[int] = ()
    directions: Sequence[str] = ()
    message_bytes: Sequence[int] = ()
    senders: Sequence[str] = ()
    lifetimes_ms: Sequence[int] = ()
    transports: Sequence[str] = ()
    traces: Sequence[Trace] = ()
    seconds: float | None = None


EVERY_BULK = Choice(
    directions=DIRECTIONS,
    message_bytes=MESSAGE_BYTES,
    senders=SENDERS,
    lifetimes_ms=(DEFAULT_LIFETIME_MS, LONG_LIFETIME_MS),
)
ONE_UPLOAD = Choice(
    directions=("up",),
    message_bytes=(1000,),
    senders=("waiting",),
    lifetimes_ms=(DEFAULT_LIFETIME_MS,),
)


def steady(choice: Choice) -> Iterator[Scenario]:
    for kbps in choice.kbps or STEADY_KBPS:
        usual_s = min(max(STEADY_BYTES / (kbps * 125), STEADY_S_MIN), STEADY_S_MAX)
        for bulk in _bulks(choice, EVERY_BULK, kbps, kbps):
            seconds = max(usual_s, MESSAGES_MIN * bulk.message_bytes / (kbps * 125))
            yield Scenario(Kind.STEADY, kbps, choice.seconds or round(seconds), bulk)


def recordings(choice: Choice) -> Iterator[Scenario]:
    """A recording of round trips has no capacity to fill, and is left out."""
    large = replace(
        ONE_UPLOAD, message_bytes=(MESSAGE_BYTES_MAX,), lifetimes_ms=(LONG_LIFETIME_MS,)
    )
    for trace in choice.traces:
        if isinstance(trace, CapacityTrace):
            filled_s = trace.sent_s(WARM_UP_S, RECORDING_BYTES) - WARM_UP_S
            seconds = choice.seconds or max(round(min(filled_s, RECORDING_S_MAX)), STEADY_S_MIN)
            kbps = _mean_kbps(trace, seconds)
            bulks = (b for usual in (ONE_UPLOAD, large) for b in _bulks(choice, usual, kbps, kbps))
            for bulk in dict.fromkeys(bulks):
                yield Scenario(Kind.RECORDING, kbps, seconds, bulk, trace)


def flapping(choice: Choice) -> Iterator[Scenario]:
    for trace in choice.traces:
        seconds = choice.seconds or max(round(min(trace.duration_s, FLAPPING_S)), STEADY_S_MIN)
        kbps = _mean_kbps(trace, seconds) if isinstance(trace, CapacityTrace) else 0
        yield Scenario(Kind.FLAPPING, kbps, seconds, trace=trace, backup_kbps=PRIMARY_KBPS)


def thin_backup(choice: Choice) -> Iterator[Scenario]:
    seconds = max(choice.seconds or THIN_BACKUP_S, CUT_S + 1)
    for bulk in _bulks(choice, EVERY_BULK, PRIMARY_KBPS, THIN_KBPS):
        yield Scenario(Kind.THIN_BACKUP, PRIMARY_KBPS, seconds, bulk, backup_kbps=THIN_KBPS)


def fast_backup(choice: Choice) -> Iterator[Scenario]:
    seconds = max(choice.seconds or FAST_BACKUP_S, CUT_S)
    # A longer lifetime only makes it easier to lose nothing.
    usual = replace(EVERY_BULK, lifetimes_ms=(DEFAULT_LIFETIME_MS,))
    for bulk in _bulks(choice, usual, PRIMARY_KBPS, PRIMARY_KBPS):
        paced = replace(bulk, offered_kbps=BUSY_KBPS)
        yield Scenario(Kind.FAST_BACKUP, PRIMARY_KBPS, seconds, paced, backup_kbps=PRIMARY_KBPS)


def shaped(choice: Choice) -> Iterator[Scenario]:
    usual = replace(ONE_UPLOAD, directions=("up", "both"))
    for kbps, transport in product(choice.kbps or SHAPED_KBPS, choice.transports or TRANSPORTS):
        for bulk in _bulks(choice, usual, kbps, kbps):
            yield Scenario(Kind.SHAPED, kbps, choice.seconds or SHAPED_S, bulk, transport=transport)


def beside_tcp(choice: Choice) -> Iterator[Scenario]:
    for kbps in choice.kbps or SHAPED_KBPS:
        polls = Scenario(Kind.BESIDE_TCP, kbps, choice.seconds or SHAPED_S, cubic=True)
        yield replace(polls, transport=BARE_UDP)
        for transport in choice.transports or ("udp",):
            for bulk in (None, *_bulks(choice, ONE_UPLOAD, kbps, kbps)):
                yield replace(polls, transport=transport, bulk=bulk)


PLANS = {
    Kind.STEADY: steady,
    Kind.RECORDING: recordings,
    Kind.FLAPPING: flapping,
    Kind.THIN_BACKUP: thin_backup,
    Kind.FAST_BACKUP: fast_backup,
    Kind.SHAPED: shaped,
    Kind.BESIDE_TCP: beside_tcp,
}


def _bulks(choice: Choice, usual: Choice, kbps: float, slowest_kbps: float) -> Iterator[Bulk]:
    """Every combination whose messages could cross the slowest link within their lifetime."""
    payload_kbps = max(slowest_kbps - POLLS_KBPS, 0) * PAYLOAD_SHARE
    lifetimes_ms = choice.lifetimes_ms or usual.lifetimes_ms
    for size, direction, sender in product(
        choice.message_bytes or usual.message_bytes,
        choice.directions or usual.directions,
        choice.senders or usual.senders,
    ):
        possible_ms = [ms for ms in lifetimes_ms if size * 8 < (ms - DELAY_MS) * payload_kbps]
        # To save time, bulk in one direction tries only the shortest, unless the user chose them.
        tries_all = choice.lifetimes_ms or direction == "both"
        for lifetime_ms in possible_ms if tries_all else possible_ms[:1]:
            waits = sender == "waiting"
            yield Bulk(direction, size, waits, lifetime_ms, None if waits else OVERLOAD * kbps)


def _mean_kbps(trace: CapacityTrace, seconds: float) -> float:
    """The most that the recording carries in the measured time, as a rate."""
    sizes = range(1, 1 << 48)
    end_s = WARM_UP_S + seconds
    return (
        bisect_right(sizes, end_s, key=lambda size: trace.sent_s(WARM_UP_S, size)) / 125 / seconds
    )
