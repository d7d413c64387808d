"""What the parts of a process pass to the process that takes over from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from socket import socket
from typing import Any

# The names of the library's own handovers start with this, and an application's may not.
RESERVED = "/"
# The name under which a control server passes on its lease and its gateways.
GATEWAYS = RESERVED + "gateways"


class TakenOver(Exception):
    """Another process has taken this node over, and carries on in its place."""


@dataclass(frozen=True, slots=True)
class Handover:
    """An application's state and sockets, on their way to the next process.

    Anything with a `fileno` may be given as a socket. A socket arrives as a
    `socket.socket`, and any other file as an `io.FileIO`.
    """

    state: bytes = b""
    sockets: Mapping[str, socket | Any] = field(default_factory=dict)


# Looks at what a new process is about to inherit, and raises ValueError or ConfigError to refuse.
Check = Callable[[Mapping[str, Handover]], object]


class Handovers:
    """One node's handovers: those that it has inherited, and those that it will pass on."""

    def __init__(self) -> None:
        self.savers: dict[str, Callable[[], Handover]] = {}
        self._inherited: dict[str, Handover] = {}
        # False in the new process until the commit point, and in the old one from then on.
        # Meanwhile nothing may be sent or released, since the other process is the node.
        self.in_charge = True

    def on_take_over(self, name: str, save: Callable[[], Handover]) -> None:
        self.savers[name] = save

    def inherit(self, handovers: Mapping[str, Handover]) -> None:
        self._inherited = dict(handovers)

    def inherited(self, name: str) -> Handover | None:
        """Each is given out once. Its sockets then belong to the caller."""
        return self._inherited.pop(name, None)

    def of_application(self) -> dict[str, Handover]:
        """What is still to be given out, apart from the library's own."""
        return {name: h for name, h in self._inherited.items() if not name.startswith(RESERVED)}

    def close_unclaimed(self) -> None:
        """Close the sockets that nothing has asked for, which would otherwise hold their ports."""
        for name, handover in self._inherited.items():
            for each in handover.sockets.values():
                each.close()
            self._inherited[name] = Handover(handover.state)
