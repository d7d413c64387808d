"""`overlay init`, `add-train`, `add-relay` and `hop-key`."""

import shlex
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import click
from click.core import ParameterSource

from overlay.cli.authority import say_if_changing
from overlay.cli.command import bad_input, say
from overlay.config.hop_keys import HOP_KEY_FILE
from overlay.fleet import create
from overlay.fleet.hop_key import ensure_hop_key
from overlay.fleet.layouts import CHAIN_PORT, REDIS_DEFAULT, RELAYS_MAX, ChainLayout, GatewayLayout
from overlay.fleet.register import AUTHORITY_KEY
from overlay.util.address import PORT_MAX
from overlay_common.cli import BadInput
from overlay_common.extras import install_command

_directory = click.argument(
    "directory", metavar="[DIR]", type=click.Path(path_type=Path), default="."
)
_radios_option = click.option(
    "--radios",
    nargs=3,
    metavar="LEFT RIGHT TOP",
    help="For a chain on real hosts: the network interfaces of a node's three radios.",
)


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--trains",
    type=click.IntRange(1, create.TRAINS_MAX),
    default=1,
    show_default=True,
    help="How many trains to enrol.",
)
@click.option(
    "--host",
    default=create.HOST_DEFAULT,
    show_default=True,
    help="Where trains reach the wayside: an IPv4 or IPv6 address, or a host name.",
)
@click.option(
    "--ports",
    type=click.IntRange(1, PORT_MAX),
    nargs=2,
    default=create.PORTS_DEFAULT,
    metavar="WIFI LTE",
    show_default=True,
    help="The wayside's two UDP ports.",
)
@click.option(
    "--chain",
    "relays",
    type=click.IntRange(1, RELAYS_MAX),
    metavar="RELAYS",
    help="Reach the wayside by a trackside chain of this many relays, and not by Wi-Fi and LTE.",
)
@click.option(
    "--chain-port",
    type=click.IntRange(1, PORT_MAX),
    default=CHAIN_PORT,
    show_default=True,
    help="The chain's UDP port. On loopback, the first of RELAYS + 2.",
)
@click.option("--both-ends", is_flag=True, help="On loopback: a wayside at both ends of the chain.")
@_radios_option
@click.option(
    "--gateways",
    metavar="N|HOST,HOST...",
    help="Put gateways in front of the wayside: so many on --host, or one on each host.",
)
@click.option(
    "--redis",
    metavar="HOST:PORT[,...]",
    default=REDIS_DEFAULT,
    show_default=True,
    help="With --gateways: one Redis server, or three independent ones.",
)
def init(
    directory: Path,
    trains: int,
    host: str,
    ports: tuple[int, int],
    relays: int | None,
    chain_port: int,
    both_ends: bool,
    radios: tuple[str, ...] | None,
    gateways: str | None,
    redis: str,
) -> None:
    """Make a fleet in DIR: an authority, a wayside and trains.

    Each node gets a key, a certificate and a configuration. No file is ever overwritten.
    """
    if gateways is not None:
        chain = "relays", "chain_port", "both_ends", "radios"
        _refuse_options("has no effect with --gateways", *chain)
        _init_gateways(directory, trains, host, ports, gateways, redis)
        return
    _refuse_options("needs --gateways", "redis")
    with bad_input():
        if relays is None:
            _refuse_options("needs --chain RELAYS", "chain_port", "both_ends", "radios")
            create.init_fleet(directory, trains=trains, host=host, ports=ports)
        else:
            _refuse_options("has no effect with --chain", "host", "ports")
            layout = ChainLayout(relays, chain_port, radios or (), both_ends)
            create.init_chain(directory, trains=trains, layout=layout)
    names = "train-1.toml" + (f" to train-{trains}.toml" if trains > 1 else "")
    say(f"Made a fleet in {directory}: wayside.toml and {names}.")
    say(f"Keep {directory / AUTHORITY_KEY} off the nodes: whoever holds it can add members.")
    if relays is not None:
        last = f" to relay-{relays}.toml" if relays > 1 else ""
        say(f"The chain is relay-1.toml{last}. Every node needs {HOP_KEY_FILE}, which is secret.")
        if radios:
            say("Start each relay on its own host, with `overlay run`.")
            return
        say("Start the relays:")
        say(f'  for f in {shlex.quote(str(directory))}/relay-*.toml; do overlay run "$f" & done')
    say("To try it, run these in two terminals:")
    say(f"  server-app {shlex.quote(str(directory / 'wayside.toml'))}")
    say(f"  vobc-app {shlex.quote(str(directory / 'train-1.toml'))}")


def _init_gateways(
    directory: Path, trains: int, host: str, ports: Sequence[int], gateways: str, redis: str
) -> None:
    if find_spec("coredis") is None:
        raise BadInput(f"--gateways needs the extra 'gateway'. Run: {install_command('gateway')}")
    with bad_input():
        layout = GatewayLayout.parse(gateways, redis, host, ports)
        create.init_gateways(directory, trains=trains, layout=layout)
    count, folder = len(layout.hosts), shlex.quote(str(directory))
    say(
        f"Made a fleet in {directory}: wayside.toml, {count} gateway-N.toml, {trains} train-N.toml."
    )
    say(f"Keep {directory / AUTHORITY_KEY} off the nodes: whoever holds it can add members.")
    say(f"Start Redis at {', '.join(map(str, layout.redis))}, and then each of these:")
    for number in range(1, count + 1):
        say(f"  overlay gateway {folder}/gateway-{number}.toml")
    say(f"  server-app {folder}/wayside.toml")
    say(f"  vobc-app {folder}/train-1.toml")


def _refuse_options(why: str, *names: str) -> None:
    """Raise a usage error if any of the named options was given on the command line."""
    context = click.get_current_context()
    flags = {option.name: option.opts[0] for option in context.command.params}
    for name in names:
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{flags[name]} {why}.")


@click.command("add-train")
@_directory
@click.argument("name", required=False)
def add_train(directory: Path, name: str | None) -> None:
    """Add a train called NAME (by default the next train-N) to the fleet in DIR.

    It takes the paths and timings of the lowest-numbered train there. The wayside needs no change.
    """
    with bad_input():
        path = create.add_train(directory, name)
    say(f"Made {path}, with its key and certificate. The wayside needs no change.")
    say_if_changing(directory)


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
@_radios_option
def add_relay(directory: Path, name: str | None, radios: tuple[str, ...] | None) -> None:
    """Add a relay called NAME (by default the next relay-N) to the fleet in DIR.

    It takes the radios of the lowest-numbered relay there. No other node needs a change.
    """
    with bad_input():
        path = create.add_relay(directory, name, radios or ())
    say(f"Made {path}, with its key and certificate. It needs {HOP_KEY_FILE} too.")
    say_if_changing(directory)
