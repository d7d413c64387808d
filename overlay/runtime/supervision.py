"""What a service manager expects of a process: readiness and watchdog notices, and signals."""

import os
import shlex
import signal
import socket
import time
from collections.abc import Callable
from typing import Protocol

import trio

from overlay.config import ConfigError
from overlay.observe.log import log_warning
from overlay_common.text import printable

# systemd advises two notices in each watchdog period. With four, one that is lost or late does not
# get the process killed.
NOTICES_PER_WATCHDOG = 4
STATUS_CHARACTERS_MAX = 500
# The command that SIGUSR2 starts, to take this process over.
SUCCESSOR_VARIABLE = "OVERLAY_TAKE_OVER_COMMAND"


class Supervised(Protocol):
    @property
    def name(self) -> str: ...

    async def reload(self) -> None: ...


class _ServiceManager:
    """Sends sd_notify(3) notices to the service manager, if there is one."""

    def __init__(self, node: str) -> None:
        self._node = node
        address = os.environ.get("NOTIFY_SOCKET", "") if hasattr(socket, "AF_UNIX") else ""
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._failing = False

    def notify(self, **fields: object) -> None:
        """Send one notice without blocking, so that a stuck manager cannot delay any train."""
        if not self._address:
            return
        notice = "\n".join(f"{key}={value}" for key, value in fields.items())
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(notice.encode(errors="replace"), self._address)
        except OSError as error:
            if not self._failing:
                log_warning(self._node, "notify_failed", problem=str(error))
            self._failing = True
        else:
            self._failing = False

    def fall_silent(self) -> None:
        self._address = ""

    async def feed_watchdog(self) -> None:
        """Send watchdog notices from a task, so that they stop if the event loop hangs."""
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        limit_us = os.environ.get("WATCHDOG_USEC", "")
        while ours and self._address and limit_us.isdecimal() and int(limit_us):
            self.notify(WATCHDOG=1)
            await trio.sleep(int(limit_us) / 1e6 / NOTICES_PER_WATCHDOG)


def ignore_hangups() -> None:
    """Ignore our signals, which would otherwise kill a node that is starting or closing."""
    if os.environ.get(SUCCESSOR_VARIABLE) and hasattr(signal, "SIGUSR2"):
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


class Supervisor:
    """`serves` says whether this process has a node that another could take over."""

    def __init__(self, node: Supervised, serves: Callable[[], bool] = lambda: False) -> None:
        self._node, self._serves = node, serves
        self._manager = _ServiceManager(node.name)

    async def run(self) -> None:
        """Until cancelled: act on signals, report readiness to systemd, and feed its watchdog.

        Run it once in a process, in the main thread.
        """
        manager = self._manager
        ignore_hangups()
        await trio.lowlevel.checkpoint_if_cancelled()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(manager.feed_watchdog)
            try:
                if not hasattr(signal, "SIGHUP"):
                    await trio.sleep_forever()
                if command := os.environ.get(SUCCESSOR_VARIABLE):
                    await nursery.start(self._start_successors, command)
                with trio.open_signal_receiver(signal.SIGHUP) as signals:
                    manager.notify(READY=1, STATUS="Running")
                    async for _ in signals:
                        await _reload(self._node, manager)
            finally:
                manager.notify(STOPPING=1)

    def pass_to(self, pid: int) -> None:
        """Make the process that has taken over the service's main one. The service goes on."""
        self._manager.notify(MAINPID=pid, STATUS="Running")
        self._manager.fall_silent()

    async def _start_successors(
        self, command: str, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Start the new process on SIGUSR2. As our child it is in the unit, and in its sandbox."""
        with trio.open_signal_receiver(signal.SIGUSR2) as signals:
            task_status.started()
            async for _ in signals:
                problem = "this process is a standby, so simply restart it"
                if self._serves():
                    problem = await _run_successor(command)
                log_warning(self._node.name, "take_over_failed", problem=problem)
                self._manager.notify(STATUS=_status(f"Running, and not taken over: {problem}"))


async def _run_successor(command: str) -> str:
    """Return why the command ended. If it takes over we are cancelled, and leave it running."""
    environment = {key: value for key, value in os.environ.items() if key != "WATCHDOG_PID"}
    try:
        process = await trio.lowlevel.open_process(shlex.split(command), env=environment)
    except (OSError, ValueError, IndexError) as error:
        return f"{SUCCESSOR_VARIABLE} cannot be run: {error}"
    return f"the new process ended with status {await process.wait()}"


async def supervise(node: Supervised) -> None:
    await Supervisor(node).run()


def _status(text: str) -> str:
    return printable(" ".join(text.split()))[:STATUS_CHARACTERS_MAX]


async def _reload(node: Supervised, manager: _ServiceManager) -> None:
    manager.notify(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)
    status = "Running"
    try:
        await node.reload()
    except ConfigError as error:  # the node has logged it
        status = f"Running the old configuration: {error}"
    manager.notify(READY=1, STATUS=_status(status))
