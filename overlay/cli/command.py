"""What every command shares."""

import json
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

import click
import msgspec

from overlay.config import ConfigError
from overlay.util.textfile import printable

# As shells report a command that a signal ended.
_SIGNAL_STATUS_BASE = 128

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
log_json_option = click.option("--log-json", is_flag=True, help="Log one JSON object a line.")


class BadInput(click.ClickException):
    """Ends a command with a message on stderr and exit status 2."""

    exit_code = 2

    def __init__(self, message: str) -> None:
        super().__init__("\n".join(printable(line) for line in message.split("\n")))


class Group(click.Group):
    """Lists its commands in the order of their adding, and ends each without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [(name, each.get_short_help_str(200)) for name, each in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _unwinding_on_sigterm():
                return super().invoke(ctx)
        except KeyboardInterrupt as cause:
            click.echo("\nInterrupted.", err=True)
            number = signal.SIGTERM if isinstance(cause, _Terminated) else signal.SIGINT
            ctx.exit(_SIGNAL_STATUS_BASE + number)
        except BrokenPipeError:  # as under `| head`: click ends quietly
            raise
        except OSError as error:
            raise click.ClickException(printable(str(error))) from None


class _Terminated(KeyboardInterrupt):
    pass


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """So that no half of a set of files is left. A node takes the signal over while it runs."""

    def terminate(number: int, frame: FrameType | None) -> None:
        raise _Terminated

    with ExitStack() as cleanup:
        if threading.current_thread() is threading.main_thread():
            cleanup.callback(
                signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, terminate)
            )
        yield


def print_json(version: int, result: Mapping[str, object]) -> None:
    """Takes structs too. The text is ASCII, and NaN and infinity become null."""
    text = json.dumps(msgspec.to_builtins({"version": version, **result}))
    click.echo(json.dumps(json.loads(text, parse_constant=lambda _: None)))


def say(line: str, *, err: bool = False) -> None:
    click.echo(printable(line), err=err)


@contextmanager
def bad_input() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise BadInput(str(error)) from None
