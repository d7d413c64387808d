"""Unwraps the exception groups of nurseries, for callers who do not know of the tasks inside."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio


@asynccontextmanager
async def open_plain_nursery() -> AsyncIterator[trio.Nursery]:
    """Open a nursery that raises a single error as itself, so that a plain `except` catches it."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
        return
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        lone = group.exceptions[0]
    context = lone.__context__
    try:
        raise lone
    finally:
        # Raising it here replaced its context. Restore that, or the traceback would suggest that
        # the block's cancellation caused the error.
        lone.__context__ = context


def first_cause(error: BaseException) -> BaseException:
    """The first error in a group, however deeply nested."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
