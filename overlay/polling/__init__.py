"""The polling protocol between a wayside server and each train's on-board controller (VOBC).

`Server` and `Vobc` do no I/O and read no clock: they take the time and a payload, and return
payloads to send. They show how to use the overlay, and are not a certified safety layer.
"""

from overlay.polling.messages import Direction, MovementAuthority, Status
from overlay.polling.server import PolledTrain, Server
from overlay.polling.vobc import Vobc, VobcState
from overlay.polling.zone import Border

__all__ = [
    "Border",
    "Direction",
    "MovementAuthority",
    "PolledTrain",
    "Server",
    "Status",
    "Vobc",
    "VobcState",
]
