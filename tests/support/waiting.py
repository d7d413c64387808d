"""Waiting on real sockets, for so long that a loaded machine fails no test."""

import trio

PATIENCE_S = 60


async def until(condition):
    with trio.fail_after(PATIENCE_S):
        while not condition():  # noqa: ASYNC110 (the conditions have no event)
            await trio.sleep(0.005)
