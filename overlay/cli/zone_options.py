"""The options that say where a zone is, which `init`, `add-wayside` and `sign` share."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import click
from click.core import ParameterSource

from overlay.cli.command import say
from overlay.config.model import ON_DEMAND, PeerConfig
from overlay.fleet.layouts import REDIS_DEFAULT
from overlay.fleet.survey import on_free_ports
from overlay.fleet.templates import path_tables, peer_tables
from overlay.fleet.zones import HOST_DEFAULT, PORTS_DEFAULT, Zone, plan_zone
from overlay.util.address import PORT_MAX
from overlay_common.cli import BadInput
from overlay_common.extras import install_command

_OPTIONS = (
    click.option(
        "--host",
        default=HOST_DEFAULT,
        show_default=True,
        help="Where trains reach the wayside: an IPv4 or IPv6 address, or a host name.",
    ),
    click.option(
        "--ports",
        type=click.IntRange(1, PORT_MAX),
        nargs=2,
        default=PORTS_DEFAULT,
        metavar="WIFI LTE",
        help="The wayside's two UDP ports. By default, the first from 47001 that no file here has.",
    ),
    click.option(
        "--gateways",
        metavar="N|HOST,HOST...",
        help="Put gateways in front of the wayside: so many on --host, or one on each host.",
    ),
    click.option(
        "--redis",
        metavar="HOST:PORT[,...]",
        default=REDIS_DEFAULT,
        show_default=True,
        help="With --gateways: one Redis server, or three independent ones.",
    ),
)
neighbour_option = click.option(
    "--neighbour",
    "neighbours",
    metavar="WAYSIDE",
    multiple=True,
    help="Give the new wayside a path to this one. May be repeated.",
)


def zone_options[F: Callable[..., object]](command: F) -> F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def refuse_options(why: str, *names: str) -> None:
    """Raise a usage error if any of the named options was given on the command line."""
    flags = {option.name: option.opts[0] for option in click.get_current_context().command.params}
    if given := next(filter(_is_given, names), None):
        raise click.UsageError(f"{flags[given]} {why}.")


def check_gateway_options(gateways: str | None) -> None:
    if gateways is None:
        refuse_options("needs --gateways", "redis")
    elif find_spec("coredis") is None:
        raise BadInput(f"--gateways needs the extra 'gateway'. Run: {install_command('gateway')}")


def new_zone(
    folder: Path, name: str, host: str, ports: tuple[int, int], gateways: str | None, redis: str
) -> Zone:
    check_gateway_options(gateways)
    zone = plan_zone(name, host, ports, gateways, redis)
    return zone if _is_given("ports") else on_free_ports(folder, zone)


def say_how_trains_reach(zone: Zone) -> None:
    if gateways := zone.gateway_names():
        say(f"Its gateways are {', '.join(f'{name}.toml' for name in gateways)}.")
    say("Add this to the file of each train that runs there, and reload the train with SIGHUP.")
    say(f"It fetches {zone.name}.crt by itself. Release 0.1.0 needs a copy, and no [[peer]].")
    tables = path_tables(zone.train_paths(0)) + peer_tables([PeerConfig(zone.name, ON_DEMAND)])
    for line in tables.splitlines():
        say(line)


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE
