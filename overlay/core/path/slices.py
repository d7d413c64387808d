"""Puts together a piece or a packet that was too large for its path, and came in several frames."""

from overlay.core.wire import frames as wire

# Slices leave back to back, so only reordering leaves more than one piece half-built.
UNFINISHED_MAX = 4


class Slices:
    def __init__(self) -> None:
        self.unfinished: dict[tuple[int, int], dict[int, bytes]] = {}

    def add(self, serial: int, counter: int, part: wire.Slice) -> wire.Records | None:
        """The record, once this slice completes it. `serial` is that of the frame's session."""
        key = serial, counter - part.place
        bodies = self.unfinished.setdefault(key, {})
        bodies[part.place] = part.body
        if all(place in bodies for place in range(part.total)):
            del self.unfinished[key]
            whole = b"".join(bodies[place] for place in range(part.total))
            return wire.decode_records_untrusted(whole)
        if len(self.unfinished) > UNFINISHED_MAX:
            del self.unfinished[next(iter(self.unfinished))]
        return None
