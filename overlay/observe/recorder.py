"""Remembers a node's last minutes of events, for looking into an incident. It keeps no payload."""

import re
from collections import deque
from dataclasses import dataclass
from functools import cache

import msgspec

from overlay.core.events import Event, MessageExpired
from overlay.core.settings import OTHER_SERVICES, SERVICES_MAX
from overlay.core.units import SECOND

WINDOW_S = 900
EVENTS_MAX = 100_000
# Expired messages are counted for each second, in a queue of their own. However many expire during
# an outage, they then push out none of the events that explain it.
TALLIES_MAX = 20_000

# An entry is the time in microseconds, the event's name, and its fields as JSON. It is a plain
# tuple, because the garbage collector stops tracking those.
Entry = tuple[int, str, bytes]

_encode = msgspec.json.Encoder().encode


class _Tally(msgspec.Struct, gc=False):
    """How many messages of one service to one peer expired for one reason, within one second."""

    at_us: int
    peer: str
    reason: str
    service: str
    count: int = 1


@dataclass(frozen=True, slots=True)
class Recording:
    """A copy of what a `Recorder` holds.

    `dropped` counts the entries that a full queue has pushed out while they were younger than
    `WINDOW_S`, since the node started.
    """

    events: list[Entry]
    tallies: list[_Tally]
    dropped: int


def tally_entry(tally: _Tally) -> Entry:
    fields = {
        "peer": tally.peer,
        "reason": tally.reason,
        "service": tally.service,
        "count": tally.count,
    }
    return tally.at_us, "messages_expired", _encode(fields)


@cache
def _name_of(kind: str) -> str:
    """Turn a class name such as `PeerJoined` into `peer_joined`."""
    return re.sub(r"(?<=.)(?=[A-Z])", "_", kind).lower()


class Recorder:
    def __init__(self) -> None:
        self._events: deque[Entry] = deque(maxlen=EVENTS_MAX)
        self._tallies: deque[_Tally] = deque(maxlen=TALLIES_MAX)
        self._current_tallies: dict[tuple[str, str, str], _Tally] = {}
        self._current_services: set[str] = set()
        self._current_until_us = 0
        self._dropped = 0

    def record(self, now: int, event: Event) -> None:
        if isinstance(event, MessageExpired):
            self._tally(now, event.peer, event.reason, event.service)
        else:
            self.note(now, _name_of(type(event).__name__), event)

    def note(self, now: int, name: str, fields: Event | dict[str, object]) -> None:
        """Record an entry under `name`.

        It need not be an `Event`: an operator's command is one too.
        """
        if len(self._events) == EVENTS_MAX:
            self._count_drop(now, self._events[0][0])
        self._events.append((now, name, _encode(fields)))

    def recording(self) -> Recording:
        """Copy the entries, oldest first. The caller must leave out those older than `WINDOW_S`."""
        return Recording(list(self._events), list(self._tallies), self._dropped)

    def _tally(self, now: int, peer: str, reason: str, service: str) -> None:
        if now >= self._current_until_us or len(self._current_tallies) == TALLIES_MAX:
            self._current_tallies.clear()
            self._current_services.clear()
            self._current_until_us = now + SECOND
        if len(self._current_services) < SERVICES_MAX:
            self._current_services.add(service)
        elif service not in self._current_services:
            service = OTHER_SERVICES
        if tally := self._current_tallies.get((peer, reason, service)):
            tally.count += 1
            return
        if len(self._tallies) == TALLIES_MAX:
            self._count_drop(now, self._tallies[0].at_us)
        self._current_tallies[peer, reason, service] = tally = _Tally(now, peer, reason, service)
        self._tallies.append(tally)

    def _count_drop(self, now: int, at_us: int) -> None:
        self._dropped += now - at_us <= WINDOW_S * SECOND
