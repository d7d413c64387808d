"""`overlay gateway`."""

import gc
import signal
from contextlib import ExitStack
from pathlib import Path

import click
import trio

from overlay.cli.command import bad_input, log_json_option
from overlay.config import ConfigError
from overlay.config.gateway import GatewayConfig, load_gateway
from overlay.observe.log import log_info, log_to_stderr, log_warning
from overlay.runtime.supervision import supervise


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@log_json_option
def gateway(config: Path, log_json: bool) -> None:
    """Run the gateway of CONFIG until Ctrl-C or SIGTERM, logging to stderr.

    It passes the trains' sealed frames through Redis to the control server, and holds no key.
    """
    log_to_stderr(as_json=log_json)
    with bad_input():
        trio.run(_run_until_signal, load_gateway(config))


class _Unchanging:
    def __init__(self, name: str) -> None:
        self.name = name

    async def reload(self) -> None:
        problem = "a gateway reads its file only as it starts. Restart it: trains switch over."
        log_warning(self.name, "reload_refused", problem=problem)
        raise ConfigError(problem)


async def _run_until_signal(config: GatewayConfig) -> None:
    from overlay.cluster.gateway import Gateway  # an extra

    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals, ExitStack() as stack:
        running = Gateway(config)
        await running.open(stack)
        if config.monitor:
            from overlay.cluster.status import serve_status

            serve_status(running, config.source, config.monitor.address, stack)
        gc.freeze()  # or each full collection walks every imported module, while the trains wait
        async with trio.open_nursery() as nursery:
            nursery.start_soon(running.run)
            nursery.start_soon(supervise, _Unchanging(config.name))
            log_info(config.name, "started", role="gateway", wayside=config.wayside.name)
            await anext(signals)
            nursery.cancel_scope.cancel()
        log_info(config.name, "stopped", **+running.counters)
