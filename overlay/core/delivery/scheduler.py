"""The pieces that wait for one path, in the order in which they will leave."""

from collections import deque
from typing import Final

from overlay.core.delivery.inbox import MESSAGE_COST_BYTES
from overlay.core.delivery.outbox import OUTBOX_BYTES_MAX, Outgoing

QUEUE_PIECES_MAX: Final = 2 * OUTBOX_BYTES_MAX // MESSAGE_COST_BYTES


class Scheduler:
    """Messages that fit one frame go ahead of fragments, so a poll overtakes a large message."""

    def __init__(self) -> None:
        self.wholes: deque[Outgoing] = deque()
        self.fragments: deque[Outgoing] = deque()

    def add(self, piece: Outgoing) -> None:
        queue = self.fragments if piece.total > 1 else self.wholes
        if len(queue) >= QUEUE_PIECES_MAX:  # a faster path has delivered most of these
            open_pieces = [queued for queued in queue if not queued.done]
            queue.clear()
            queue.extend(open_pieces)
        queue.append(piece)

    def add_first(self, piece: Outgoing) -> None:
        """Queue a piece that was lost, ahead of those that have not been sent."""
        (self.fragments if piece.total > 1 else self.wholes).appendleft(piece)

    def clear(self) -> None:
        self.wholes.clear()
        self.fragments.clear()


def fill(
    taken: list[Outgoing], queue: deque[Outgoing], stamp_us: int, room_bytes: int, oversize: bool
) -> int:
    """Move pieces from `queue` to `taken` while they fit, and return the room that is left.

    Pieces that are acknowledged or expired are skipped. With `oversize`, the first piece is taken
    whatever its size.
    """
    while queue:
        piece = queue[0]
        if not piece.done and piece.expires_us > stamp_us:
            if piece.record_bytes > room_bytes and (taken or not oversize):
                break
            taken.append(piece)
            room_bytes -= piece.record_bytes
        queue.popleft()
    return room_bytes
