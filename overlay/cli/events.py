"""`overlay events`."""

import json
import os
from pathlib import Path

import click

from overlay.cli.command import say
from overlay.cli.node_command import asking, node_command
from overlay.core.units import SECOND
from overlay.fleet.files import create_files
from overlay.observe.control.client import ask, decode
from overlay.observe.control.messages import RecordingHead
from overlay.observe.log import timestamp
from overlay_common.cli import BadInput

JSON_VERSION = 1


@node_command
@click.option(
    "--out",
    "-o",
    "--output",
    "output",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write to this new file, and not to stdout.",
)
@click.option("--json", "as_json", is_flag=True, expose_value=False, help="It is JSON anyway.")
def events(config: Path, pid: int | None, output: Path | None) -> None:
    """Write out a running node's last minutes of events.

    They form one JSON object, with an event on each line, oldest first. It holds no payload.
    """
    with asking(config):
        first, *lines = ask(config, pid, "events")
        head = decode(first, RecordingHead)
        entries = [decode(line, tuple[int, str, dict[str, object]]) for line in lines]
    text = _recording_text(head, entries)
    if output is None or str(output) == "-":
        click.echo(text, nl=False)
        return
    if os.path.lexists(output):
        raise BadInput(f"{output}: it exists, and is never overwritten. Name a new file.")
    try:
        create_files(output.parent, {output.name: text})
    except OSError as error:
        raise BadInput(f"{output}: cannot be written: {error.strerror}.") from None
    say(f"Wrote the events of {head.node} to {output}: {len(entries):,} in all.")


def _recording_text(head: RecordingHead, entries: list[tuple[int, str, dict[str, object]]]) -> str:
    about = {
        "version": JSON_VERSION,
        "node": head.node,
        "written": timestamp(head.unix_s),
        "window_s": head.window_s,
        "dropped": head.dropped,
    }
    lines = []
    for at_us, name, fields in sorted(entries, key=lambda entry: entry[0]):
        # Counted back from now, so a clock that was set in between leaves the intervals true.
        when = timestamp(head.unix_s - (head.now_us - at_us) / SECOND)
        lines.append("\n" + json.dumps({"time": when, "event": name, **fields}))
    return f'{json.dumps(about)[:-1]}, "events": [{",".join(lines)}\n]}}\n'
