"""`overlay attach` and `overlay release`: which waysides a running train joins."""

import shlex
from contextlib import suppress
from pathlib import Path

import click
from click.shell_completion import CompletionItem

from overlay.cli.command import say
from overlay.cli.inspect import node_command, reporting_errors
from overlay.config import ConfigError
from overlay.config.document import read_document
from overlay.core.events import Attachment
from overlay.observe.control.client import ask, decode
from overlay.observe.control.messages import AttachmentSet
from overlay_common.text import printable


def _complete_peer(context: click.Context, _: click.Parameter, start: str) -> list[CompletionItem]:
    with suppress(ConfigError):
        document = read_document(context.params.get("config") or "")
        names = dict.fromkeys(table.text("peer") for table in document.tables("path"))
        return [CompletionItem(printable(name)) for name in names if name.startswith(start)]
    return []


@node_command
@click.argument("peer", shell_complete=_complete_peer)
def attach(config: Path, pid: int | None, peer: str) -> None:
    """Make a running train join a wayside.

    PEER is the peer of a [[path]] of the train that runs from CONFIG. This also calls a release
    off. It does not wait: `overlay status` shows when a path is up.
    """
    with reporting_errors(config):
        done = decode(ask(config, pid, "attach", peer)[0], AttachmentSet)
    if done.after is Attachment.ATTACHING:
        say(f"{done.node} is attaching to {peer}.")
    elif done.before is Attachment.RELEASING:
        say(f"{done.node} stays attached to {peer}: the release is called off.")
    else:
        say(f"{done.node} was already attached to {peer}.")


@node_command
@click.argument("peer", shell_complete=_complete_peer)
def release(config: Path, pid: int | None, peer: str) -> None:
    """Make a running train leave a wayside.

    The train first delivers what is under way in both directions, for up to 30 s. It then sends
    nothing to PEER until `overlay attach`, or until it restarts. The command does not wait.
    """
    with reporting_errors(config):
        done = decode(ask(config, pid, "release", peer)[0], AttachmentSet)
    if done.after is Attachment.RELEASING:
        say(f"{done.node} is releasing {peer}, once what is under way has been delivered.")
    elif done.before is Attachment.RELEASED:
        say(f"{done.node} was not attached to {peer}.")
    else:
        say(f"{done.node} has released {peer}.")
    say(f"To attach: overlay attach {shlex.quote(str(config))} {peer}")
