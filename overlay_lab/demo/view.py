"""Shows the demo: a live view on a terminal, plain lines anywhere else, and the summary."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median_low

import click
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from overlay.polling import VobcState
from overlay_lab.demo.line import SECOND, ZONES
from overlay_lab.demo.member import ADHOC
from overlay_lab.demo.scene import LINK_TITLES, DemoTrain, Scene, Show
from overlay_lab.demo.traffic import LTE, WIFI

KMH_PER_MPS = 3.6
STATUS_INTERVAL_S = 4.0
# So many fit on a terminal of 24 lines.
EVENTS_SHOWN = 6
BEYOND_BORDER_M = 1000.0
RELAY_STYLE = "bold magenta"
BORDER_STYLE = "bold yellow"
_TRAFFIC = "Each train also sends video, on Wi-Fi only, and an upload that fills its link."
STYLES = {"running": "green", "up": "green", "halted": "bold red", "down": "bold red"}


def _title(scene: Scene) -> str:
    lte = f"LTE replays {scene.trace_name}" if scene.trace_name else "both are emulated"
    return f"Two zones poll four trains over Wi-Fi and LTE; {lte}."


def _dashboard(scene: Scene) -> str:
    if scene.dashboard_url:
        return f"The first wayside's dashboard: {scene.dashboard_url}"
    return "For a dashboard too, install the extra 'monitor'." if scene.started else ""


def _line(at_s: float, text: str) -> str:
    return f"{at_s:5.1f} s  {text}"


class PlainView:
    def __init__(self, scene: Scene, *, stderr: bool) -> None:
        self._stderr = stderr
        self._events_shown = 0
        self._dashboard_shown = False
        self._status_at_s = STATUS_INTERVAL_S
        click.echo(_title(scene), err=stderr)
        click.echo(_TRAFFIC, err=stderr)

    def __call__(self, scene: Scene) -> None:
        if not self._dashboard_shown and (dashboard := _dashboard(scene)):
            self._dashboard_shown = True
            click.echo(dashboard, err=self._stderr)
        lines = scene.events[self._events_shown :]
        self._events_shown = len(scene.events)
        if scene.elapsed_s >= self._status_at_s:
            self._status_at_s = (scene.elapsed_s // STATUS_INTERVAL_S + 1) * STATUS_INTERVAL_S
            lines.append((scene.elapsed_s, " | ".join(map(_status, scene.trains))))
            traffic = (f"{what}: {', '.join(each)}" for what, *each in _traffic_rows(scene))
            lines.append((scene.elapsed_s, " | ".join(traffic)))
        for at_s, text in lines:
            click.echo(_line(at_s, text), err=self._stderr)


def _status(train: DemoTrain) -> str:
    report = train.report
    path = LINK_TITLES.get(report.active_path or "", "no path")
    if report.active_path == ADHOC:
        path = f"through {train.neighbour}"
    return f"{train.name} {report.state}, {report.speed_mps * KMH_PER_MPS:.0f} km/h, {path}"


def _traffic_rows(scene: Scene) -> list[list[str]]:
    """What arrives at the wayside. Each row has a heading, and then a figure for each train."""
    camera, upload = zip(*(train.recent_kbps() for train in scene.trains), strict=True)
    return [
        ["camera kbit/s", *(f"{kbps:.0f}" for kbps in camera)],
        ["upload kbit/s", *(f"{kbps:.0f}" for kbps in upload)],
        ["reply ms", *map(_reply_age, scene.trains)],
    ]


def _reply_age(train: DemoTrain) -> str:
    is_recent = train.readings and train.readings[0][1].replies != train.received.replies
    return str(train.received.reply_ms) if is_recent else "-"


@contextmanager
def open_view(scene: Scene, *, as_json: bool) -> Iterator[Show]:
    console = Console(highlight=False, markup=False, emoji=False)
    if as_json or not console.file.isatty() or console.is_dumb_terminal:
        yield PlainView(scene, stderr=as_json)
        return
    with Live(console=console, auto_refresh=False) as live:
        yield lambda scene: live.update(render(scene, console.width), refresh=True)


def render(scene: Scene, width: int) -> Group:
    clock = f"{scene.elapsed_s:.1f} of {scene.seconds:g} s" if scene.started else "starting"
    header = Text.assemble(f"{clock}   Wi-Fi ", _word("up" if scene.wifi_up else "down"))
    polls = sum(report.polls for report in scene.waysides.values())
    header.append(f"   {polls} polls")
    if scene.pace > 1:
        header.append(f"   fast-forward x{scene.pace}")
    if scene.replaced:
        header.append(f"   {SECOND} replaced", BORDER_STYLE)
    table = Table(
        "train",
        "backup",
        "Wi-Fi",
        "LTE",
        "ad hoc",
        "state",
        box=None,
        padding=(0, 1, 0, 0),
        pad_edge=False,
    )
    for heading in ("zone", "km/h", "missed"):
        table.add_column(heading, justify="right")
    for column in table.columns[2:6]:
        column.min_width = len("joining")  # or the table would jump about as the words change
    for train in scene.trains:
        report = train.report
        table.add_row(
            train.name,
            train.backup or "none",
            *(_word(report.paths.get(path, "-")) for path in (WIFI, LTE, ADHOC)),
            _word(report.state),
            "+".join(str(ZONES.index(zone) + 1) for zone in report.attached),
            f"{report.speed_mps * KMH_PER_MPS:.0f}",
            str(report.missed_polls),
        )
    events = [Text(_line(*event)) for event in scene.events[-EVENTS_SHOWN:]]
    legend = Text(
        "3> a train   === its movement authority   | the border   Ctrl-C ends the demo", "dim"
    )
    return Group(
        Text(_title(scene), "bold"),
        Text(_dashboard(scene)),
        header,
        _rescue(scene, width),
        _track(scene, width),
        legend,
        "",
        table,
        _traffic_table(scene),
        "",
        *events,
    )


def _traffic_table(scene: Scene) -> Table:
    table = Table("at the wayside", box=None, padding=(0, 1, 0, 0), pad_edge=False)
    for train in scene.trains:
        table.add_column(train.name, justify="right")
    table.add_column(style="dim")
    notes = (" stays on Wi-Fi", " takes what is left", " goes ahead of both")
    for row, note in zip(_traffic_rows(scene), notes, strict=True):
        table.add_row(*row, note)
    return table


def _word(word: str) -> Text:
    return Text(str(word), STYLES.get(word, ""))


def _cell_at(scene: Scene, width: int, position_m: float) -> int:
    length_m = max(
        scene.border_m + BEYOND_BORDER_M,
        *(train.report.authority_end_m or 0 for train in scene.trains),
    )
    return max(1, round(position_m / length_m * (width - 1)))


def _rescue(scene: Scene, width: int) -> Text:
    """The line above the track: it joins a train to the neighbour that relays for it."""
    for train in scene.trains:
        if train.report.active_path == ADHOC:
            left, right = sorted(
                _cell_at(scene, width, each.report.position_m) - 1
                for each in scene.trains
                if each.name in (train.name, train.neighbour)
            )
            arc = " " * left + "." + "~" * (right - left - 1) + "."
            return Text(
                f"{arc} {train.neighbour} relays", RELAY_STYLE, no_wrap=True, overflow="crop"
            )
    return Text()


def _track(scene: Scene, width: int) -> Text:
    cells = [("-", "dim")] * max(width, 2)
    cell_at = partial(_cell_at, scene, width)
    for train in sorted(scene.trains, key=lambda train: train.start_m):
        report = train.report
        front = cell_at(report.position_m or train.start_m)
        for index in range(front, cell_at(report.authority_end_m or 0)):
            cells[index] = ("=", "cyan")
        style = f"reverse {STYLES.get(report.state, '')}"
        cells[front - 1] = (train.name[-1], style)
        cells[front] = (">" if report.state is VobcState.RUNNING else "X", style)
    if cells[border := cell_at(scene.border_m)][0] in "-=":
        cells[border] = ("|", BORDER_STYLE)
    return Text.assemble(*cells)


def summary_lines(scene: Scene) -> list[str]:
    if not scene.started:
        return ["Stopped before the trains set off."]
    early = ", stopped early" if scene.elapsed_s < scene.seconds else ""
    rows = [("train", "backup", "outcome", "missed polls", "longest gap")]
    rows += [
        (
            train.name,
            train.backup or "none",
            _outcome(train),
            str(train.report.missed_polls),
            f"{train.report.longest_poll_gap_ms} ms",
        )
        for train in scene.trains
    ]
    lines = ["", f"Summary after {min(scene.elapsed_s, scene.seconds):.1f} s{early}"]
    lines += ["{:9}{:21}{:25}{:>12}{:>13}".format(*row) for row in rows]
    lines += _traffic_summary(scene)
    lines += [
        f"{train.name} used {train.lte_bytes:,} bytes of LTE, "
        f"{train.lte_bytes_before_failure:,} of them before Wi-Fi failed."
        for train in scene.trains
        if train.backup
    ]
    lines += [
        f"With neither Wi-Fi nor LTE, {train.name} got {train.polls_through_neighbour} of its "
        f"polls through {train.neighbour}."
        for train in scene.trains
        if train.polls_through_neighbour
    ]
    if crossed := scene.crossed:
        missed = sum(train.missed_since_crossing for train in crossed)
        replaced = ", then its wayside was replaced" if scene.replaced else ""
        trains = "1 train" if len(crossed) == 1 else f"{len(crossed)} trains"
        lines.append(f"{trains} crossed into {SECOND}{replaced}: {missed} polls missed.")
    return lines


def _traffic_summary(scene: Scene) -> list[str]:
    received = [train.received for train in scene.trains]
    ages_ms = [age_ms for train in scene.trains for age_ms in train.reply_ages_ms]
    if not ages_ms:
        return []
    return [
        f"The cameras delivered {sum(each.camera_bytes for each in received):,} bytes, "
        f"{sum(each.camera_bytes_off_wifi for each in received):,} of them off Wi-Fi.",
        f"Beside {sum(each.upload_bytes for each in received):,} bytes of uploads, "
        f"a reply to a poll took {median_low(ages_ms)} ms at the median.",
    ]


def _outcome(train: DemoTrain) -> str:
    halts = train.report.halts
    if train.rescued_by:
        return f"rescued by {train.rescued_by}"
    if not halts:
        return "kept running"
    halted = "halted" if halts == 1 else f"halted {halts} times"
    return f"{halted}, resumed" if train.report.state is VobcState.RUNNING else halted
