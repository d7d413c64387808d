"""What the demo knows at each moment, for the views to show."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median_low
from typing import Any

from overlay import PathState, Use
from overlay.polling import VobcState
from overlay.polling.line import LINE_SPEED_MPS
from overlay.polling.zone import REACH_M
from overlay_lab.demo.line import SECOND, ZONES
from overlay_lab.demo.member import ADHOC, TrainReport, WaysideReport
from overlay_lab.demo.traffic import LTE, WIFI, Received
from vobc_app.train import ACCELERATION_MPS2

SUMMARY_VERSION = 1
LINK_TITLES = {WIFI: "Wi-Fi", LTE: "LTE", ADHOC: "ad hoc"}

OUTAGE_SHARE = 0.4
# Long enough for three missed polls, wherever in the cycle it begins.
OUTAGE_S_MIN = 2.5
OUTAGE_SHARE_MAX = 0.7
# How far into the outage a train with a neighbour loses LTE too.
LTE_FAILS_SHARE = 0.25
RATE_WINDOW_S = 1.0
# The end of a ride is for the border, as far as that leaves enough for the Wi-Fi failure.
CROSSING_S, FAILURE_S_MIN = 18.0, 14.0
# The fast-forward begins this long after Wi-Fi returns.
RESUME_S = 2.0
# The second wayside is replaced when all trains are in its zone, or so long before the end.
TAKE_OVER_S = 3.0


@dataclass
class DemoTrain:
    name: str
    backup: Use | None
    start_m: float
    neighbour: str | None = None  # the train that is in ad-hoc range
    report: TrainReport = field(default_factory=TrainReport)
    lte_bytes: int = 0
    lte_bytes_before_failure: int = 0
    polls_through_neighbour: int = 0  # while no other path was up
    # The polls that it had missed when it attached to the second zone.
    missed_before_crossing: int | None = None
    # The wayside's readings within the last RATE_WINDOW_S and the one before, each with its time.
    readings: deque[tuple[float, Received]] = field(default_factory=deque)
    reply_ages_ms: list[int] = field(default_factory=list)

    @property
    def received(self) -> Received:
        return self.readings[-1][1] if self.readings else Received()

    @property
    def reply_ms_median(self) -> int | None:
        return median_low(self.reply_ages_ms) if self.reply_ages_ms else None

    def recent_kbps(self) -> tuple[float, float]:
        """The rates of the camera and of the upload, as they arrive at the wayside."""
        if not self.readings or self.readings[0][0] == self.readings[-1][0]:
            return 0, 0
        (from_s, old), (to_s, new) = self.readings[0], self.readings[-1]
        kbps_per_byte = 8 / 1000 / (to_s - from_s)
        return (
            (new.camera_bytes - old.camera_bytes) * kbps_per_byte,
            (new.upload_bytes - old.upload_bytes) * kbps_per_byte,
        )

    def take_reading(self, now_s: float, received: Received) -> None:
        if self.readings and received.replies != self.received.replies:
            self.reply_ages_ms.append(received.reply_ms)
        if self.readings and self.readings[-1][0] == now_s:
            self.readings.pop()
        self.readings.append((now_s, received))
        while len(self.readings) > 1 and self.readings[1][0] <= now_s - RATE_WINDOW_S:
            self.readings.popleft()

    @property
    def zone(self) -> str:
        return self.report.attached[0]

    @property
    def missed_since_crossing(self) -> int:
        before = self.missed_before_crossing
        return 0 if before is None else self.report.missed_polls - before

    @property
    def backup_title(self) -> str:
        return "LTE and ad hoc" if self.neighbour else str(self.backup or "no backup")

    @property
    def depends_on_neighbour(self) -> bool:
        return [name for name, state in self.report.paths.items() if state is PathState.UP] == [
            ADHOC
        ]

    @property
    def rescued_by(self) -> str | None:
        return self.neighbour if self.polls_through_neighbour and not self.report.halts else None


def _trains() -> list[DemoTrain]:
    # The train that will halt runs last, where it holds up nobody.
    return [
        DemoTrain("train-1", Use.JOIN_ON_FAILURE, 1300.0),
        DemoTrain("train-2", Use.COMPLETE_REDUNDANCY, 500.0),
        DemoTrain("train-3", None, 100.0),
        DemoTrain("train-4", Use.JOIN_ON_FAILURE, 900.0, neighbour="train-1"),
    ]


@dataclass
class Scene:
    """Its clock, `elapsed_s`, starts once every train has a movement authority."""

    seconds: float
    trace_name: str | None = None
    trains: list[DemoTrain] = field(default_factory=_trains)
    waysides: dict[str, WaysideReport] = field(default_factory=dict)
    replaced: bool = False
    pace: int = 0
    dashboard_url: str | None = None
    started: bool = False
    elapsed_s: float = 0.0
    wifi_up: bool = True
    events: list[tuple[float, str]] = field(default_factory=list)

    @property
    def outage_s(self) -> tuple[float, float]:
        """When Wi-Fi fails, and when it returns."""
        span_s = max(self.seconds - CROSSING_S, min(self.seconds, FAILURE_S_MIN))
        length_s = min(max(OUTAGE_SHARE * span_s, OUTAGE_S_MIN), OUTAGE_SHARE_MAX * span_s)
        fails_s = (span_s - length_s) / 3
        return fails_s, fails_s + length_s

    @property
    def fast_forward_s(self) -> float:
        return self.outage_s[1] + RESUME_S

    @property
    def border_m(self) -> float:
        """So far ahead that no train attaches to the second zone while Wi-Fi is down."""
        returns_s = self.outage_s[1]
        run_m = min(ACCELERATION_MPS2 * returns_s**2 / 2, LINE_SPEED_MPS * returns_s)
        return round(max(train.start_m for train in self.trains) + run_m + REACH_M + 100, -2)

    @property
    def crossed(self) -> list[DemoTrain]:
        return [train for train in self.trains if train.zone == SECOND]

    @property
    def take_over_is_due(self) -> bool:
        is_late = self.elapsed_s >= self.seconds - TAKE_OVER_S
        return len(self.crossed) == len(self.trains) or (is_late and bool(self.crossed))

    @property
    def lte_fails_s(self) -> float:
        fails_s, returns_s = self.outage_s
        return fails_s + LTE_FAILS_SHARE * (returns_s - fails_s)

    def note(self, text: str) -> None:
        self.events.append((self.elapsed_s, text))

    def update_wayside(self, report: WaysideReport) -> None:
        before = self.waysides.get(report.zone, report)
        if report.pid != before.pid:
            if self.replaced:
                return  # the last words of the old process
            self.replaced = True
            self.note(f"a new process takes over {report.zone}'s wayside under the running trains")
        self.waysides[report.zone] = report
        if self.started:
            reports = [self.waysides[zone] for zone in ZONES if zone in self.waysides]
            for train in self.trains:
                readings = (each.received.get(train.name, Received()) for each in reports)
                train.take_reading(self.elapsed_s, sum(readings, Received()))

    def update(self, train: DemoTrain, report: TrainReport) -> None:
        before, train.report = train.report, report
        if not self.started:
            return
        who = f"{train.name} ({train.backup_title})"
        if train.depends_on_neighbour:
            train.polls_through_neighbour += report.polls - before.polls
        if SECOND in report.attached and train.missed_before_crossing is None:
            train.missed_before_crossing = before.missed_polls
        if train.zone != before.attached[0]:
            self.note(f"{train.name} has crossed into {train.zone}, and releases the first zone")
        if report.active_path != before.active_path:
            if report.active_path == ADHOC:
                self.note(f"{who} is now polled through its neighbour, {train.neighbour}")
            elif report.active_path is not None:
                self.note(f"{who} now uses {LINK_TITLES[report.active_path]}")
            elif report.paths.get(LTE) is PathState.JOINING:
                self.note(f"{who} joins LTE")
            else:
                self.note(f"{who} has no path")
        if report.state is not before.state:
            halted = report.state is VobcState.HALTED
            self.note(f"{who} halts: its polls stay away" if halted else f"{who} resumes")

    def summary(self) -> dict[str, Any]:
        """What `--json` prints.

        `polls_through_neighbour` counts the polls that arrived while the ad-hoc path was the only
        one up. `rescued_by` names the neighbour if there was such a poll and the train never
        halted. `relayed_bytes` is what a train passed on for others, and its `lte_bytes` include
        the part of that which went by LTE.
        """
        return {
            "version": SUMMARY_VERSION,
            "seconds": round(min(self.elapsed_s, self.seconds), 2),
            "completed": self.elapsed_s >= self.seconds,
            "trace": self.trace_name,
            "dashboard": self.dashboard_url,
            "border_m": self.border_m,
            "taken_over": self.replaced,
            "trains": [
                {
                    "name": train.name,
                    "backup": train.backup,
                    "state": train.report.state,
                    "zone": train.zone,
                    "missed_polls_since_crossing": train.missed_since_crossing,
                    "halts": train.report.halts,
                    "polls": train.report.polls,
                    "missed_polls": train.report.missed_polls,
                    "longest_poll_gap_ms": train.report.longest_poll_gap_ms,
                    "lte_bytes": train.lte_bytes,
                    "lte_bytes_before_failure": train.lte_bytes_before_failure,
                    "neighbour": train.neighbour,
                    "rescued_by": train.rescued_by,
                    "polls_through_neighbour": train.polls_through_neighbour,
                    "relayed_bytes": train.report.relayed_bytes,
                    "camera_bytes": train.received.camera_bytes,
                    "camera_bytes_off_wifi": train.received.camera_bytes_off_wifi,
                    "upload_bytes": train.received.upload_bytes,
                    "reply_ms_median": train.reply_ms_median,
                }
                for train in self.trains
            ],
            "events": [{"at_s": round(at_s, 2), "text": text} for at_s, text in self.events],
        }


Show = Callable[[Scene], None]
