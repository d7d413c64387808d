"""The new process's side of a take-over."""

import os
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import msgspec
import trio

from overlay.config import Config
from overlay.config.errors import fail
from overlay.observe.control import messages
from overlay.observe.control.client import waiting_standbys
from overlay.runtime.takeover import channel, lock
from overlay.runtime.takeover.channel import Broken, Channel
from overlay.util.handover import Handover

# How long the old process may take over each of its two answers.
ANSWER_S_MAX = 5.0
# A process that has just started or taken over may have no control socket yet, and the one before
# it may still have its own.
_SEARCH_S_MAX = 3.0
_SEARCH_INTERVAL_S = 0.02


class Predecessor:
    """The process that we take over from. The methods raise ConfigError, which says why not."""

    def __init__(self, config: Config, held: lock.Lock) -> None:
        self._source, self._file = config.source, Path(config.source).absolute()
        self._lock = held
        self._channel: Channel | None = None
        self.pid = 0

    async def ask(self) -> dict[str, Handover]:
        """Fetch its offer. It stands still from now until `commit` or `close`."""
        self._channel = line = await _finish_in_thread(self._connect)
        self.pid = line.pid
        if line.uid != os.geteuid():
            self._fail(f"runs as user {line.uid}, and only that user can take over from it")
        request = messages.Request(messages.VERSION, messages.TAKE_OVER)
        try:
            line.socket.sendall(msgspec.json.encode(request) + b"\n")
            with trio.move_on_after(ANSWER_S_MAX):
                await trio.lowlevel.wait_readable(line.socket)
                line.allow(ANSWER_S_MAX)
            return await _finish_in_thread(lambda: self._receive_offer(line))
        except (Broken, OSError) as error:
            self._fail_for(error)

    async def commit(self) -> None:
        """Say that we are ready, and return once it has stopped for good."""
        line = self._channel
        assert line is not None
        try:
            line.send_mark(channel.READY)
            # If we were cancelled now, there might be no process left to say Goodbye.
            with trio.move_on_after(ANSWER_S_MAX, shield=True) as waiting:
                await trio.lowlevel.wait_readable(line.socket)
            passed = _receive_commit(line, late=waiting.cancelled_caught)
        except (Broken, OSError) as error:
            self._fail_for(error)
        if passed:
            self._lock.inherit(passed[0])
        line.close()

    def close(self) -> None:
        if self._channel:
            self._channel.close()

    def _connect(self) -> Channel:
        give_up_s = time.monotonic() + _SEARCH_S_MAX
        while True:
            nodes, holder = lock.serving(self._file), self._lock.holder()
            if holder and holder not in nodes and holder in waiting_standbys(self._file):
                holder = None  # it waits for a node with no lock
            if holder in nodes or (len(nodes) == 1 and not holder):
                self.pid = holder or next(iter(nodes))
                try:
                    return Channel(lock.connect(os.fspath(nodes[self.pid])))
                except BlockingIOError:
                    self._fail_for(TimeoutError())
                except OSError:  # it has just stopped
                    pass
            if not (nodes or holder) or time.monotonic() > give_up_s:
                fail(self._source, _why_not_found(list(nodes), holder))
            time.sleep(_SEARCH_INTERVAL_S)

    def _receive_offer(self, line: Channel) -> dict[str, Handover]:
        head = line.receive_head()
        if head.refused and f"no command {messages.TAKE_OVER!r}" in head.refused:
            self._fail("is of release 0.1.0, which cannot hand over. Restart it this once")
        if head.refused:
            self._fail(f"refused: {head.refused.rstrip('.')}")
        if head.version != channel.VERSION:
            self._fail(
                f"hands over in version {head.version}, but this release reads version "
                f"{channel.VERSION}. Use a later release, or restart the node"
            )
        return line.receive_offer(head)

    def _fail_for(self, error: Exception) -> NoReturn:
        if isinstance(error, TimeoutError):
            self._fail("does not answer: it is paused, or its program blocks it")
        self._fail(
            f"{error if isinstance(error, Broken) else 'broke off'}. If it still runs, its log "
            "says why: this process may have been too slow, or another may have come first"
        )

    def _fail(self, problem: str) -> NoReturn:
        fail(self._source, f"the running node, process {self.pid}, {problem}.")


def _receive_commit(line: Channel, *, late: bool) -> list[socket.socket]:
    # After this, a commit has either arrived, or its sending fails and the old process goes on.
    line.socket.shutdown(socket.SHUT_RD)
    try:
        return line.receive_mark(channel.COMMIT)
    except Broken:
        if late:
            raise TimeoutError from None
        raise


def _why_not_found(nodes: list[int], holder: int | None) -> str:
    if holder:
        return (
            f"process {holder} serves this file, but its control socket cannot be found. "
            "Run this as the node's user, and with its OVERLAY_CONTROL_DIR if it has one."
        )
    if nodes:
        pids = ", ".join(map(str, sorted(nodes)))
        return f"{len(nodes)} nodes run from this file (processes {pids}). Stop all but one."
    return (
        "no node is running from this file, so there is nothing to take over. Start it without "
        "--take-over. If it runs as another user, run this as that user."
    )


async def _finish_in_thread[T](function: Callable[[], T]) -> T:
    """Unlike `in_thread` it outlasts a cancellation, so that no thread is left with our sockets."""
    return await trio.to_thread.run_sync(function, limiter=trio.CapacityLimiter(1))
