"""All that is known of a judged run. Its JSON is these Structs, and the reports show them.

Times in seconds count from the start of the run. A share is from 0 to 1.
"""

from enum import StrEnum
from typing import Annotated

import msgspec

from overlay_common.report.words import Verdict
from overlay_lab.accept.record import Direction, Header, Traffic
from overlay_lab.accept.requirement import DelayLimit, Requirement

VERSION = 1
DIRECTION_NAMES: dict[Direction, str] = {"up": "train to wayside", "down": "wayside to train"}
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]


class Cause(StrEnum):
    SCHEDULED_CUT = "scheduled cut"
    PATH_DOWN = "path down"
    ALL_PATHS_DOWN = "all paths down"
    WAYSIDE_RESTARTED = "wayside restarted"
    WAYSIDE_STOPPED = "wayside stopped"
    HARNESS_STALLED = "harness stalled"
    UNKNOWN = "unknown"


class Bursts(msgspec.Struct, frozen=True, kw_only=True):
    """How a limit's late messages were bunched, and what that does to the confidence bound."""

    count: int
    longest: int  # in messages
    # The lower 95% bound on the share if each burst is one event.
    share_lower: Share
    # The share passed, but would not by this bound.
    doubtful: bool
    explanation: str


class DelayResult(msgspec.Struct, frozen=True, kw_only=True):
    limit: DelayLimit  # str(limit) is "98% within 150 ms"
    verdict: Verdict
    reason: str
    # By the upper bound on each delay.
    on_time: int
    # Lost, or late even by the lower bound on the delay.
    late: int
    # The limit lies between the two bounds on the delay.
    uncertain: int
    share: Share | None  # on time, of those sent
    # One-sided 95% confidence bounds. The lower passes the limit, and the upper fails it.
    share_lower: Share
    share_upper: Share
    clocks_decide: bool
    # How long a run would settle an inconclusive limit, if a longer run can.
    needed_s: float | None
    bursts: Bursts


class GapResult(msgspec.Struct, frozen=True, kw_only=True):
    gap_ms_max: float
    verdict: Verdict
    reason: str
    exceeded: int

    def __str__(self) -> str:
        return f"no gap over {self.gap_ms_max:.10g} ms"


class Percentile(msgspec.Struct, frozen=True):
    """Of the messages that arrived."""

    percent: float
    lower_ms: float
    upper_ms: float


class Bin(msgspec.Struct, frozen=True):
    """How many delays had their upper bound above `from_ms` and up to `to_ms`."""

    from_ms: float
    to_ms: float
    count: int


class Slice(msgspec.Struct, frozen=True, kw_only=True):
    """The messages sent in one stretch of the run. Delays are upper bounds."""

    start_s: float
    length_s: float
    sent: int
    lost: int
    mean_ms: float | None  # None if nothing arrived
    max_ms: float | None
    paths: dict[str, int]  # messages that arrived by each
    # For each limit on delay, the messages that were not shown to be on time.
    late: list[int] = []


class PathShare(msgspec.Struct, frozen=True):
    path: str
    messages: int
    share: Share  # of those that arrived


class Outage(msgspec.Struct, frozen=True, kw_only=True):
    """The receiver heard nothing for longer than `Summary.outage_ms`, or a message was lost."""

    start_s: float
    length_ms: float
    lost: int
    cause: Cause
    # The paths concerned, if any.
    detail: str = ""
    # The run ended before the outage did.
    unfinished: bool = False


class CauseTotal(msgspec.Struct, frozen=True):
    cause: Cause
    count: int
    length_ms: float
    lost: int


class DirectionSummary(msgspec.Struct, frozen=True, kw_only=True):
    name: str  # "train to wayside" or "wayside to train"
    verdict: Verdict
    sent: int
    lost: int
    # Of the lost, those whose fate the wayside never told.
    unknown: int = 0
    delays: list[DelayResult]
    gap: GapResult | None
    longest_gap_ms: float
    # Only those that the sample can bear.
    percentiles: list[Percentile]
    # The median of the upper bounds in each tenth of the run in which a message arrived.
    medians_ms: list[float] = []
    delay_max_ms: float | None
    # The mean distance between a delay's two bounds.
    uncertainty_ms: float | None
    # Only the bins that hold something. They are of equal width on a logarithmic axis.
    histogram: list[Bin]
    series: list[Slice]
    paths: list[PathShare]
    # In order of time. Where there are too many these are the longest, and the CSV has them all.
    outages: list[Outage]
    outage_count: int
    causes: list[CauseTotal]


class Summary(msgspec.Struct, frozen=True, kw_only=True):
    verdict: Verdict
    # Whole sentences: why the verdict is what it is, and what a reader must know beside it.
    reasons: list[str]
    warnings: list[str]
    # Those of the reasons that rule out a pass, whatever was measured.
    doubts: list[str] = []
    requirement: Requirement
    header: Header
    duration_s: float
    # The run lasted as long as was planned. If not, `ending` says why.
    complete: bool
    ending: str
    needed_s: float | None
    outage_ms: float
    directions: list[DirectionSummary]
    # The bytes on each path, with bulk and the overlay's own frames.
    traffic: Traffic | None = None
