"""What passes on the control socket: one line of JSON to the node, and lines of JSON back.

The last line back is an `End`. Only the commands' output is public, but after an upgrade they meet
nodes of the release before: hence the version.
"""

import msgspec

VERSION = 1
REQUEST_BYTES_MAX = 4096
# A node gives up a connection after this long, and the test of a path well before.
CONNECTION_S_MAX = 60
PING_S_MAX = 30


class Refused(Exception):
    """The node will not do this. The message says why."""


class Request(msgspec.Struct, frozen=True):
    version: int
    command: str
    path: str | None = None
    force: bool = False


class End(msgspec.Struct, frozen=True):
    end: bool
    refused: str | None = None


class Tested(msgspec.Struct, frozen=True):
    """`result` is `ok`, `no-answer` or `out-of-service`."""

    path: str
    peer: str
    use: str
    result: str
    round_trip_ms: float | None = None


class ServiceSet(msgspec.Struct, frozen=True):
    node: str
    changed: bool


class RecordingHead(msgspec.Struct, frozen=True):
    """`now_us` and `unix_s` are one moment, on the node's own clock and on the calendar."""

    node: str
    now_us: int
    unix_s: float
    window_s: int
    dropped: int
