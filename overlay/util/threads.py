"""Runs blocking work, such as reading a file, off the event loop."""

from collections.abc import Callable

import trio


async def in_thread[*A, T](function: Callable[[*A], T], *arguments: *A) -> T:
    """Call `function` in a thread, which is left behind if the caller is cancelled.

    The call has a limiter of its own, so it never waits for the application's threads.
    """
    return await trio.to_thread.run_sync(
        function, *arguments, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1)
    )
