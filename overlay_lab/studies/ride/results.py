"""What a ride is, and what came of it."""

from dataclasses import dataclass
from typing import Literal

Direction = Literal["up", "down"]


@dataclass(frozen=True, slots=True)
class Trip:
    """`dead` names an access point. One that is `beaconing` is heard, but passes nothing on."""

    scheme: str
    direction: Direction = "up"
    seed: int = 0
    dead: str | None = None
    beaconing: bool = False


@dataclass(frozen=True, slots=True)
class Halt:
    """`resumed_m` is where the polls came back, if they did.

    With `unknown_signal`, an access point that may have served there has no figure.
    """

    position_m: float
    resumed_m: float | None
    unknown_signal: bool


@dataclass(frozen=True, slots=True)
class Handoff:
    """The leading path's access point changed."""

    position_m: float
    old: str
    new: str
    gap_ms: float


@dataclass(frozen=True, slots=True)
class Traffic:
    """Both directions together. `link_bytes` is all that was offered to the links."""

    handoffs: tuple[Handoff, ...]
    gap_ms_max: float
    gap_position_m: float | None
    messages_sent: int
    messages_lost: int
    link_bytes: int


@dataclass(frozen=True, slots=True)
class Ride:
    """With a dead access point only the polls run, and there is no `traffic`."""

    trip: Trip
    halts: tuple[Halt, ...]
    polls: int
    polls_missed: int
    two_paths_share: float
    traffic: Traffic | None
