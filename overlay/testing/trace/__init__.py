"""Recordings of real links. The content tells the format; the file's name plays no part."""

import os
import re
from pathlib import Path

from overlay.testing.trace import ping, throughput
from overlay.testing.trace.columns import AmbiguousColumnError
from overlay.testing.trace.layout import find_table
from overlay.testing.trace.model import Trace, TraceError, quote
from overlay.testing.trace.table import read_table
from overlay_common.text import printable, read_text

__all__ = ["AmbiguousColumnError", "Trace", "TraceError", "load_trace"]

FILE_BYTES_MAX = 32 << 20
LINE_LENGTH_MAX = 10_000
# Markdown's code fences come along when a log is copied out of a ticket or a chat.
CODE_FENCE = re.compile(r"^```\w*$", re.M)


def load_trace(path: str | os.PathLike[str], *, column: str | None = None) -> Trace:
    """Read a recording. In a table, `column` is the round trip's name, or its number from 1."""
    path = Path(path)
    text = read_text(path, bytes_max=FILE_BYTES_MAX, error=TraceError)
    try:
        return _parse(path.name, text, column)
    except TraceError as error:
        error.args = (f"{printable(str(path))}: {error}",)
        raise


def _parse(name: str, text: str, column: str | None) -> Trace:
    text = CODE_FENCE.sub("", text)
    if not text.strip():
        raise TraceError("the file is empty.")
    if throughput.is_json(text):
        trace: Trace | None = throughput.read_json(name, text)
    else:
        lines = text.rstrip("\n").split("\n")
        for number, line in enumerate(lines, 1):
            if len(line) > LINE_LENGTH_MAX:
                raise TraceError(
                    f"line {number} has over {LINE_LENGTH_MAX} characters. Is this a recording?"
                )
        # A table may quote ping's own lines in one of its columns, so its header decides.
        table = find_table(lines)
        trace = None
        if table is None or not table.names_round_trip():
            trace = (
                ping.read_ping(name, lines)
                or throughput.read_rates(name, lines)
                or (None if column else throughput.read_mahimahi(name, lines))
            )
        if trace is None and table is not None:
            return read_table(name, table, lines, column)
        if trace is None and len(lines) == 1:
            raise TraceError(f"the file has only the line {quote(lines[0])}, and no measurement.")
    if trace is None:
        raise TraceError(
            "this is no recording that can be replayed. Give the output of ping, a CSV of times "
            "and round trips, a Mahimahi trace, JSON steps of bandwidth, or lines of iPerf rates."
        )
    if column is not None:
        raise TraceError(f"the format is {trace.format}, which has no columns. Name none.")
    return trace
