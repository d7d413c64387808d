"""What the trials gave, and its summary. A trial that timed out counts as "at least this long"."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from overlay_lab.bench.switchover.plan import BARE, JOINS, USES, Direction, Plan
from overlay_lab.support.report import percentile

FORMAT_VERSION = 1
CASES = (BARE, *JOINS, *USES)


@dataclass(frozen=True, slots=True, kw_only=True)
class Sample:
    """One row of the CSV. None stands for what the case does not measure, or could not.

    `ms` is the round trip, join or gap, and only a lower bound if `timed_out`. Messages count from
    just before the cut until the primary is restored, and from then on as `failback_`. The backup's
    bytes are UDP payload. `harness_late_ms` is the most that the train's own timer ran late.
    """

    case: str
    direction: Direction
    heartbeat_ms: int | None
    trial: int
    trace_start_s: float | None
    ms: float
    timed_out: bool
    offered: int | None = None
    lost: int | None = None
    doubled: int | None = None
    failed_back: bool | None = None
    failback_gap_ms: float | None = None
    failback_offered: int | None = None
    failback_lost: int | None = None
    failback_doubled: int | None = None
    backup_bytes_before_cut: int | None = None
    harness_late_ms: float | None = None


@dataclass(frozen=True, slots=True)
class Quantile:
    ms: float | None  # None if the trials are too few to bear it
    round_trips: float | None
    at_least: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Delivery:
    """Totals over the trials of one use and direction."""

    offered: int
    lost: int
    doubled: int
    failback_offered: int
    failback_lost: int
    failback_doubled: int
    failback_gap_max_ms: float
    not_failed_back: int
    not_counted: int  # trials whose tallies never came back
    backup_bytes_before_cut: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Row:
    case: str
    direction: Direction
    heartbeat_ms: int | None
    trials: int
    timed_out: int
    median: Quantile
    p95: Quantile
    max: Quantile
    target_ms: float | None
    over_target: int | None
    delivery: Delivery | None


def quantile(samples: Sequence[Sample], percent: int, bare_rtt_ms: float | None) -> Quantile:
    ms = percentile((sample.ms for sample in samples), percent)
    if ms is None:
        return Quantile(None, None, False)
    # A trial given up at or below this value might have ended above it.
    at_least = any(sample.timed_out and sample.ms <= ms for sample in samples)
    return Quantile(ms, round(ms / bare_rtt_ms, 3) if bare_rtt_ms else None, at_least)


def median_bare_rtt_ms(samples: Iterable[Sample]) -> float | None:
    """None if the link was dead for half of the time or more."""
    median = quantile([sample for sample in samples if sample.case == BARE], 50, None)
    return None if median.at_least else median.ms


def group(samples: Iterable[Sample]) -> list[list[Sample]]:
    """The samples of each row, in the order of the report."""
    groups = defaultdict(list)
    for sample in sorted(samples, key=lambda sample: sample.trial):
        groups[CASES.index(sample.case), sample.direction, sample.heartbeat_ms or 0].append(sample)
    return [groups[key] for key in sorted(groups)]


def summarise(plan: Plan, samples: Sequence[Sample]) -> list[Row]:
    bare_rtt_ms = median_bare_rtt_ms(samples)
    return [_row(plan, alike, bare_rtt_ms) for alike in group(samples)]


def _row(plan: Plan, samples: Sequence[Sample], bare_rtt_ms: float | None) -> Row:
    first = samples[0]
    target_ms = plan.target_ms(first.case, first.direction, first.heartbeat_ms, bare_rtt_ms)
    return Row(
        case=first.case,
        direction=first.direction,
        heartbeat_ms=first.heartbeat_ms,
        trials=len(samples),
        timed_out=sum(sample.timed_out for sample in samples),
        median=quantile(samples, 50, bare_rtt_ms),
        p95=quantile(samples, 95, bare_rtt_ms),
        max=quantile(samples, 100, bare_rtt_ms),
        target_ms=target_ms,
        over_target=None
        if target_ms is None
        else sum(sample.timed_out or sample.ms > target_ms for sample in samples),
        delivery=_delivery(samples) if first.case in USES else None,
    )


def _delivery(samples: Sequence[Sample]) -> Delivery:
    return Delivery(
        offered=sum(sample.offered or 0 for sample in samples),
        lost=sum(sample.lost or 0 for sample in samples),
        doubled=sum(sample.doubled or 0 for sample in samples),
        failback_offered=sum(sample.failback_offered or 0 for sample in samples),
        failback_lost=sum(sample.failback_lost or 0 for sample in samples),
        failback_doubled=sum(sample.failback_doubled or 0 for sample in samples),
        failback_gap_max_ms=max(sample.failback_gap_ms or 0 for sample in samples),
        not_failed_back=sum(not sample.failed_back for sample in samples),
        not_counted=sum(sample.lost is None for sample in samples),
        backup_bytes_before_cut=sum(sample.backup_bytes_before_cut or 0 for sample in samples),
    )
