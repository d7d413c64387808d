"""What a server or a VOBC passes to the process that takes over: a version byte, then msgpack.

Times are on a clock that both processes share. Fields go by name, so a later release may add one
that has a default. Any other change needs a new version.
"""

import msgspec
from msgspec import Struct

from overlay.polling.messages import Direction, MovementAuthority, Neighbour, Status

VERSION = b"\x01"


class SavedLine(Struct):
    # The name, direction, rear and end of each claim, and whether the train may enter.
    claims: list[tuple[str, Direction, float, float, bool]]
    # The name of each unheard train, whether it has a follower, and its leader's rear.
    unheard: list[tuple[str, bool, float | None]]
    bounds: dict[Direction, list[float]]
    beyond: dict[Direction, Neighbour | None]
    departed: dict[str, tuple[Status, float]]


class SavedBorder(Struct):
    wayside: str
    border_m: float
    agrees: bool | None
    heard_s: float
    has_reminded: bool
    leaving: Neighbour | None


class SavedTrain(Struct):
    name: str
    status: Status | None
    missed: int
    sequence: int
    unanswered: bytes | None
    silent_cycles: int
    due_s: float
    polled_s: float
    status_after_s: float
    status_before_s: float
    accepted_by: str | None
    released: bool


class SavedServer(Struct, tag="server"):
    started_s: float
    greet_at_s: float
    counters: dict[str, int]
    trains: list[SavedTrain]
    returned: list[str]
    line: SavedLine
    borders: list[SavedBorder]


class SavedContact(Struct):
    wayside: str
    token: int | None
    sequence: int | None
    request_at_s: float
    heard_s: float
    part: MovementAuthority | None
    ahead: Neighbour | None
    behind: Neighbour | None
    others: tuple[str, ...]


class SavedVobc(Struct, tag="vobc"):
    state: str
    authority: MovementAuthority | None
    missed: int
    wants_backup: bool
    counters: dict[str, int]
    direction: Direction | None
    ahead: Neighbour | None
    cycle_s: float
    miss_at_s: float
    contacts: list[SavedContact]


def encode(saved: SavedServer | SavedVobc) -> bytes:
    return VERSION + msgspec.msgpack.encode(saved)


def decode[Saved: (SavedServer, SavedVobc)](data: bytes, kind: type[Saved]) -> Saved:
    if not data.startswith(VERSION):
        raise ValueError("the polling snapshot is of a version that this release cannot read")
    try:
        return msgspec.msgpack.decode(data[len(VERSION) :], type=kind)
    except msgspec.DecodeError as error:
        raise ValueError(f"the polling snapshot is damaged: {error}") from None
