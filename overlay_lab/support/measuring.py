"""What the measuring commands share: a throwaway fleet on loopback, and a way to run."""

import gc
import itertools
import socket
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from random import SystemRandom

import trio

from overlay.config import Config, ConfigError, load_config
from overlay.fleet.create import init_fleet
from overlay.util.nursery import first_cause
from overlay_common.cli import BadInput

LOOPBACK = "127.0.0.1"
# Below the ephemeral ports, which any outgoing socket may take before ours is bound.
PORTS = range(10_000, 30_000)
_candidates = itertools.cycle(SystemRandom().sample(PORTS, len(PORTS)))


def free_ports(count: int) -> list[int]:
    """Ports for UDP or TCP. The system hands out none of them, and nor does a later call."""
    found: list[int] = []
    for port in itertools.islice(_candidates, len(PORTS)):
        with (
            suppress(OSError),
            socket.socket(type=socket.SOCK_DGRAM) as udp,
            socket.socket() as tcp,
        ):
            udp.bind((LOOPBACK, port))
            tcp.bind((LOOPBACK, port))
            found.append(port)
        if len(found) >= count:
            return found[:count]
    raise BadInput(f"fewer than {count} ports are free from {PORTS.start} to {PORTS.stop}.")


def local_fleet(trains: int, backup_transport: str = "udp") -> tuple[Config, list[Config]]:
    """A wayside on free ports, and its trains, each with a primary path and then a backup."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "fleet"
        init_fleet(folder, trains=trains, host=LOOPBACK, ports=free_ports(2))
        wayside = load_config(folder / "wayside.toml")
        configs = [load_config(folder / f"train-{index + 1}.toml") for index in range(trains)]
    listens = (wayside.listens[0], replace(wayside.listens[1], transport=backup_transport))
    # The files are gone, so the nodes must not watch them for renewals.
    return replace(wayside, listens=listens, files=None), [
        replace(
            train,
            files=None,
            paths=(train.paths[0], replace(train.paths[1], transport=backup_transport)),
        )
        for train in configs
    ]


def run[T](function: Callable[[], Awaitable[T]]) -> T:
    """Run under Trio. Ctrl-C and bad input come out plain, from however deep a task."""
    # Otherwise the collector walks every imported module in the middle of some trial.
    gc.freeze()
    try:
        return trio.run(function)
    except BaseException as error:
        cause = first_cause(error)
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        if isinstance(cause, ConfigError | OSError):
            raise BadInput(str(cause)) from error
        raise
    finally:
        gc.unfreeze()
