"""Keeps the application's log handlers off the event loop while a node runs on real sockets.

Each handler that may block gets a backlog and a thread. At other times, as in the simulator, it is
called in the usual way.
"""

import atexit
import io
import logging
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from contextvars import Context, copy_context

import trio

from overlay.observe import backlog
from overlay.observe.backlog import Backlog
from overlay.observe.stderr import EXIT_WAIT_S, QueuedOutput

RECORDS_MAX = 10_000
CLOSE_WAIT_S = 1.0

_backlogs: dict[logging.Handler, Backlog[tuple[Context, logging.LogRecord]]] = {}


def gap_record(lines: int) -> logging.LogRecord:
    fields = {"event": "log_lines_dropped", "count": lines}
    message = f"event=log_lines_dropped count={lines}"
    record = logging.LogRecord("overlay", logging.WARNING, __file__, 0, message, None, None)
    record.overlay_fields = fields
    return record


def divert(logger: logging.Logger) -> None:
    """Apply this module's rule to the records of `logger`."""

    def take(record: logging.LogRecord) -> bool:
        if not backlog.running and not _busy():
            return True
        # Returning False ends the usual course, so the filters that come later are applied here.
        later = logging.Filterer()
        later.filters = logger.filters[logger.filters.index(take) + 1 :]
        if passed := later.filter(record):
            record = passed if isinstance(passed, logging.LogRecord) else record
            for handler in _handlers_of(logger):
                if record.levelno >= handler.level:
                    _hand_over(handler, record)
        return False

    logger.addFilter(take)


@asynccontextmanager
async def log_without_blocking(
    counters: Counter[str], *, wait: bool = False
) -> AsyncIterator[None]:
    """Run a node's block. Dropped lines are counted in `counters`.

    With `wait`, a handler that keeps up has had every line when the block ends.
    """
    backlog.running.append(counters)
    try:
        yield
    finally:
        backlog.running[:] = [each for each in backlog.running if each is not counters]
        if wait and _busy():
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(_drain, CLOSE_WAIT_S, limiter=trio.CapacityLimiter(1))


def _handlers_of(logger: logging.Logger | None) -> Iterator[logging.Handler]:
    while logger:
        yield from logger.handlers
        logger = logger.parent if logger.propagate else None


def _never_blocks(handler: logging.Handler) -> bool:
    """This is true of pytest's `caplog`, which therefore has each record at once."""
    if not isinstance(handler, logging.StreamHandler):
        return isinstance(handler, logging.NullHandler)
    stream = handler.stream
    return isinstance(getattr(stream, "buffer", stream), io.StringIO | io.BytesIO | QueuedOutput)


def _hand_over(handler: logging.Handler, record: logging.LogRecord) -> None:
    if _never_blocks(handler):
        handler.handle(record)
        return
    if handler not in _backlogs:
        _backlogs[handler] = Backlog(
            lambda batch: [context.run(handler.handle, each) for context, each in batch],
            lambda lines: handler.handle(gap_record(lines)),
            size_max=RECORDS_MAX,
        )
    # The handler's filters may read context variables, such as the id of a trace.
    _backlogs[handler].put((copy_context(), record))


def _busy() -> bool:
    return any(each.busy for each in tuple(_backlogs.values()))


def _drain(wait_s: float) -> list[logging.Handler]:
    """Wait for the backlogs, and return the handlers that are still behind."""
    deadline_s = time.monotonic() + wait_s
    return [handler for handler, each in tuple(_backlogs.items()) if not each.drain(deadline_s)]


@atexit.register
def _finish() -> None:
    """Python flushes every handler and both standard streams as it exits. Spare it stuck ones."""
    for handler in _drain(EXIT_WAIT_S):
        vars(handler).update(dict.fromkeys(("acquire", "release", "flush", "close"), lambda: None))
        for name in ("stdout", "stderr", "__stdout__", "__stderr__"):
            if getattr(sys, name) is getattr(handler, "stream", None):
                setattr(sys, name, io.StringIO())
