"""Independent runs, shared among processes."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def starting_children() -> Iterator[None]:
    """Ctrl-C is the parent's to handle. A process started in here never hears it, even while it
    is still importing, which would give a traceback.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    resource_tracker.ensure_running()  # its start would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def run_all(work: Callable[[T], R], jobs: Iterable[T], processes: int) -> Iterator[R]:
    """The results, in the order of the jobs."""
    if processes == 1:
        yield from map(work, jobs)
        return
    context, ignore = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    with ExitStack() as stack:
        with starting_children():
            pool = stack.enter_context(context.Pool(processes, signal.signal, ignore))
        yield from pool.imap(work, jobs)
