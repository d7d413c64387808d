"""The tables about links: switchover, failover, mixed traffic and the IP tunnel.

Each function takes the results of its part's runs, in their order, and gives blocks of Markdown.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from overlay_lab.bench import overhead
from overlay_lab.bench.failover.contenders import MESSAGE_BYTES
from overlay_lab.bench.mixed import results as mixed_targets
from overlay_lab.bench.mixed.scenario import BARE_UDP, Kind
from overlay_lab.bench.switchover.report import Report
from overlay_lab.bench.switchover.results import Quantile, Row
from overlay_lab.bench.tunnel.report import ADDED_MS_MAX

from .page import NOT_MEASURED, judged, met_in, number, table
from .runs import Json

JOINING = ("cold-join", "session-join", "join-on-failure")
# By transport: the name in the table, and the cases that are shown.
BACKUPS = {
    "udp": ("UDP", (*JOINING, "standby", "complete-redundancy")),
    "quic": ("QUIC", JOINING),
    "adhoc": ("relayed", (*JOINING, "standby")),
}


def _ms(quantile: Quantile) -> str:
    return ">" * quantile.at_least + number(quantile.ms)


def _worse(report: Report, case: str) -> Row:
    """Of the two directions, the one that misses its target more often, or else the slower."""
    rows = (row for row in report.rows if row.case == case)
    return max(rows, key=lambda row: (row.over_target or 0, row.median.ms or 0))


def _delivery(reports: Sequence[Report]) -> tuple[int, int, int]:
    """The messages that were offered, lost and doubled."""
    parts = [row.delivery for report in reports for row in report.rows if row.delivery]
    return (
        sum(part.offered + part.failback_offered for part in parts),
        sum(part.lost + part.failback_lost for part in parts),
        sum(part.doubled + part.failback_doubled for part in parts),
    )


def switchover(*results: Json) -> Iterator[str]:
    *reports, heartbeats = msgspec.convert(results, list[Report])
    rows = []
    for report in reports:
        backup, cases = BACKUPS[report.backup_transport]
        for row in (_worse(report, case) for case in cases):
            name = f"{backup}, {row.case}"
            met = met_in(row.trials - (row.over_target or 0), row.trials)
            target = (number(row.target_ms), met) if row.target_ms else ()
            rows.append([name, _ms(row.median), _ms(row.max), *target])
    yield table(["backup and case", "median, ms", "longest", "target, ms", "met in"], rows)

    offered, lost, doubled = _delivery(reports)
    parts = [row.delivery for report in reports for row in report.rows if row.delivery]
    counted = not any(part.not_counted or part.not_failed_back for part in parts)
    fast, slow = (row for row in heartbeats.rows if row.case == "cold-join")
    yield (
        f"Of {offered:,} messages, {lost} were lost and {doubled} doubled "
        f"({judged('target 0', counted and lost == doubled == 0)}).\n"
        f"The median cold join takes {_ms(fast.median)} ms with a heartbeat of {fast.heartbeat_ms} "
        f"ms, and {_ms(slow.median)} ms with one of {number(slow.heartbeat_ms)} ms."
    )


def recorded(*results: Json) -> Iterator[str]:
    rows: list[list[str]] = []
    for report in msgspec.convert(results, list[Report]):
        offered, lost, doubled = _delivery([report])
        cases = (_worse(report, case) for case in ("bare-udp", "cold-join", "join-on-failure"))
        times = (f"{_ms(row.median)} ({_ms(row.max)})" for row in cases)
        name = Path(report.trace or "").stem
        rows.append([name, *times, f"{lost:,} of {offered:,}", number(doubled)])
    header = ["recording", "bare round trip", "cold-join", "join-on-failure", "lost", "doubled"]
    yield table(header, rows)


def idle(result: Json) -> Iterator[str]:
    rows = msgspec.convert(result["rows"], list[overhead.Overhead])
    yield table(
        ["heartbeat, ms", *(number(row.heartbeat_ms) for row in rows)],
        [["kbit/s", *(row.total_bit_s / 1000 for row in rows)]],
    )
    (at_target,) = (row for row in rows if row.heartbeat_ms == overhead.TARGET_HEARTBEAT_MS)
    target = f"under {overhead.TARGET_BIT_S / 1000:g} kbit/s at {at_target.heartbeat_ms} ms"
    cold_bytes = sum(row.cold_backup_bytes for row in rows)
    yield (
        f"The target is {judged(target, at_target.total_bit_s < overhead.TARGET_BIT_S)}. "
        f"The cold backups carried {cold_bytes:,} bytes ({judged('target 0', not cold_bytes)})."
    )


def relays(result: Json) -> Iterator[str]:
    yield table(
        ["change", "median gap, ms", "longest", "target, ms", "met in"],
        (
            [
                *(row[key] for key in ("change", "gap_median_ms", "gap_max_ms", "target_ms")),
                met_in(row["met"], row["trials"]),
            ]
            for row in result["gaps"]
        ),
    )
    *_, calm, flooded = result["floods"]
    yield (
        f"Polls lost: {result['lost']}. When a neighbour floods a relay's uplink of "
        f"{flooded['uplink_kbps']:,} kbit/s, the median round trip of the relay's own polls goes "
        f"from {number(calm['poll_median_ms'])} to {number(flooded['poll_median_ms'])} ms."
    )


def failover(result: Json) -> Iterator[str]:
    targets = {}
    for verdict in result["targets"]:
        name, _, target = verdict["target"].partition(": ")
        targets[name] = judged(target.removesuffix(", none lost"), verdict["met"])
    rows = []
    contenders = result["contenders"].items()
    for name, each in sorted(contenders, key=lambda pair: pair[1]["gap_ms_median"] or math.inf):
        if each["not_measured"]:
            rows.append([name, NOT_MEASURED])
            continue
        gap = f"{number(each['gap_ms_median'])} ({number(each['gap_ms_max'])})"
        if not all(cut["recovered"] for cut in each["cuts"]):
            gap += ", did not always recover"
        if any(cut["swallowed_bytes"] < MESSAGE_BYTES for cut in each["cuts"]):
            gap += ", left the link before a cut"
        idle_kbps = "+".join(map(number, each["idle_kbps"].values()))
        rows.append([name, gap, each["lost_max"], idle_kbps, targets.get(name, "")])
    yield table(["contender", "gap, ms", "lost", "idle kbit/s", "target"], rows)


def early_join(*results: Json) -> Iterator[str]:
    *cuts, ride = results
    rows = []
    for cut in cuts:
        gaps_ms = {(row["join_early"], row["direction"]): row["gap_ms"] for row in cut["results"]}
        without_ms = max(gaps_ms[False, "up"], gaps_ms[False, "down"])
        name = f"{cut['round_trip_ms']:g} ms"
        rows.append([name, gaps_ms[True, "up"], gaps_ms[True, "down"], without_ms])
    yield table(["round trip", "gap from the train, ms", "to it", "without `join_early`"], rows)
    without, early = ride["results"]
    yield (
        f"An hour of the recording costs {number(early['needless_joins_per_hour'])} needless "
        f"joins, and {number(early['backup_mb_per_hour'])} MB on the backup instead of "
        f"{number(without['backup_mb_per_hour'])}."
    )


def _mixed_row(name: str, runs: Sequence[Json], target: str) -> list[str | float | None]:
    if not runs:
        return [name, NOT_MEASURED]
    # A time is None where no poll arrived.
    added_ms = max((run["time_ms"] or math.inf) - (run["idle_time_ms"] or 0) for run in runs)
    # Rounded down, so that a share just under its target does not read as the target.
    share = f"{math.floor(100 * min(run['bulk_share'] for run in runs))}%"
    if runs[0]["kind"] == Kind.FAST_BACKUP:
        share = "paced"
    met = met_in(sum(run["met"] for run in runs), len(runs))
    return [name, added_ms, share, sum(run["polls_lost"] for run in runs), target, met]


def mixed(*results: Json) -> Iterator[str]:
    runs = [run for result in results for run in result["runs"]]
    of_kind = {kind: [run for run in runs if run["kind"] == kind] for kind in Kind}
    steady = f"{mixed_targets.STEADY_ADDED_MS} ms + 2 frames, {mixed_targets.STEADY_SHARE:.0%}, 0"
    rows = [
        _mixed_row(
            f"{name}, {'both ways' if both else 'one way'}",
            [run for run in of_kind[kind] if (run["direction"] == "both") == both],
            steady,
        )
        for name, kind in (("steady", Kind.STEADY), ("real sockets", Kind.SHAPED))
        for both in (False, True)
    ]
    on_recordings = (
        f"{mixed_targets.RECORDING_ADDED_MS} ms, {mixed_targets.RECORDING_SHARE:.0%}, "
        f"{mixed_targets.RECORDING_MORE_LOST:.0%} more"
    )
    resumes = f"{mixed_targets.GAP_ADDED_MS} ms, bulk resumes"
    rows += [
        _mixed_row("recordings", of_kind[Kind.RECORDING], on_recordings),
        _mixed_row("thin backup", of_kind[Kind.THIN_BACKUP], resumes),
        _mixed_row("fast backup", of_kind[Kind.FAST_BACKUP], "nothing lost"),
    ]
    yield table(["link", "added delay, ms", "bulk's share", "polls lost", "target", "met in"], rows)


def beside_tcp(result: Json) -> Iterator[str]:
    if not result["runs"]:
        yield f"This was {NOT_MEASURED}."
        return
    (bare,) = (run for run in result["runs"] if run["transport"] == BARE_UDP)
    (ours,) = (run for run in result["runs"] if run["direction"])
    too_few = ours["time_is_longest"] or bare["time_is_longest"]
    yield (
        f"Beside a CUBIC upload, TCP gets {number(ours['tcp_kbps'])} kbit/s and the overlay's "
        f"upload {number(ours['bulk_kbps'])}. The 98th percentile of the polls' delay is "
        f"{number(ours['time_ms'])} ms, and {number(bare['time_ms'])} ms as bare UDP."
    ) + " With too few polls, the longest delay stands in for it." * too_few


# By their names in the JSON: the label, a word that picks out the verdict, and the target.
TUNNEL_FIGURES = {
    "stream_mbit_s": ("one TCP stream, Mbit/s", "stream", "fastest"),
    "ping_ms": ("idle ping, ms", None, ""),
    "thin_up_stream_kbit_s": ("thin link: upload, kbit/s", None, ""),
    "thin_idle_irtt_p98_ms": ("its delay when idle, ms", None, ""),
    "thin_up_irtt_p98_ms": ("beside an upload", "upload", f"idle + {ADDED_MS_MAX} ms"),
    "thin_down_irtt_p98_ms": ("beside a download", "download", f"idle + {ADDED_MS_MAX} ms"),
    "silent_cut_stall_ms": ("stall at a silent cut, ms", None, ""),
    "train_mb_after": ("memory with 10,000 flows, MB", None, ""),
}


def tunnel(result: Json) -> Iterator[str]:
    def cell(figures: Json, name: str) -> str:
        if figures.get(name) is not None:
            return number(figures[name])
        if name in figures and name.endswith("stall_ms"):
            return f">{result['stall_max_s'] * 1000:,}"
        return NOT_MEASURED

    contenders, rows = result["contenders"], []
    for name, (label, word, target) in TUNNEL_FIGURES.items():
        verdicts = [each["met"] for each in result["targets"] if word and word in each["target"]]
        cells = [cell(each["figures"], name) for each in contenders]
        rows.append([label, *cells, *(judged(target, met) for met in verdicts)])
    names = [f"{each['contender']} {each['version'] or ''}".strip() for each in contenders]
    yield table(["", *names, "target"], rows)
