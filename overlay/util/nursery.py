"""Errors out of nurseries, for callers who know nothing of the tasks inside."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio


@asynccontextmanager
async def open_plain_nursery() -> AsyncIterator[trio.Nursery]:
    """A lone error comes out as it was raised, so that the caller's `except` catches it."""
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
        lone.__context__ = context  # or it would seem to come of the block's cancellation


def first_cause(error: BaseException) -> BaseException:
    """The first error in a group, however deeply nested."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
