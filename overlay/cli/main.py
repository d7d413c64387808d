"""The `overlay` command."""

import click

from overlay.cli import certificates as certificate_commands
from overlay.cli import chain as chain_commands
from overlay.cli import fleet as fleet_commands
from overlay.cli import inspect as status_commands
from overlay.cli.check import check
from overlay.cli.events import events
from overlay.cli.gateway import gateway
from overlay.cli.run import run
from overlay_common.cli import Group


@click.group(
    cls=Group,
    commands=[
        fleet_commands.init,
        fleet_commands.add_train,
        check,
        run,
        gateway,
        status_commands.status,
        status_commands.ping,
        status_commands.disable,
        status_commands.enable,
        events,
        certificate_commands.renew,
        certificate_commands.revoke,
        certificate_commands.request,
        certificate_commands.sign,
        chain_commands.add_relay,
        chain_commands.hop_key,
    ],
)
@click.version_option(package_name="railoverlay")
def main() -> None:
    """Make a fleet's keys and configurations, run nodes and watch them, manage certificates."""
