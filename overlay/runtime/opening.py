"""Opens a node's driver without holding up the event loop, on which other nodes may be running."""

import os
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from importlib import import_module

import trio

from overlay.config import Config, load_config
from overlay.observe.handlers import log_without_blocking
from overlay.runtime.driver import Driver, open_sockets, opener
from overlay.util.handover import Handovers


async def prepare(config: Config | str | os.PathLike[str]) -> Config:
    """Read the file, and import the extras that it needs. Raises ConfigError."""
    if opener.get() is not open_sockets:  # a thread would keep a simulation from replaying
        return config if isinstance(config, Config) else load_config(config)
    if not isinstance(config, Config):
        config = await _in_thread(load_config, config)
    modules = {
        "overlay.cluster.backend": config.redis is not None,
        "overlay.transports.quic.client": any(row.transport == "quic" for row in config.paths),
        "overlay.transports.quic.listener": any(row.transport == "quic" for row in config.listens),
    }
    for module, needed in modules.items():
        if needed and module not in sys.modules:
            with suppress(ImportError):  # the code that needs it names the missing extra
                await _in_thread(import_module, module)
    return config


@asynccontextmanager
async def open_driver(config: Config, handovers: Handovers) -> AsyncIterator[Driver]:
    if (open_other := opener.get()) is not open_sockets:
        async with open_other(config) as driver:
            yield driver
        return
    # The outer block is for what is logged before there is an engine, as by a standby.
    async with (
        log_without_blocking(Counter(), wait=True),
        open_sockets(config, handovers) as driver,
        log_without_blocking(driver.engine.counters),
    ):
        yield driver


async def _in_thread[A, T](function: Callable[[A], T], argument: A) -> T:
    return await trio.to_thread.run_sync(
        function, argument, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1)
    )
