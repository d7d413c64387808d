"""A node for code that does not use Trio. It runs in a thread of its own; any thread may use it."""

import os
import time
from collections.abc import AsyncIterator
from typing import Any, Self

from msgspec.structs import replace
from trio import ClosedResourceError, WouldBlock

from overlay.config import Config
from overlay.core.events import Event, Message, Statistics
from overlay.runtime.node import Bytes
from overlay.runtime.node_thread import NodeThread

__all__ = ["ClosedResourceError", "Events", "Node", "WouldBlock", "open_node"]


class Events:
    """What `Node.events` returns. A loop over it ends when the node closes."""

    def __init__(self, thread: NodeThread, stream: AsyncIterator[Event]) -> None:
        self._thread = thread
        self._stream = stream

    def receive(self, timeout: float | None = None) -> Event:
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


class Node:
    """As `overlay.Node`. What waits takes a `timeout` in seconds, and raises TimeoutError."""

    def __init__(self, thread: NodeThread) -> None:
        self._thread, self._node = thread, thread.node
        self._call, self._wait = thread.call, thread.wait
        self.config, self.name, self.role = self._node.config, self._node.name, self._node.role

    def __repr__(self) -> str:
        return f"<overlay.blocking.Node {self.name}>"

    def peers(self) -> list[str]:
        return self._call(self._node.peers)

    def wait_for_peer(self, peer: str, timeout: float | None = None) -> None:
        self._wait(timeout, self._node.wait_for_peer, peer)

    def send(
        self, peer: str, payload: Bytes, *, timeout: float | None = None, **options: Any
    ) -> bool:
        return self._wait(timeout, self._node.send, peer, payload, **options)

    def send_nowait(self, peer: str, payload: Bytes, **options: Any) -> bool:
        return self._call(self._node.send_nowait, peer, payload, **options)

    def broadcast(self, payload: Bytes, **options: Any) -> int:
        return self._wait(None, self._node.broadcast, payload, **options)

    def multicast(self, group: str, payload: Bytes, **options: Any) -> int:
        return self._wait(None, self._node.multicast, group, payload, **options)

    def join_group(self, group: str) -> None:
        self._call(self._node.join_group, group)

    def leave_group(self, group: str) -> None:
        self._call(self._node.leave_group, group)

    def receive(self, timeout: float | None = None) -> Message:
        # Messages wait in the node until they are asked for, so that stale ones are dropped there.
        async def read() -> tuple[Message, float]:
            return await self._node.receive(), time.monotonic()

        return _aged(*self._wait(timeout, read))

    def receive_nowait(self) -> Message:
        return _aged(*self._call(lambda: (self._node.receive_nowait(), time.monotonic())))

    def events(self) -> Events:
        return Events(self._thread, self._call(self._node.events))

    def statistics(self) -> Statistics:
        return self._call(self._node.statistics)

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

    def close(self) -> None:
        """Wait briefly for acknowledgements, say Goodbye, and end every call that is waiting."""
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


def _aged(message: Message, read_s: float) -> Message:
    """Add the time that the message took to pass between threads."""
    return replace(message, age=message.age + time.monotonic() - read_s)


def open_node(config: Config | str | os.PathLike[str]) -> Node:
    """Start a node, which runs until `close` or the end of a `with` block. Raises ConfigError."""
    return Node(NodeThread(config))
