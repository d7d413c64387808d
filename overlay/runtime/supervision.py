"""What a service manager expects of a process: readiness and watchdog notices, and SIGHUP."""

import os
import signal
import socket
import time
from typing import Protocol

import trio

from overlay.config import ConfigError
from overlay.observe.log import log_warning
from overlay_common.text import printable

# systemd advises two notices in each watchdog period. With four, one that is lost or late does not
# get the process killed.
NOTICES_PER_WATCHDOG = 4
STATUS_CHARACTERS_MAX = 500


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

    async def feed_watchdog(self) -> None:
        """Send watchdog notices from a task, so that they stop if the event loop hangs."""
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        limit_us = os.environ.get("WATCHDOG_USEC", "")
        while ours and self._address and limit_us.isdecimal() and int(limit_us):
            self.notify(WATCHDOG=1)
            await trio.sleep(int(limit_us) / 1e6 / NOTICES_PER_WATCHDOG)


def ignore_hangups() -> None:
    """Ignore SIGHUP, which would otherwise kill a node that is starting or closing."""
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


async def supervise(node: Supervised) -> None:
    """Until cancelled: reload on SIGHUP, and under systemd report readiness and feed the watchdog.

    Run it once in a process, in the main thread.
    """
    manager = _ServiceManager(node.name)
    ignore_hangups()
    await trio.lowlevel.checkpoint_if_cancelled()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(manager.feed_watchdog)
        try:
            if not hasattr(signal, "SIGHUP"):
                await trio.sleep_forever()
            with trio.open_signal_receiver(signal.SIGHUP) as signals:
                manager.notify(READY=1, STATUS="Running")
                async for _ in signals:
                    await _reload(node, manager)
        finally:
            manager.notify(STOPPING=1)


async def _reload(node: Supervised, manager: _ServiceManager) -> None:
    manager.notify(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)
    status = "Running"
    try:
        await node.reload()
    except ConfigError as error:  # the node has logged it
        status = f"Running the old configuration: {error}"
    manager.notify(READY=1, STATUS=printable(" ".join(status.split()))[:STATUS_CHARACTERS_MAX])
