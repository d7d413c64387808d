"""Opens a node's driver without holding up the event loop, on which other nodes may be running."""

import os
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from overlay.config import Config, load_config
from overlay.config.errors import fail
from overlay.observe.handlers import log_without_blocking
from overlay.runtime.driver import Driver, open_sockets, opener
from overlay.runtime.extras import import_extras, missing_extras
from overlay.runtime.takeover.tenure import Tenure
from overlay.util.threads import in_thread


async def prepare(config: Config | str | os.PathLike[str]) -> Config:
    """Read the file, and import the extras that it needs. Raises ConfigError."""
    if opener.get() is not None:  # a thread would keep a simulation from replaying
        return config if isinstance(config, Config) else load_config(config)
    if not isinstance(config, Config):
        config = await in_thread(load_config, config)
    if missing_extras(config):
        await in_thread(import_extras, config)
    return config


@asynccontextmanager
async def open_driver(tenure: Tenure) -> AsyncIterator[Driver]:
    if (open_other := opener.get()) is not None:
        if tenure.take_over:
            fail(tenure.config.source, "a simulated node has no process to take over from.")
        async with open_other(tenure.config) as driver:
            yield driver
        return
    # The outer block is for what is logged before there is an engine, as by a standby.
    async with (
        log_without_blocking(Counter(), wait=True),
        open_sockets(tenure) as driver,
        log_without_blocking(driver.engine.counters),
    ):
        yield driver
