"""`overlay run`."""

from pathlib import Path

import click
import trio

from overlay.cli.command import bad_input, log_json_option
from overlay.cli.running import run_until_signal
from overlay.config import load_config
from overlay.observe.log import log_to_stderr


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@log_json_option
def run(config: Path, log_json: bool) -> None:
    """Run the node of CONFIG until Ctrl-C or SIGTERM, logging to stderr.

    Each [[forward]] in CONFIG carries the datagrams of an unchanged UDP program.
    SIGHUP reloads the paths, listeners and revocations.
    """
    log_to_stderr(as_json=log_json)
    with bad_input():
        trio.run(run_until_signal, load_config(config))
