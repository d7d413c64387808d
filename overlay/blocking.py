"""A node for code that does not use Trio. It runs in a thread of its own; any thread may use it."""

import atexit
import os
import queue
import threading
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractContextManager, asynccontextmanager, suppress
from functools import partial
from typing import Any, Self

import trio
from msgspec.structs import replace
from trio import ClosedResourceError, WouldBlock

import overlay
from overlay.config import Config
from overlay.core.events import Event, Message, Outcome, Statistics
from overlay.core.units import SECOND
from overlay.runtime.clock import host_clock
from overlay.runtime.node import Bytes
from overlay.runtime.subscription import Subscription as TrioSubscription
from overlay.util.handover import Check

__all__ = ["ClosedResourceError", "Events", "Node", "Subscription", "WouldBlock", "open_node"]

# On Windows, Ctrl-C is noticed only between waits.
_WAIT_SLICE_S = 0.1

_now_us = host_clock()


class _Future[T]:
    """The result of one call, passed from the node's thread to the caller's.

    Unlike `concurrent.futures.Future` it takes no lock, so a signal handler may call the node while
    the thread that it interrupted is waiting for another result.
    """

    def __init__(self) -> None:
        self._slot: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

    def set_result(self, value: T) -> None:
        self._slot.put((value, None))

    def set_exception(self, error: BaseException) -> None:
        self._slot.put((None, error))

    def result(self) -> T:
        value: T
        while True:
            try:
                value, error = self._slot.get(timeout=_WAIT_SLICE_S)
            except queue.Empty:
                continue
            if error is not None:
                try:
                    raise error
                finally:
                    # The traceback holds this frame. A cycle would keep the caller's objects alive,
                    # and a subscription that it has dropped would go on holding messages.
                    del error
            return value


class _NodeThread:
    """Runs a Trio node in a thread of its own, and carries other threads' calls to it."""

    def __init__(self, config: Config | str | os.PathLike[str], options: dict[str, Any]) -> None:
        self._options = options
        # A standby may wait for ever to open, so `close` cancels that.
        self._opening = trio.CancelScope()
        self._token: trio.lowlevel.TrioToken | None = None
        self._calls: trio.Nursery | None = None
        self._stop = trio.Event()
        self._stop_wanted = False
        self._failure: BaseException | None = None
        opened: _Future[overlay.Node] = _Future()
        self._thread = threading.Thread(
            target=trio.run, args=(self._run, config, opened), name="overlay", daemon=True
        )
        self._thread.start()
        try:
            self.node = opened.result()
        except BaseException:
            self.close()
            raise
        atexit.register(self.close)

    async def _run(
        self, config: Config | str | os.PathLike[str], opened: _Future[overlay.Node]
    ) -> None:
        self._token = trio.lowlevel.current_trio_token()
        # The nursery of calls is outside the node's block. When the node closes, each waiting call
        # therefore ends with the node's own error, and is not cancelled.
        async with trio.open_nursery() as calls:
            try:
                with self._opening:
                    if self._stop_wanted:
                        return
                    async with overlay.open_node(config, **self._options) as node:
                        self._calls = calls
                        opened.set_result(node)
                        if not self._stop_wanted:
                            await self._stop.wait()
            except BaseException as error:
                if self._calls is None:
                    opened.set_exception(error)
                else:
                    self._failure = error
            self._calls = None

    def close(self) -> None:
        """Stop the node and wait for its thread. Raises the error that ended the node, if any."""
        self._stop_wanted = True
        self._schedule(self._end)
        if threading.current_thread() is not self._thread:
            while self._thread.is_alive():
                self._thread.join(_WAIT_SLICE_S)
            atexit.unregister(self.close)
            failure, self._failure = self._failure, None
            if failure is not None:
                raise failure

    def _end(self) -> None:
        self._stop.set()
        if self._calls is None:
            self._opening.cancel()

    def call[T](self, function: Callable[..., T], *args: Any, **options: Any) -> T:
        """Run a synchronous function in the node's thread, and return its result."""

        async def run() -> T:
            return function(*args, **options)

        try:
            return self.wait(None, run)
        except ClosedResourceError:
            # A closed node no longer changes, so this thread may call it directly. Some methods,
            # such as `statistics`, still work then, and the others raise their own errors.
            self._thread.join()
            return function(*args, **options)

    def wait[T](
        self,
        timeout: float | None,
        function: Callable[..., Awaitable[T]],
        *args: Any,
        **options: Any,
    ) -> T:
        """Run an async function in the node's thread, and block until it returns or times out."""
        if threading.current_thread() is self._thread:
            raise RuntimeError("the node's own thread cannot wait for it")
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"timeout is {timeout}, but must be None, or seconds from 0 up")
        future: _Future[T] = _Future()
        scope = trio.CancelScope()

        def start() -> None:
            if self._calls is None:
                future.set_exception(self._closed())
            else:
                work = partial(function, *args, **options)
                self._calls.start_soon(_run_call, work, timeout, scope, future)

        try:
            if not self._schedule(start):
                raise self._closed()
            return future.result()
        except BaseException:
            # Cancel the call. After Ctrl-C, an abandoned `receive` would consume the next message.
            self._schedule(scope.cancel)
            raise

    def _schedule(self, function: Callable[[], object]) -> bool:
        """Schedule `function` in the node's thread. Returns False if Trio is not running there."""
        with suppress(trio.RunFinishedError):
            if self._token is not None:
                self._token.run_sync_soon(function)
                return True
        return False

    def _closed(self) -> ClosedResourceError:
        error = ClosedResourceError(f"the node {self.node.name} is closed")
        error.__cause__ = self._failure
        return error


async def _run_call[T](
    work: Callable[[], Awaitable[T]],
    timeout_s: float | None,
    scope: trio.CancelScope,
    future: _Future[T],
) -> None:
    # The timeout is a task, because a deadline of 0 would cancel the call before it starts. This
    # way a call that needs no wait succeeds even with a timeout of 0.
    async def expire(after_s: float) -> None:
        await trio.sleep(after_s)
        scope.cancel()

    async with trio.open_nursery() as timer:
        if timeout_s is not None:
            timer.start_soon(expire, timeout_s)
        try:
            with scope:
                future.set_result(await work())
        except Exception as error:
            future.set_exception(error)
        if scope.cancelled_caught:
            future.set_exception(TimeoutError(f"timed out after {timeout_s} s"))
        timer.cancel_scope.cancel()


class Events:
    """What `Node.events` returns. A loop over it ends when the node closes."""

    def __init__(self, thread: _NodeThread, stream: AsyncIterator[Event]) -> None:
        self._thread = thread
        self._stream = stream

    def receive(self, timeout: float | None = None) -> Event:
        """Wait for the next event. Raises TimeoutError after `timeout` seconds."""
        try:
            return self._thread.wait(timeout, self._stream.__anext__)
        except StopAsyncIteration:
            raise ClosedResourceError("the node is closed") from None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        try:
            return self.receive()
        except ClosedResourceError:
            raise StopIteration from None


class Subscription:
    """What `Node.subscribe` returns. A loop over it ends when it or the node is closed."""

    def __init__(self, thread: _NodeThread, subscription: TrioSubscription) -> None:
        self._thread = thread
        self._subscription = subscription
        # The node's thread may hold the inner one a moment longer than the caller holds this one.
        weakref.finalize(self, subscription.drop)

    def receive(self, timeout: float | None = None) -> Message:
        """Wait for the service's next message. Raises TimeoutError after `timeout` seconds."""
        return _take(self._thread, timeout, self._subscription.receive)

    def close(self) -> None:
        """End the subscription."""
        self._thread.call(self._subscription.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        try:
            return self.receive()
        except ClosedResourceError:
            raise StopIteration from None


class Node:
    """The blocking form of `overlay.Node`.

    `wait_for_peer`, `send`, `send_confirmed` and `receive` take a `timeout` in seconds, and raise
    TimeoutError when it runs out. With 0 they do only what needs no wait, so they store no message.

    Ctrl-C interrupts any wait and leaves the node usable. A message that arrives in that very
    instant can be lost, and counts as read.
    """

    def __init__(self, thread: _NodeThread) -> None:
        self._thread, self._node = thread, thread.node
        self._call, self._wait = thread.call, thread.wait
        #: The configuration in force.
        self.config = self._node.config
        #: The name in this node's certificate.
        self.name = self._node.name
        #: The role in its certificate: `train`, `wayside` or `relay`.
        self.role = self._node.role

    def __repr__(self) -> str:
        return f"<overlay.blocking.Node {self.name}>"

    def peers(self) -> list[str]:
        return self._call(self._node.peers)

    def prefixes(self, peer: str) -> overlay.Prefixes | None:
        return self._call(self._node.prefixes, peer)

    def wait_for_peer(self, peer: str, timeout: float | None = None) -> None:
        self._wait(timeout, self._node.wait_for_peer, peer)

    def send(
        self, peer: str, payload: Bytes, *, timeout: float | None = None, **options: Any
    ) -> bool:
        return self._wait(timeout, self._node.send, peer, payload, **options)

    def send_nowait(self, peer: str, payload: Bytes, **options: Any) -> bool:
        return self._call(self._node.send_nowait, peer, payload, **options)

    def send_confirmed(
        self, peer: str, payload: Bytes, *, timeout: float | None = None, **options: Any
    ) -> Outcome:
        """After a TimeoutError the message may still be read."""
        return self._wait(timeout, self._node.send_confirmed, peer, payload, **options)

    def request(
        self, peer: str, payload: Bytes, *, timeout: float | None = None, **options: Any
    ) -> Message:
        """As in Trio, the end of the `timeout` raises RequestFailed, and not TimeoutError."""
        ask = partial(self._node.request, peer, payload, timeout=timeout, **options)
        return _take(self._thread, None, ask)

    def reply(self, message: Message, payload: Bytes, **options: Any) -> bool:
        return self._call(self._node.reply, message, payload, **options)

    def broadcast(self, payload: Bytes, **options: Any) -> int:
        return self._wait(None, self._node.broadcast, payload, **options)

    def multicast(self, group: str, payload: Bytes, **options: Any) -> int:
        return self._wait(None, self._node.multicast, group, payload, **options)

    def join_group(self, group: str) -> None:
        self._call(self._node.join_group, group)

    def leave_group(self, group: str) -> None:
        self._call(self._node.leave_group, group)

    def receive(self, timeout: float | None = None) -> Message:
        return _take(self._thread, timeout, self._node.receive)

    def receive_nowait(self) -> Message:
        return _with_current_age(*self._call(lambda: (self._node.receive_nowait(), _now_us())))

    def subscribe(self, service: str) -> Subscription:
        return Subscription(self._thread, self._call(self._node.subscribe, service))

    def events(self) -> Events:
        return Events(self._thread, self._call(self._node.events))

    def statistics(self) -> Statistics:
        return self._call(self._node.statistics)

    def attach(self, peer: str) -> None:
        self._call(self._node.attach, peer)

    def release(self, peer: str) -> None:
        self._call(self._node.release, peer)

    def join_path(self, name: str) -> None:
        self._call(self._node.join_path, name)

    def leave_path(self, name: str) -> None:
        self._call(self._node.leave_path, name)

    def report_signal(
        self, name: str, *, snr_db: float | None = None, rss_dbm: float | None = None
    ) -> None:
        self._call(lambda: self._node.report_signal(name, snr_db=snr_db, rss_dbm=rss_dbm))

    def reload(self) -> None:
        self._wait(None, self._node.reload)
        self.config = self._node.config

    def on_reload(self, step: Callable[[Config], AbstractContextManager[object]]) -> None:
        """`step` is a plain context manager here. It runs in the node's thread, so be brief."""

        @asynccontextmanager
        async def in_node(config: Config) -> AsyncIterator[None]:
            with step(config):
                yield

        self._call(self._node.on_reload, in_node)

    def count(self, name: str, amount: int = 1) -> None:
        self._call(self._node.count, name, amount)

    def on_take_over(self, name: str, save: Callable[[], overlay.Handover]) -> None:
        """`save` is called in the node's thread, and must not call the node."""
        self._call(self._node.on_take_over, name, save)

    def inherited(self, name: str) -> overlay.Handover | None:
        return self._call(self._node.inherited, name)

    def close(self) -> None:
        """Wait briefly for acknowledgements, say Goodbye, and end every call that is waiting.

        Any thread or signal handler may call this, and more than once. The program's exit calls it
        too.
        """
        self._thread.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        try:
            return self.receive()
        except ClosedResourceError:
            raise StopIteration from None


def _take(
    thread: _NodeThread, timeout: float | None, receive: Callable[[], Awaitable[Message]]
) -> Message:
    """Wait for one message.

    Nothing reads ahead. Messages stay in the node, which drops those that grow stale, and which
    tells a sender that its message was read only when a caller has asked for it.
    """

    async def read() -> tuple[Message, int]:
        return await receive(), _now_us()

    return _with_current_age(*thread.wait(timeout, read))


def _with_current_age(message: Message, read_us: int) -> Message:
    """Add the time that the message took to pass between threads to its age."""
    return replace(message, age=message.age + (_now_us() - read_us) / SECOND)


def open_node(
    config: Config | str | os.PathLike[str],
    *,
    take_over: bool = False,
    standby: bool = False,
    check: Check | None = None,
) -> Node:
    """Start a node, which runs until `close` or the end of a `with` block. Raises ConfigError.

    The options are those of `overlay.open_node`. A node that is taken over closes, and `close` then
    raises TakenOver.
    """
    return Node(_NodeThread(config, {"take_over": take_over, "standby": standby, "check": check}))
