"""What the commands share that reach a running node through its control socket."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from overlay.config import ConfigError
from overlay.config.gateway import is_gateway_file
from overlay.config.load import read_document
from overlay.observe.control.client import Unreachable
from overlay.observe.control.messages import Refused
from overlay_common.cli import BadInput
from overlay_common.text import printable

_PID_MAX = 2**32


def node_command(function: Callable[..., None]) -> click.Command:
    config = click.Argument(["config"], type=click.Path(path_type=Path, readable=False))
    command = click.command(params=[config])(function)
    pid_help = "Which process, if several run from CONFIG."
    command.params.append(click.Option(["--pid"], type=click.IntRange(1, _PID_MAX), help=pid_help))
    return command


@contextmanager
def asking(config: Path) -> Iterator[None]:
    """Exit status 2 for what is refused, and 1 if no node answers."""
    try:
        yield
    except Refused as error:
        raise BadInput(f"{config}: {error}") from None
    except Unreachable as error:
        raise click.ClickException(printable(explain(config, error))) from None


def explain(config: Path, error: Unreachable) -> str:
    with suppress(ConfigError):
        if is_gateway_file(config):
            raise BadInput(
                f"{config}: a gateway has no control socket. Read /status at its [monitor] "
                "address, or name the wayside's file."
            )
        if "redis" in read_document(config):
            return f"{config}: {error} A standby answers only once it has taken over."
    return f"{config}: {error}"
