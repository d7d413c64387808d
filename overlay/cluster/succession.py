"""What a backend passes to the process that takes over from it on the same machine.

The new process subscribes to the holder's frames before it asks, so none is lost in the pause. Both
processes thus get some batches, and the batches' numbers say where the new one must begin.
"""

from collections import deque
from collections.abc import Iterator

import msgspec

from overlay.cluster.messages import Batch, Id, Item, Term
from overlay.cluster.redis import QUEUE_FRAMES_MAX

VERSION = 1


class SavedProcess(msgspec.Struct, frozen=True):
    id: Id
    gateway: str | None
    server: str  # the address of the Redis server on which its frames last came
    batch: int  # the highest number among its batches


class SavedBackend(msgspec.Struct, frozen=True):
    """Within a version, fields may be added if they have a default."""

    version: int
    id: Id
    term: Term
    processes: list[SavedProcess]
    # The frames that the node has not read yet, each with its gateway's id.
    unread: list[tuple[Id, Item]]


def encode(saved: SavedBackend) -> bytes:
    return msgspec.msgpack.encode(saved)


def decode(state: bytes) -> SavedBackend:
    """Raises ValueError."""
    saved = msgspec.msgpack.decode(state, type=SavedBackend)
    if saved.version != VERSION:
        raise ValueError(f"it is of version {saved.version}, and this release reads {VERSION}")
    return saved


class Overheard:
    """The latest batches that were meant for the holder, each with its Redis server."""

    def __init__(self) -> None:
        self._batches: deque[tuple[int, Batch]] = deque()
        self._frames = 0

    def add(self, server: int, batch: Batch) -> None:
        if not batch.number or not batch.items:
            return  # We could not tell whether the holder has had it. Its trains will send again.
        self._batches.append((server, batch))
        self._frames += len(batch.items)
        while self._frames > QUEUE_FRAMES_MAX:
            self._frames -= len(self._batches.popleft()[1].items)

    def __iter__(self) -> Iterator[tuple[int, Batch]]:
        return iter(self._batches)
