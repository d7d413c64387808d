"""The record of an acceptance run: JSON lines, of which the first is the header.

Times in seconds count from the first message, on the train's clock. The messages of one direction
are in the order of their numbers, and none is skipped. A message is written only once its fate is
known, so it may stand long after the events of its time. A record with no `End` was cut short by
a crash.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from overlay_common.text import printable

FORMAT = "railoverlay-accept"
VERSION = 1
FILE_NAME = "record.jsonl"
LINE_BYTES_MAX = 2**22

# "up" is from the train to the wayside.
Direction = Literal["up", "down"]
DIRECTIONS: tuple[Direction, ...] = ("up", "down")
# A message is "unknown" if the wayside never told what became of it. That is not a delivery.
Fate = Literal["delivered", "lost", "unknown"]
# "interrupted" is Ctrl-C or SIGTERM, and "failed" is an error in the train's half of the test.
Ending = Literal["completed", "interrupted", "failed"]
Side = Literal["train", "wayside"]
# Centuries, so that a clock which was never set still fits, and no sum overflows.
_MS_MAX = 10**13
Milliseconds = Annotated[float, msgspec.Meta(ge=-_MS_MAX, le=_MS_MAX)]
Seconds = Annotated[float, msgspec.Meta(ge=-_MS_MAX / 1000, le=_MS_MAX / 1000)]


class RecordError(ValueError):
    """A file is not a record that this release can read. The text names the file and the place."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class Software(msgspec.Struct, frozen=True):
    """What ran at one end. `name` is the node's."""

    name: str
    version: str
    build: str
    python: str
    system: str


class Cut(msgspec.Struct, frozen=True):
    """A cut that was scheduled in software. With no `end_s`, it lasts to the end of the run."""

    path: str
    start_s: Seconds
    end_s: Seconds | None = None
    directions: tuple[Direction, ...] = DIRECTIONS


class Header(msgspec.Struct, frozen=True, kw_only=True):
    format: str = FORMAT
    version: int = VERSION
    # When the run began, in ISO 8601 with its zone.
    started: str
    # How long the run was meant to last.
    seconds: Seconds
    period_ms: Annotated[float, msgspec.Meta(ge=0.001, le=_MS_MAX)]
    message_bytes: int
    # A message that took longer than this was dropped by the overlay, and so is lost.
    lifetime_ms: Annotated[int, msgspec.Meta(ge=0, le=_MS_MAX)]
    service: str = ""
    # The requirement of the run, as `msgspec.to_builtins` gives it.
    requirement: dict[str, Any] = {}
    train: Software
    # One for each zone that answered before the run began.
    waysides: tuple[Software, ...] = ()
    configuration_file: str = ""
    # The train's settings in force, as TOML with no secret.
    configuration: str = ""
    # Each path's name, and a few words on its use and on the link under it.
    paths: dict[str, str] = {}
    simulated: bool = False
    seed: int | None = None
    # By how much the user says that the two wall clocks differ at most. None: nothing is claimed.
    clock_error_ms: Milliseconds | None = None
    cuts: tuple[Cut, ...] = ()
    # The directions in which bulk ran beside the messages.
    bulk: tuple[Direction, ...] = ()
    # Whole sentences that a reader of the report must know, such as what of the file did not run.
    notes: tuple[str, ...] = ()


class _Entry(msgspec.Struct, frozen=True, tag_field="kind", omit_defaults=True, gc=False):
    pass


class Message(_Entry, frozen=True, tag="message"):
    """One test message. Only one that was delivered has the fields after `fate`.

    Its true one-way delay lies between the two bounds. `arrived_s` is good for the time between
    two arrivals, whatever the bounds are.
    """

    direction: Direction
    number: int
    sent_s: Seconds
    fate: Fate
    arrived_s: Seconds | None = None
    delay_ms_min: Milliseconds | None = None
    delay_ms_max: Milliseconds | None = None
    path: str = ""


class Event(_Entry, frozen=True, tag="event"):
    """An event of a node. `name` is its class in `overlay`, such as `PathChanged`.

    A `Switchover` has its new path in `path`. The test adds `WaysideRestarted`.
    """

    at_s: Seconds
    side: Side
    name: str
    peer: str = ""
    path: str = ""
    old_path: str = ""
    state: str = ""
    reason: str = ""


class CutChanged(_Entry, frozen=True, tag="cut"):
    """One direction of a path was cut in software, or restored."""

    at_s: Seconds
    path: str
    direction: Direction
    cut: bool


class Stall(_Entry, frozen=True, tag="stall"):
    """The test's own process did not run for `length_ms` from `at_s`, as on a busy host."""

    at_s: Seconds
    side: Side
    length_ms: Milliseconds


class Note(_Entry, frozen=True, tag="note"):
    """A sentence for the reader of the report. If it `spoils` the run, that cannot be a pass."""

    at_s: Seconds
    text: str
    spoils: bool = False


class Traffic(_Entry, frozen=True, tag="traffic"):
    """Totals since the run began, written now and then. A path's bytes are UDP payload."""

    at_s: Seconds
    bytes_up: dict[str, int]
    bytes_down: dict[str, int]
    bulk_bytes_up: int = 0
    bulk_bytes_down: int = 0


class End(_Entry, frozen=True, tag="end"):
    """The last line. `at_s` is when the sending of messages ended."""

    at_s: Seconds
    ending: Ending
    detail: str = ""


Entry = Message | Event | CutChanged | Stall | Note | Traffic | End

_ENTRY: msgspec.json.Decoder[Entry] = msgspec.json.Decoder(Entry)
_ENCODER = msgspec.json.Encoder()


def encode(line: Header | Entry) -> bytes:
    return _ENCODER.encode(line) + b"\n"


class Record:
    """A record's file, or the folder that holds it. Each iteration streams its entries anew.

    Raises RecordError. A torn last line is left out.
    """

    def __init__(self, path: Path) -> None:
        self.path = path / FILE_NAME if path.is_dir() else path
        self.header = self._read_header(next(self._lines(), b""))

    def __iter__(self) -> Iterator[Entry]:
        lines = enumerate(self._lines(), 1)
        next(lines)
        for number, line in lines:
            if not line.strip():
                continue
            try:
                entry = _ENTRY.decode(line)
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                if not line.endswith(b"\n") and next(lines, None) is None:
                    return
                raise self._damaged(number, str(error)) from None
            if isinstance(entry, Message) and entry.fate == "delivered" and not _is_timed(entry):
                raise self._damaged(number, "a delivered message lacks its times")
            yield entry

    def _damaged(self, line: int, why: str) -> RecordError:
        return RecordError(f"{self.path}, line {line} is damaged: {why}. Use an unchanged copy.")

    def _lines(self) -> Iterator[bytes]:
        try:
            with self.path.open("rb") as file:
                while line := file.readline(LINE_BYTES_MAX):
                    yield line
        except OSError as error:
            raise RecordError(f"{self.path} cannot be read: {error.strerror}.") from None

    def _read_header(self, line: bytes) -> Header:
        try:
            fields = msgspec.json.decode(line.removeprefix(b"\xef\xbb\xbf"))
        except msgspec.DecodeError, UnicodeDecodeError, RecursionError:
            fields = None
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise RecordError(
                f"{self.path} is not the record of an acceptance run. Give the {FILE_NAME} that "
                "`overlay-lab accept` wrote, or its folder."
            )
        if fields.get("version") != VERSION:
            raise RecordError(
                f"{self.path} has version {fields.get('version')}, and this release reads "
                f"version {VERSION}. Use the release that wrote it, or a later one."
            )
        try:
            return msgspec.convert(fields, Header)
        except msgspec.ValidationError as error:
            raise self._damaged(1, str(error)) from None


def _is_timed(message: Message) -> bool:
    return None not in (message.arrived_s, message.delay_ms_min, message.delay_ms_max)
