"""Shares a local run among processes. In one event loop, trials would wait for each other."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import cast

import click

from overlay_lab.bench.switchover.plan import Plan, Trial
from overlay_lab.bench.switchover.results import Sample
from overlay_lab.bench.switchover.runner import OnTrial, run_on_loopback
from overlay_lab.support.measuring import run
from overlay_lab.support.process import start_worker


def run_in_workers(
    plan: Plan, trials: Sequence[Trial], bare_rtt_ms: float, on_trial: OnTrial
) -> None:
    """Each of `plan.parallel` processes has a wayside and trains of its own."""
    # Dealt out case by case, so that the processes finish together.
    by_case = sorted(trials, key=lambda trial: (trial.case, trial.heartbeat_ms))
    pipes, outstanding = [], len(trials)
    with ExitStack() as workers:
        for index in range(min(plan.parallel, len(trials))):
            share = by_case[index :: plan.parallel]
            pipes.append(workers.enter_context(start_worker(_work, plan, share, bare_rtt_ms)))
        while outstanding:
            for pipe in cast(list[Connection], wait(pipes)):
                try:
                    samples: list[Sample] | None = pipe.recv()
                except EOFError:
                    raise click.ClickException("a process of the harness died.") from None
                if samples is None:
                    pipes.remove(pipe)
                else:
                    outstanding -= 1
                    on_trial(samples)


def _work(plan: Plan, trials: Sequence[Trial], bare_rtt_ms: float, pipe: Connection) -> None:
    run(partial(run_on_loopback, plan, trials, bare_rtt_ms, partial(_send, pipe)))
    _send(pipe, None)


def _send(pipe: Connection, samples: list[Sample] | None) -> None:
    try:
        pipe.send(samples)
    except ConnectionError:  # the parent was killed
        os._exit(1)
