"""Runs a Trio node in a thread of its own, and carries other threads' calls to it."""

import atexit
import os
import queue
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

import trio
from trio import ClosedResourceError

from overlay.config import Config
from overlay.runtime.node import Node, open_node

T = TypeVar("T")
# On Windows, Ctrl-C is noticed only between waits.
_WAIT_SLICE_S = 0.1


class _Answer(Generic[T]):
    """Takes no lock, so a signal handler may call the node while its own thread is waiting."""

    def __init__(self) -> None:
        self._slot: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

    def give(self, value: T) -> None:
        self._slot.put((value, None))

    def fail(self, error: BaseException) -> None:
        self._slot.put((None, error))

    def take(self) -> T:
        value: T
        while True:
            try:
                value, error = self._slot.get(timeout=_WAIT_SLICE_S)
            except queue.Empty:
                continue
            if error is not None:
                raise error
            return value


class NodeThread:
    def __init__(self, config: Config | str | os.PathLike[str]) -> None:
        self._token: trio.lowlevel.TrioToken | None = None
        self._calls: trio.Nursery | None = None
        self._stop = trio.Event()
        self._stop_wanted = False
        self._failure: BaseException | None = None
        opened: _Answer[Node] = _Answer()
        self._thread = threading.Thread(
            target=trio.run, args=(self._run, config, opened), name="overlay", daemon=True
        )
        self._thread.start()
        try:
            self.node = opened.take()
        except BaseException:
            self.close()
            raise
        atexit.register(self.close)

    async def _run(self, config: Config | str | os.PathLike[str], opened: _Answer[Node]) -> None:
        self._token = trio.lowlevel.current_trio_token()
        # The calls outlive the node, whose closing ends each of them with its usual error.
        async with trio.open_nursery() as calls:
            try:
                async with open_node(config) as node:
                    self._calls = calls
                    opened.give(node)
                    if not self._stop_wanted:
                        await self._stop.wait()
            except BaseException as error:
                if self._calls is None:
                    opened.fail(error)
                else:
                    self._failure = error
            self._calls = None

    def close(self) -> None:
        self._stop_wanted = True
        self._soon(self._stop.set)
        if threading.current_thread() is not self._thread:
            while self._thread.is_alive():
                self._thread.join(_WAIT_SLICE_S)
            atexit.unregister(self.close)
            failure, self._failure = self._failure, None
            if failure is not None:
                raise failure

    def call(self, function: Callable[..., T], *args: Any, **options: Any) -> T:
        async def run() -> T:
            return function(*args, **options)

        try:
            return self.wait(None, run)
        except ClosedResourceError:
            # A closed node no longer changes, and knows best what it can still answer.
            self._thread.join()
            return function(*args, **options)

    def wait(
        self,
        timeout: float | None,
        function: Callable[..., Awaitable[T]],
        *args: Any,
        **options: Any,
    ) -> T:
        if threading.current_thread() is self._thread:
            raise RuntimeError("the node's own thread, which runs log handlers, cannot wait for it")
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"timeout is {timeout}, but must be None, or seconds from 0 up")
        answer: _Answer[T] = _Answer()
        scope = trio.CancelScope()

        def start() -> None:
            if self._calls is None:
                answer.fail(self._closed())
            else:
                work = partial(function, *args, **options)
                self._calls.start_soon(_serve, work, timeout, scope, answer)

        try:
            if not self._soon(start):
                raise self._closed()
            return answer.take()
        except BaseException:
            # After Ctrl-C, a receive left behind would swallow the next message.
            self._soon(scope.cancel)
            raise

    def _soon(self, function: Callable[[], object]) -> bool:
        with suppress(trio.RunFinishedError):
            if self._token is not None:
                self._token.run_sync_soon(function)
                return True
        return False

    def _closed(self) -> ClosedResourceError:
        error = ClosedResourceError(f"the node {self.node.name} is closed")
        error.__cause__ = self._failure
        return error


async def _serve(
    work: Callable[[], Awaitable[T]],
    timeout_s: float | None,
    scope: trio.CancelScope,
    answer: _Answer[T],
) -> None:
    # A task and not a deadline: even with a timeout of 0, what needs no wait gets done.
    async def expire(after_s: float) -> None:
        await trio.sleep(after_s)
        scope.cancel()

    async with trio.open_nursery() as timer:
        if timeout_s is not None:
            timer.start_soon(expire, timeout_s)
        try:
            with scope:
                answer.give(await work())
        except Exception as error:
            answer.fail(error)
        if scope.cancelled_caught:
            answer.fail(TimeoutError(f"timed out after {timeout_s} s"))
        timer.cancel_scope.cancel()
