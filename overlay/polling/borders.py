"""What a server and the servers of the neighbouring zones tell each other about their borders."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from overlay.polling.line import Line
from overlay.polling.messages import Direction, Edge, Greeting, Neighbour
from overlay.polling.snapshot import SavedBorder
from overlay.polling.zone import Zone

# A neighbour counts as silent once it has sent no greeting for this many cycles.
SILENT_AFTER_CYCLES = 4


@dataclass(slots=True)
class _OtherServer:
    """`exit` is the direction of the trains that leave for its zone."""

    exit: Direction
    border_m: float
    # Whether its latest greeting put the border where we do. None until the first one.
    agrees: bool | None = None
    heard_s: float = -math.inf
    # Whether it has given back all that it knew of the trains of an earlier server of this zone.
    has_reminded: bool = False
    # Its last train before the border, which it will want back if it restarts.
    leaving: Neighbour | None = None


class Borders:
    """Greets each neighbouring server once in a cycle, and knows whether it agrees."""

    def __init__(self, zone: Zone, line: Line, cycle_s: float) -> None:
        self._line = line
        self._silence_s = SILENT_AFTER_CYCLES * cycle_s
        self._neighbours = {
            border.wayside: _OtherServer(way, border.position_m)
            for way, border in zone.exits.items()
        }

    @property
    def waysides(self) -> Collection[str]:
        return self._neighbours.keys()

    def agrees(self, wayside: str) -> bool | None:
        return self._neighbours[wayside].agrees

    def is_silent(self, now_s: float, wayside: str) -> bool:
        return now_s >= self._neighbours[wayside].heard_s + self._silence_s

    def greeting(self, wayside: str, *, listening: bool) -> Greeting:
        neighbour = self._neighbours[wayside]
        # Until we have had back what it keeps for us, and heard our trains, it knows better.
        is_informed = neighbour.has_reminded and not listening
        own = self._line.edge(neighbour.exit) if is_informed else None
        kept = Edge(self._line.beyond[neighbour.exit], neighbour.leaving)
        return Greeting(neighbour.border_m, neighbour.exit, own, kept, listening)

    def receive(self, now_s: float, wayside: str, greeting: Greeting) -> None:
        neighbour = self._neighbours[wayside]
        neighbour.heard_s = now_s
        neighbour.agrees = (
            greeting.border_m == neighbour.border_m and greeting.exit != neighbour.exit
        )
        if not neighbour.agrees:
            return
        if not neighbour.has_reminded:
            neighbour.has_reminded = not greeting.listening
            self._line.recall_edge(neighbour.exit, greeting.kept)
        if greeting.own is not None:
            neighbour.leaving = greeting.own.leaving
            self._line.note_beyond(neighbour.exit, greeting.own.entering)

    def save(self, offset_s: float) -> list[SavedBorder]:
        return [
            SavedBorder(
                name,
                each.border_m,
                each.agrees,
                each.heard_s + offset_s,
                each.has_reminded,
                each.leaving,
            )
            for name, each in self._neighbours.items()
        ]

    def restore(self, borders: list[SavedBorder], offset_s: float) -> None:
        for saved in borders:
            neighbour = self._neighbours.get(saved.wayside)
            if neighbour and neighbour.border_m == saved.border_m:
                neighbour.agrees, neighbour.leaving = saved.agrees, saved.leaving
                neighbour.has_reminded = saved.has_reminded
                neighbour.heard_s = saved.heard_s - offset_s
