"""Shares a local run among processes. In one event loop, trials would wait for each other."""

import multiprocessing
import os
import signal
from collections.abc import Sequence
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import cast

import click

from overlay_lab.bench.switchover.plan import Plan, Trial
from overlay_lab.bench.switchover.results import Sample
from overlay_lab.bench.switchover.runner import OnTrial, run_on_loopback
from overlay_lab.support.measuring import run
from overlay_lab.support.process import starting_children


def run_in_workers(
    plan: Plan, trials: Sequence[Trial], bare_rtt_ms: float, on_trial: OnTrial
) -> None:
    """Each of `plan.parallel` processes has a wayside and trains of its own."""
    context = multiprocessing.get_context("spawn")
    # Dealt out case by case, so that the processes finish together.
    by_case = sorted(trials, key=lambda trial: (trial.case, trial.heartbeat_ms))
    workers, pipes, outstanding = [], [], len(trials)
    try:
        for index in range(min(plan.parallel, len(trials))):
            reader, writer = context.Pipe(duplex=False)
            share = by_case[index :: plan.parallel]
            worker = context.Process(target=_work, args=(plan, share, bare_rtt_ms, writer))
            with starting_children():
                worker.start()
                workers.append(worker)
            writer.close()
            pipes.append(reader)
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
    finally:
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join()


def _work(plan: Plan, trials: Sequence[Trial], bare_rtt_ms: float, pipe: Connection) -> None:
    # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    run(partial(run_on_loopback, plan, trials, bare_rtt_ms, partial(_send, pipe)))
    _send(pipe, None)


def _send(pipe: Connection, samples: list[Sample] | None) -> None:
    try:
        pipe.send(samples)
    except BrokenPipeError:  # the parent was killed
        os._exit(1)
