"""Measures relaying in network namespaces, for docs/guide/relays.md.

Needs root, iproute2 and nftables.
"""

import itertools
import json
import logging
import signal
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from random import uniform

import click
import trio

from overlay.config import OverlayConfig
from overlay_common.cli import BadInput
from overlay_lab.support.convoy import Convoy, Polls, wait_until
from overlay_lab.support.netns import Namespaces, why_unavailable
from overlay_lab.support.report import nearest_rank
from overlay_plan.commands.output import text_table

VERSION = 1
DETECTION_MS = OverlayConfig().heartbeat_ms * OverlayConfig().misses
SLACK_MS = 20
# Long enough for a spare neighbour to be found.
SETTLE_S = 1.5
FLOOD_S = 5.0
# 8 Mbit/s, into a [[forward]].
_FLOOD = """
import socket, time
out = socket.socket(type=socket.SOCK_DGRAM)
while True:
    for _ in range(10):
        out.sendto(bytes(1000), ("127.0.0.1", 5000))
    time.sleep(0.01)
"""
_FORWARD = '[[forward]]\nservice = "flood"\npeer = "wayside"\nlisten = "127.0.0.1:5000"\n'

Row = dict[str, str | float]
Change = Callable[[], Awaitable[object]]


def round_trips_ms(polls: Polls, since_s: float) -> list[float]:
    spans = ((polls.sent_s[number], at_s) for at_s, number, _ in polls.answers)
    return sorted(1000 * (at_s - sent_s) for sent_s, at_s in spans if sent_s >= since_s)


async def measure_change(polls: Polls, change: Change) -> tuple[float, float]:
    """The longest wait between two answers, and the round trip of the new way."""
    await trio.sleep(SETTLE_S + uniform(0, 0.1))  # at any phase of the heartbeat
    first = len(polls.answers) - 1
    await change()
    await polls.flow_on("adhoc")
    settled_s = trio.current_time()
    await trio.sleep(0.3)
    times_s = [at_s for at_s, _, _ in polls.answers[first:]]
    gap_s = max(later - earlier for earlier, later in itertools.pairwise(times_s))
    return 1000 * gap_s, statistics.median(round_trips_ms(polls, settled_s))


async def ride(convoy: Convoy, trials: dict[str, list[tuple[float, float]]]) -> tuple[int, int]:
    """Train 3 keeps its Wi-Fi, and 2, 4, 5 and 6 in turn stand between it and train 1."""
    far = [(2, 3), (4, 3), (5, 3), (6, 3)]

    async def leave(number: int, how: signal.Signals) -> None:
        convoy.processes[number].send_signal(how)
        await convoy.processes[number].wait()

    def arranged(wifi: list[int], *near: int) -> Change:
        return partial(convoy.arrange, wifi=wifi, pairs=far + [(1, number) for number in near])

    async with convoy.ride() as polls:

        async def measure(name: str, change: Change) -> None:
            trials.setdefault(name, []).append(await measure_change(polls, change))

        await arranged([1, 2, 3], 2)()
        await measure("Wi-Fi is cut; through one train", arranged([2, 3], 2))
        await measure("its Wi-Fi is cut too; through two", arranged([3], 2))
        await arranged([3], 2, 4)()
        await measure("the relay says Goodbye", partial(leave, 2, signal.SIGTERM))
        await arranged([3], 4, 5)()
        await measure("the relay is killed", partial(leave, 4, signal.SIGKILL))
        await measure("it leaves range as a new one enters", arranged([3], 6))
        return await polls.finish(2)


async def flood(convoy: Convoy, uplink_kbps: int) -> list[Row]:
    """Here the polled train is the relay, and train 2 floods the wayside through it."""
    shape = f"tc qdisc add dev wifi root tbf rate {uplink_kbps}kbit burst 3k latency 1s"
    convoy.trains[1].run(*shape.split())
    await trio.Path(convoy.file_of(2)).write_text(convoy.file_of(2).read_text() + _FORWARD)
    rows: list[Row] = []
    async with convoy.ride() as polls, trio.open_nursery() as tasks:
        await convoy.arrange(wifi=[1], pairs=[(1, 2)])
        await wait_until(lambda: polls.train.statistics().counters["relay_packets"])
        for flooded in (False, True):
            if flooded:
                command = convoy.trains[2].command(sys.executable, "-c", _FLOOD)
                await tasks.start(partial(trio.run_process, command, stdin=subprocess.DEVNULL))
                await wait_until(lambda: polls.other_bytes)
            since_s, before_bytes = trio.current_time(), polls.other_bytes
            await trio.sleep(FLOOD_S)
            trips_ms = round_trips_ms(polls, since_s)
            rows.append(
                {
                    "uplink_kbps": uplink_kbps,
                    "flood_carried_kbps": round((polls.other_bytes - before_bytes) / 125 / FLOOD_S),
                    "poll_median_ms": round(statistics.median(trips_ms), 1),
                    "poll_p99_ms": round(nearest_rank(trips_ms, 99), 1),
                    "poll_max_ms": round(trips_ms[-1], 1),
                }
            )
        lost, _ = await polls.finish(2)
        tasks.cancel_scope.cancel()
    return [{**row, "lost_in_run": lost} for row in rows]


def gap_row(name: str, trials: list[tuple[float, float]]) -> Row:
    gaps_ms = [gap_ms for gap_ms, _ in trials]
    targets_ms = [DETECTION_MS + 3 * trip_ms + SLACK_MS for _, trip_ms in trials]
    return {
        "change": name,
        "gap_median_ms": round(statistics.median(gaps_ms)),
        "gap_max_ms": round(max(gaps_ms)),
        "target_ms": round(statistics.median(targets_ms)),
        "met": f"{sum(g <= t for g, t in zip(gaps_ms, targets_ms, strict=True))} of {len(trials)}",
    }


@click.command(help=__doc__)
@click.option("--rides", type=click.IntRange(1, 100), default=5, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(rides: int, as_json: bool) -> None:
    if reason := why_unavailable():
        raise BadInput(reason)
    logging.disable(logging.WARNING)
    trials: dict[str, list[tuple[float, float]]] = {}
    faults, floods = [], []
    for _ in range(rides):
        with Namespaces() as namespaces, tempfile.TemporaryDirectory() as folder:
            faults.append(trio.run(ride, Convoy(namespaces, Path(folder), 6), trials))
    for uplink_kbps in (10_000, 1000):
        with Namespaces() as namespaces, tempfile.TemporaryDirectory() as folder:
            floods += trio.run(flood, Convoy(namespaces, Path(folder), 2), uplink_kbps)
    gaps = [gap_row(*each) for each in trials.items()]
    lost, doubled = map(sum, zip(*faults, strict=True))
    if as_json:
        figures = {"gaps": gaps, "lost": lost, "doubled": doubled, "floods": floods}
        click.echo(json.dumps({"version": VERSION, **figures}))
        return
    for rows in (gaps, floods):
        click.echo(text_table(list(rows[0]), (list(row.values()) for row in rows)) + "\n")
    click.echo(f"Polls lost in the rides: {lost}. Answered twice: {doubled}.")


if __name__ == "__main__":
    main()
