"""`overlay-lab simulate`."""

import shlex
import sys
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import click

from overlay_common.cli import json_option
from overlay_lab.studies.simulate.run import Result, run_seed
from overlay_lab.support.options import parallel_option, read_trace, trace_options
from overlay_lab.support.process import cores, run_all
from overlay_plan.commands import output

VERSION = 1
SECONDS = 120.0


@click.command()
@click.option("--seed", type=int, default=0, show_default=True, help="The first run's seed.")
@click.option(
    "--runs",
    type=click.IntRange(1, 1_000_000),
    default=1,
    show_default=True,
    help="Each further run takes the next seed.",
)
@click.option(
    "--seconds",
    type=output.Number(1, 86_400),
    default=SECONDS,
    show_default=True,
    help="Simulated time with faults in each run. A calm spell follows.",
)
@trace_options
@parallel_option
@json_option
def simulate(
    seed: int,
    runs: int,
    seconds: float,
    trace: Path | None,
    trace_column: str | None,
    parallel: int | None,
    as_json: bool,
) -> None:
    """Run random fleets under random faults, and check every promise.

    With --trace, the recording is one of the faults. The exit status is 1 if a promise fails.
    """
    work = partial(run_seed, seconds=seconds, trace=read_trace(trace, trace_column))
    options = [] if seconds == SECONDS else ["--seconds", str(seconds)]
    options += ["--trace", str(trace)] if trace else []
    options += ["--trace-column", trace_column] if trace_column else []
    started_s = time.monotonic()
    results: list[Result] = []
    with output.steps("Simulating", runs) as advance:
        for result in run_all(work, range(seed, seed + runs), min(parallel or cores(), runs)):
            results.append(result)
            advance()
    totals: Counter[str] = Counter()
    for result in results:
        totals.update(result.counts)
    hours = sum(result.train_seconds for result in results) / 3600
    failures = [
        {"seed": result.seed, **asdict(result.failure), "replay": _replay(result.seed, options)}
        for result in results
        if result.failure
    ]
    if as_json:  # no wall-clock time in here, or a seed's output would vary
        summary = {"seed": seed, "runs": runs, "seconds": seconds, "train_hours": round(hours, 3)}
        rows = [{**asdict(result), "failure": bool(result.failure)} for result in results]
        counts = dict(sorted(totals.items()))
        output.print_json(
            VERSION, {**summary, "counts": counts, "failures": failures, "results": rows}
        )
    else:
        for failure in failures:
            output.show("\n".join(failure["timeline"] if failure is failures[0] else ()))
            output.show("Seed {seed} fails `{property}` at {at_s} s: {detail}".format(**failure))
            output.show(f"Replay it: {failure['replay']}\n")
        counted = [(name.replace("_", " "), f"{n:,}") for name, n in sorted(totals.items())]
        output.print_table(["what", "count"], counted)
        output.show(
            f"\n{len(failures)} of {runs} runs failed: {hours:,.2f} train-hours "
            f"in {time.monotonic() - started_s:.1f} s."
        )
    sys.exit(1 if failures else 0)


def _replay(seed: int, options: Sequence[str]) -> str:
    return shlex.join(["overlay-lab", "simulate", "--seed", str(seed), *options])
