"""The tables about a node's work: the cost of a message, and a wayside with its fleet.

Each function takes the results of its part's runs, in their order, and gives blocks of Markdown.
"""

import re
from collections.abc import Iterator
from statistics import median

import msgspec

from overlay_lab.bench.cost.results import ENDS
from overlay_lab.bench.fleet import results as fleets
from overlay_lab.bench.fleet.scenarios import RESTART
from overlay_lab.bench.gateways.run import Run as GatewayRun
from overlay_lab.bench.monitor.run import Result as MonitorRow
from overlay_lab.bench.takeover import results as takeovers
from overlay_lab.studies.simulate.speed import TARGET_RATIO

from .page import NOT_MEASURED, judged, number, table
from .runs import Json

RESTART_S_MAX = 3


def _standing(verdict: Json) -> tuple[bool, float]:
    return verdict["met"], verdict["value"]


def cost(compiled: Json, pure: Json) -> Iterator[str]:
    results = compiled["results"] | {"overlay, pure": pure["results"]["overlay"]}
    results["floor, beside pure"] = pure["results"]["floor"]
    figures = [(size, end) for size in results["overlay"]["rates"] for end in ENDS]
    yield table(
        ["", *(f"{end} {size} B" for size, end in figures), "round trip, µs"],
        (
            [
                name,
                *(each["rates"][size][end]["median"] for size, end in figures),
                each["round_trip_us"]["median"],
            ]
            for name, each in results.items()
        ),
    )
    worse: dict[str, Json] = {}
    for verdict in compiled["verdicts"]:
        if verdict["contender"] == "overlay":
            target = re.sub(f"^({'|'.join(ENDS)}) ", "", verdict["target"])
            worse[target] = min(verdict, worse.get(target, verdict), key=_standing)
    rows = []
    for name, verdict in worse.items():
        figure, _, target = name.rpartition(": ")
        value = f"{verdict['value']:.2f}" if verdict["against"] else verdict["value"]
        rows.append([figure or "lost", value, judged(target, verdict["met"])])
    yield table(["overlay, slower end", "measured", "target"], rows)


def _fleet_runs(result: Json) -> list[fleets.Run]:
    return msgspec.convert(result["runs"], list[fleets.Run])


def sizes(*results: Json) -> Iterator[str]:
    rows: list[list[str | float]] = []
    for result in results:
        for run in _fleet_runs(result):
            figures = run.joined, run.missed_cycles, run.wayside_peak_mb, f"{run.wayside_cpu:.0%}"
            rows.append([f"{run.trains:,}, {result['build']}", *figures])
            if (verdict := run.verdict()) and fleets.TARGET_BUILDS[run.trains] == result["build"]:
                rows[-1].append(judged(f"0 missed, {fleets.TARGET_MB} MB", verdict.met))
    yield table(["trains", "joined", "missed cycles", "MB", "CPU", "target"], rows)


def faults(result: Json) -> Iterator[str]:
    rows: list[list[str | float]] = []
    for run in _fleet_runs(result):
        recovered_s = run.faults[0].recovered_s
        figures = run.missed_cycles, run.halts, run.lost, recovered_s or "not all"
        rows.append([f"{run.scenario}, {run.trains:,}", *figures])
        if run.scenario == RESTART:
            met = recovered_s is not None and recovered_s <= RESTART_S_MAX
            rows[-1].append(judged(f"{RESTART_S_MAX} s", met))
    header = ["fault and trains", "missed cycles", "halts", "lost", "recovery, s", "target"]
    yield table(header, rows)


def takeover(*results: Json) -> Iterator[str]:
    rows: list[list[str | float | None]] = []
    for case in (case for result in results for case in result["cases"]):
        event, load, trains = case["event"], case["load"], case["trains"]
        name = f"{event}, {f'{trains:,} trains' if load == takeovers.FLEET else load}"
        if case["failure"]:
            rows.append([name, NOT_MEASURED])
            continue
        trials = msgspec.convert(case["trials"], list[takeovers.Trial])
        result = takeovers.Result(takeovers.Case(event, load), trains, trials)
        rows.append([name, result.worst_ms, result.total("lost"), result.total("halts")])
        if verdict := result.verdict():
            target = verdict.target.partition(": ")[2].removeprefix("gap under ")
            rows[-1].append(judged(target, verdict.met))
    yield table(["event and load", "worst gap, ms", "lost", "halts", "target"], rows)


def gateways(*results: Json) -> Iterator[str]:
    rows = []
    for run in msgspec.convert(results, list[GatewayRun]):
        shares = [
            max((cpu for name, cpu in run.cpu.items() if name.startswith(kind)), default=None)
            for kind in ("server", "gateway", "redis")
        ]
        cpu = ["-" if share is None else f"{share:.0%}" for share in shares]
        name = "direct" if shares[1] is None else f"{run.killed} killed"
        rows.append([name, run.round_trip_ms_median, *cpu, run.longest_poll_gap_ms, run.halts])
    header = ["", "round trip, ms", "server's CPU", "gateway's", "Redis's", "worst gap, ms"]
    yield table([*header, "halts"], rows)


def monitor(result: Json) -> Iterator[str]:
    yield table(
        ["pages read", "polls", "median, ms", "99th percentile", "most", "missed cycles"],
        (
            [row.pages_read, row.polls, row.median_ms, row.p99_ms, row.max_ms, row.missed_cycles]
            for row in msgspec.convert(result["rows"], list[MonitorRow])
        ),
    )


def simulator(compiled: Json, pure: Json) -> Iterator[str]:
    fast, slow = (result["train_hours_per_cpu_s"] for result in (compiled, pure))
    target = judged(f"target {TARGET_RATIO} times", fast >= TARGET_RATIO * slow)
    yield (
        f"A second of CPU time simulates {number(3600 * fast)} train-seconds, which is "
        f"{fast / slow:.2f} times the pure build's rate ({target})."
    )


def soak(result: Json) -> Iterator[str]:
    (run,) = _fleet_runs(result)
    timeline = [second for second in run.timeline if second.at_s >= 0]
    quarter = max(len(timeline) // 4, 1)
    # The first quarter is left out, since the caches and queues fill in it.
    early_mb, late_mb = (
        median(second.wayside_mb for second in part)
        for part in (timeline[quarter : 2 * quarter], timeline[-quarter:])
    )
    recovered = sum(fault.recovered_s is not None for fault in run.faults)
    counts = run.polls, run.missed_cycles, run.halts, run.lost
    yield table(
        ["faults overcome", "polls", "missed cycles", "halts", "lost", "CPU"],
        [[f"{recovered} of {len(run.faults)}", *counts, f"{run.wayside_cpu:.0%}"]],
    )
    late_ms = max(second.wayside_late_ms for second in timeline)
    yield (
        f"The wayside's memory was {early_mb:.1f} MB in the second quarter and {late_mb:.1f} MB "
        f"in the last. Its longest garbage collection took {number(run.gc_pause_ms)} ms, and its "
        f"event loop was at most {number(late_ms)} ms late."
    )
