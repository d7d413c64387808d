"""What the commands of `overlay` add to the frame in `overlay_common.cli`."""

from collections.abc import Iterator
from contextlib import contextmanager

import click

from overlay.config import ConfigError
from overlay_common.cli import BadInput
from overlay_common.text import printable

log_json_option = click.option("--log-json", is_flag=True, help="Log one JSON object a line.")


def say(line: str, *, err: bool = False) -> None:
    click.echo(printable(line), err=err)


@contextmanager
def bad_input() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise BadInput(str(error)) from None
