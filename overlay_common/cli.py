"""The frame of every command: finding a subcommand, shared options, JSON, and how it ends."""

import json
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import FrameType
from typing import Any

import click
import msgspec

from overlay_common.build import BUILD
from overlay_common.extras import PLAN_PACKAGES, install_command
from overlay_common.scripts import exit_at_once, status_after
from overlay_common.text import printable

_SUMMARY_CHARACTERS_MAX = 200

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def version_option[F: Callable[..., Any]](command: F) -> F:
    message = f"%(prog)s, version %(version)s\nBuild: {BUILD}"
    return click.version_option(package_name="railoverlay", message=message)(command)


class BadInput(click.ClickException):
    """Ends a command with a message on stderr and exit status 2."""

    exit_code = 2

    def __init__(self, message: str) -> None:
        super().__init__("\n".join(map(printable, message.split("\n"))))


class Group(click.Group):
    """Lists its commands in the order in which they were added, and ends each without a traceback.

    An exception of one of the types in `input_errors` ends a command as `BadInput` does.
    """

    def __init__(self, *, input_errors: tuple[type[Exception], ...] = (), **settings: Any) -> None:
        settings.setdefault("context_settings", {"help_option_names": ["-h", "--help"]})
        super().__init__(**settings)
        self._input_errors = input_errors

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [
            (name, command.get_short_help_str(_SUMMARY_CHARACTERS_MAX))
            for name, command in self.commands.items()
        ]
        with formatter.section("Commands"):
            formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        if ctx.parent:  # the outermost group handles the ending
            return super().invoke(ctx)
        try:
            with _unwinding_on_signals():
                return super().invoke(ctx)
        except self._input_errors as error:
            raise BadInput(str(error)) from None
        except BrokenPipeError:  # as under `| head`: click ends quietly
            raise
        except OSError as error:
            raise click.ClickException(printable(str(error))) from None


class LazyGroup(Group):
    """Imports a command only when it is asked for, since a script is installed without its extra.

    `summaries` has each command's line in the help, and `modules` the module that holds the
    function of its name.
    """

    def __init__(
        self,
        *,
        extra: str,
        summaries: Mapping[str, str],
        modules: Mapping[str, str],
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self._extra, self._modules = extra, modules
        # These stand in for the commands in the help, and in click's guess at a misspelt name.
        for name, summary in summaries.items():
            self.add_command(click.Command(name, help=summary, short_help=summary))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.commands:
            return None
        if missing := [name for name in PLAN_PACKAGES if find_spec(name) is None]:
            if ctx.resilient_parsing:  # a shell is completing a word
                return self.commands[cmd_name]
            raise BadInput(
                f"{ctx.command_path} needs the extra '{self._extra}' "
                f"(missing: {', '.join(missing)}). Run: {install_command(self._extra)}"
            )
        with _handling({signal.SIGINT: exit_at_once, signal.SIGTERM: exit_at_once}):
            module = import_module(self._modules[cmd_name])
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Make SIGTERM unwind the command as Ctrl-C does, and exit with the status of the signal.

    Unwinding leaves no child process, namespace or half of a set of files behind. A node installs
    its own handlers for as long as it runs.
    """
    ended_by: int = signal.SIGINT

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal ended_by
        ended_by = number
        handler = signal.getsignal(signal.SIGINT)  # this is Trio's while Trio runs
        (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    # Trio guards its own code against Ctrl-C only if it finds Python's default handler.
    try:
        with _handling({signal.SIGINT: signal.default_int_handler, signal.SIGTERM: interrupt}):
            yield
    except KeyboardInterrupt:
        click.echo("\nInterrupted.", err=True)
        raise click.exceptions.Exit(status_after(ended_by)) from None


@contextmanager
def _handling(handlers: Mapping[int, Callable[[int, FrameType | None], object]]) -> Iterator[None]:
    """Install signal handlers for a block. A signal that the parent had us ignore stays ignored."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, handler)
        for number, handler in handlers.items()
        if on_main_thread and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def list_option[F: Callable[..., Any]](
    *declarations: str,
    item: click.ParamType[Any],
    metavar: str,
    help: str,
    default: Iterable[object] = (),
    count_max: int | None = None,
    ordered: bool = False,
) -> Callable[[F], F]:
    """An option that may be repeated, or given a list with commas.

    The command gets a tuple that has each value once, and is sorted if `ordered`.
    """

    def parse(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
        parts = ",".join(texts).split(",") if texts else ()
        values = dict.fromkeys(item.convert(part.strip(), option, context) for part in parts)
        if count_max is not None and len(values) > count_max:
            raise click.BadParameter(f"that is {len(values)} values. Give at most {count_max}.")
        return tuple(sorted(values) if ordered else values)

    usual = ",".join(map(str, default))
    return click.option(
        *declarations,
        multiple=True,
        default=[usual] if usual else [],
        show_default=bool(usual),
        metavar=f"{metavar}[,{metavar}...]",
        callback=parse,
        help=help,
    )


def print_json(
    version: int, result: Mapping[str, object], *, echo: Callable[[str], None] = click.echo
) -> None:
    """Print one line of ASCII. It takes structs, arrays and paths; NaN and infinity become null."""
    # msgspec's own encoder writes UTF-8, and refuses a file name that is in another encoding.
    text = json.dumps(msgspec.to_builtins({"version": version, **result}, enc_hook=_to_builtin))
    if "NaN" in text or "Infinity" in text:
        text = json.dumps(json.loads(text, parse_constant=lambda _: None))
    echo(text)


def _to_builtin(value: object) -> object:
    if hasattr(value, "tolist"):  # an array or a number of numpy's
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    raise NotImplementedError(type(value))
