"""Prepares this machine for a large fleet: enough open files, and a core for each side."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from overlay_common.cli import BadInput
from overlay_plan.commands import output

SPARE_FILES = 64


def require_linux() -> None:
    if not sys.platform.startswith("linux"):
        raise BadInput("this benchmark pins processes to cores and reads /proc, so it needs Linux.")


def allow_sockets(trains: int) -> None:
    import resource  # not on Windows

    needed = 2 * trains + SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < needed:
        raise BadInput(
            f"{trains} trains need {needed} open files, but the limit is {hard}. "
            "Raise it with `ulimit -Hn`, or give fewer --trains."
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, needed), hard))


@contextmanager
def on_first_core() -> Iterator[int]:
    """Gives the core that is left for the wayside."""
    cores = os.sched_getaffinity(0)
    if len(cores) == 1:
        output.note("Warning: there is one core, so the wayside shares it with the trains.")
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield max(cores)
    finally:
        os.sched_setaffinity(0, cores)
