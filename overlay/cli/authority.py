"""`overlay add-authority` and `retire-authority`, and what other commands say between the two."""

from pathlib import Path

import click

from overlay.cli.command import bad_input, say
from overlay.config.keyfiles import AUTHORITY_CERTIFICATE
from overlay.core.crypto.identity import Member, Role
from overlay.fleet import authority
from overlay.fleet.ca import command_line
from overlay.fleet.lint import date_of
from overlay.fleet.register import AUTHORITY_KEY

_directory = click.argument(
    "directory", metavar="[DIR]", type=click.Path(path_type=Path), default="."
)


@click.command("add-authority")
@_directory
@click.option("--key-lost", is_flag=True, help="Go on without the old authority's private key.")
def add_authority(directory: Path, key_lost: bool) -> None:
    """Begin to change the authority of the fleet in DIR (by default, here).

    Both are trusted until `overlay retire-authority`. Every node must run 0.2.0 or later first.
    """
    with bad_input():
        new = authority.add(directory, key_lost=key_lost)
    renew, retire = (command_line(verb, directory) for verb in ("renew", "retire-authority"))
    say(f"Added the authority {new.key_id.hex()}, valid until {date_of(new.not_after_s)}.")
    say(f"Back up {directory / AUTHORITY_KEY}, which now holds its key. Then:")
    say("1. Make sure that every node runs 0.2.0 or later. An older one trusts only one authority.")
    say(f"2. Copy {directory / AUTHORITY_CERTIFICATE} to every node and gateway.")
    say("   None needs a restart, and each node logs authorities_loaded.")
    say(f"3. Only then run `{renew} NAME` for each train and relay, and last for each wayside.")
    say(f"4. Run `{retire}`.")


@click.command("retire-authority")
@_directory
def retire_authority(directory: Path) -> None:
    """End a change of authority in DIR (by default, here), or name the nodes yet to be renewed."""
    with bad_input():
        retired = authority.retire(directory)
    for each in retired:
        say(f"Retired the authority {each.key_id.hex()}.")
    say("Wait until every node has had its new certificate for ten minutes. Then copy")
    say(f"{directory / AUTHORITY_CERTIFICATE} to every node and gateway, and with it the waysides'")
    say("new certificates wherever the old ones are. Sessions under the old authority then end.")


def say_if_changing(folder: Path) -> bool:
    """After a certificate has been issued: say what it needs while there are two authorities."""
    if changing := authority.is_changing(folder):
        say(f"The new authority signed it, so every node needs the new {AUTHORITY_CERTIFICATE}.")
    return changing


def say_next_step(folder: Path, member: Member) -> None:
    if say_if_changing(folder):
        if member.role is Role.WAYSIDE:
            say(f"Copy {member.name}.crt to its trains, neighbours and gateways too.")
        step = command_line("retire-authority", folder)
        say(f"Next, `{step}` names the nodes that are left, or else ends the change.")
