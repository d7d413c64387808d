"""Reassembles a record that was too large for its path, and so came in several frames."""

from typing import Final

from overlay.core.wire import frames

# Slices leave back to back, so only reordering can leave more than one record half-built.
UNFINISHED_MAX: Final = 4


class SliceAssembler:
    def __init__(self) -> None:
        # By the serial of the session and the counter of the record's first frame.
        self._unfinished: dict[tuple[int, int], dict[int, bytes]] = {}

    def add(self, serial: int, counter: int, part: frames.Slice) -> frames.Records | None:
        """Return the record once this slice completes it."""
        key = serial, counter - part.index
        bodies = self._unfinished.setdefault(key, {})
        bodies[part.index] = part.body
        if all(index in bodies for index in range(part.total)):
            del self._unfinished[key]
            whole = b"".join([bodies[index] for index in range(part.total)])
            return frames.decode_records_untrusted(whole)
        if len(self._unfinished) > UNFINISHED_MAX:
            del self._unfinished[next(iter(self._unfinished))]
        return None
