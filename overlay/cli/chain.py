"""`overlay hop-key` and `add-relay`."""

from pathlib import Path

import click

from overlay.cli.command import bad_input, say
from overlay.config.hop_keys import HOP_KEY_FILE
from overlay.fleet import create as fleet
from overlay.fleet.hop_key import ensure_hop_key

_directory = click.argument(
    "directory", metavar="[DIR]", type=click.Path(path_type=Path), default="."
)
radios_option = click.option(
    "--radios",
    nargs=3,
    metavar="LEFT RIGHT TOP",
    help="For a chain on real hosts: the network interfaces of a node's three radios.",
)


@click.command("hop-key")
@_directory
@click.option("--rotate", is_flag=True, help="Move on to the next epoch.")
def hop_key(directory: Path, rotate: bool) -> None:
    """Make the chain's hop key for the fleet in DIR (by default, here), or show its epoch.

    Nodes whose files are one rotation apart work together, and take a new file as they run.
    """
    with bad_input():
        epoch, written = ensure_hop_key(directory, rotate=rotate)
    say(f"{directory / HOP_KEY_FILE} is {'now ' * written}at epoch {epoch}.")
    if written:
        say("Copy it in secret to every relay, train and wayside of the chain, in any order.")
    if rotate:
        say(f"Rotate again only when each has logged hop_key_loaded with epoch={epoch}.")


@click.command("add-relay")
@_directory
@click.argument("name", required=False)
@radios_option
def add_relay(directory: Path, name: str | None, radios: tuple[str, ...] | None) -> None:
    """Add a relay called NAME (by default the next relay-N) to the fleet in DIR.

    It takes the radios of the lowest-numbered relay there. No other node needs a change.
    """
    with bad_input():
        path = fleet.add_relay(directory, name, radios or ())
    say(f"Made {path}, with its key and certificate. It needs {HOP_KEY_FILE} too.")
