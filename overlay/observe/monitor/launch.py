"""Runs a node's web server in a process of its own.

A thread would share the GIL, the garbage collector and the file descriptors with the polls. This
way no client, however slow or numerous, ever meets the node.
"""

import os
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path

import trio

from overlay.config import Config
from overlay.config.errors import fail
from overlay.core.engine import Engine
from overlay.core.events import Event
from overlay.observe.log import log_info, log_warning
from overlay.observe.monitor.feed import Feed
from overlay.util.address import Address, explain_bind_error
from overlay_common.extras import install_command

LIBRARIES = ("hypercorn", "prometheus_client", "starlette")
BACKLOG = 1024
NICENESS = 10
RESTART_S_MIN, RESTART_S_MAX = 1.0, 60.0


def missing_libraries() -> list[str]:
    return [name for name in LIBRARIES if find_spec(name) is None]


def refuse_without_extra(source: str) -> None:
    if missing := missing_libraries():
        fail(
            source,
            f"[monitor] needs the extra 'monitor' (missing: {', '.join(missing)}). "
            f"Run: {install_command('monitor')}",
        )


async def listen(config: Config) -> AbstractContextManager[socket.socket | None]:
    """The node holds the port, so a fault is a ConfigError and early clients simply wait."""
    if config.monitor is None:
        return nullcontext()
    source, address = config.source, config.monitor.address
    refuse_without_extra(source)
    if not sys.executable or getattr(sys, "frozen", False):
        fail(source, "[monitor] needs a Python interpreter to start, and this program has none.")
    try:
        found = await trio.socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, *_, sockaddr = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return open_port(address, family, sockaddr)
    except OSError as error:
        fail(source, f"address in [monitor]: {explain_bind_error(address, error)}")


def open_port(address: Address, family: int, sockaddr: tuple[object, ...]) -> socket.socket:
    both = family == socket.AF_INET6 and address.is_wildcard
    return socket.create_server(sockaddr, family=family, backlog=BACKLOG, dualstack_ipv6=both)


class Monitor:
    def __init__(self, listener: socket.socket, engine: Engine, now: Callable[[], int]) -> None:
        self._listener, self._engine = listener, engine
        self._name = engine.identity.member.name
        self._feed = Feed(engine, now)

    def note_events(self, events: list[Event]) -> None:
        for event in events:
            self._feed.note(event)

    async def run(self) -> None:
        """Run until cancelled. If the server fails it is started again, and the node goes on."""
        log_info(self._name, "monitor", url=f"http://{Address(*self._listener.getsockname()[:2])}/")
        pause_s = RESTART_S_MIN
        while True:
            started_s = trio.current_time()
            try:
                cause = f"exit status {await self._run_process()}"
            except OSError as error:
                cause = str(error)
            if trio.current_time() - started_s > RESTART_S_MAX:
                pause_s = RESTART_S_MIN
            # Wait before logging, since the signal that ended it may be ending the node too.
            await trio.sleep(pause_s)
            self._engine.counters["monitor_restarts"] += 1
            log_warning(self._name, "monitor_restarted", cause=cause)
            pause_s = min(2 * pause_s, RESTART_S_MAX)

    async def _run_process(self) -> int | None:
        ours, theirs = socket.socketpair()
        with theirs, trio.socket.from_stdlib_socket(ours) as line:
            descriptors = self._listener.fileno(), theirs.fileno()
            process = await trio.lowlevel.open_process(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "overlay.observe.monitor.process",
                    *map(str, descriptors),
                ],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                # Ctrl-C does not reach another process group. A new session would do that too,
                # but Linux would then disregard the process's niceness.
                process_group=0,
            )
            try:
                theirs.close()
                _give_way(process.pid)
                await self._feed.answer(trio.SocketStream(line))
            finally:
                process.kill()
                with trio.CancelScope(shield=True):
                    await process.wait()
        return process.returncode


def _give_way(pid: int) -> None:
    """When the machine is short of CPU or memory, the server goes without, and not the node."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, os.getpriority(os.PRIO_PROCESS, 0) + NICENESS)
    with suppress(OSError):
        Path(f"/proc/{pid}/oom_score_adj").write_text("1000")
