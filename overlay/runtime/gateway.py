"""Runs a gateway as a whole process, until a signal stops it."""

import gc
import signal
from contextlib import ExitStack

import trio

from overlay.config import ConfigError
from overlay.config.model import GatewayConfig
from overlay.observe.handlers import log_without_blocking
from overlay.observe.log import log_info, log_warning
from overlay.runtime.supervision import supervise


class _NotReloadable:
    """Stands for the gateway in `supervise`, and answers SIGHUP with an explanation."""

    def __init__(self, name: str) -> None:
        self.name = name

    async def reload(self) -> None:
        problem = "a gateway reads its file only as it starts. Restart it: trains switch over."
        log_warning(self.name, "reload_refused", problem=problem)
        raise ConfigError(problem)


async def run_gateway(config: GatewayConfig) -> None:
    """Run until SIGINT or SIGTERM. Raises ConfigError if the gateway cannot start."""
    from overlay.cluster.gateway import Gateway  # needs the extra `gateway`

    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals, ExitStack() as stack:
        running = Gateway(config)
        await running.open(stack)
        monitor = None
        if config.monitor:
            from overlay.cluster.status import serve_status

            monitor = await serve_status(running, config.source, config.monitor.address, stack)
        # Otherwise each full garbage collection would walk every imported module, and delay frames.
        gc.freeze()
        async with log_without_blocking(running.counters), trio.open_nursery() as nursery:
            nursery.start_soon(running.run)
            if monitor:
                nursery.start_soon(monitor.follow)
            nursery.start_soon(supervise, _NotReloadable(config.name))
            log_info(config.name, "started", role="gateway", wayside=config.wayside.name)
            await anext(signals)
            nursery.cancel_scope.cancel()
        log_info(config.name, "stopped", **+running.counters)
