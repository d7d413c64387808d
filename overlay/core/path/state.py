"""The states of a path, and every way from one to another."""

from enum import StrEnum
from typing import Final

from overlay.core.events import PathState

IDLE: Final = PathState.IDLE
JOINING: Final = PathState.JOINING
UP: Final = PathState.UP
DOWN: Final = PathState.DOWN


class Trigger(StrEnum):
    """Why a path changes state. The value is the `reason` of the event."""

    WANTED = "wanted"
    ANSWERED = "answered"
    SILENCE = "silence"
    LINK_LOST = "link-lost"
    STARVED = "starved"
    LEFT = "left"
    PEER_LEFT = "peer-left"
    PEER_RESTARTED = "peer-restarted"


# A pair that is not listed changes nothing.
TRANSITIONS: Final = {
    (IDLE, Trigger.WANTED): JOINING,
    (DOWN, Trigger.WANTED): JOINING,
    (JOINING, Trigger.ANSWERED): UP,
    (DOWN, Trigger.ANSWERED): UP,
    (JOINING, Trigger.SILENCE): DOWN,
    (UP, Trigger.SILENCE): DOWN,
    (JOINING, Trigger.LINK_LOST): DOWN,
    (UP, Trigger.LINK_LOST): DOWN,
    (UP, Trigger.STARVED): DOWN,
    (JOINING, Trigger.LEFT): IDLE,
    (UP, Trigger.LEFT): IDLE,
    (DOWN, Trigger.LEFT): IDLE,
    (UP, Trigger.PEER_LEFT): DOWN,
    (UP, Trigger.PEER_RESTARTED): JOINING,
}
