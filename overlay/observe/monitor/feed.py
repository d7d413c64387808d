"""What a node tells its monitor's process: one line of JSON for each part of a snapshot.

The process asks with one byte. The node sets the pace, whatever is asked of it.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import msgspec
import trio

from overlay.core.engine import Engine
from overlay.core.events import Alarm, Event, PathChanged, PathState, PeerLeft, Switchover
from overlay.observe.status import PeerStatus, Status, node_status, peer_slices

ASK = b"?"
# Enough for a switchover and a failback of 2,000 trains between two snapshots.
EVENTS_MAX = 8192
SLICE_EVENTS = 64
REST_S_MIN = 0.05
REST_S_PER_PEER = 0.0005


class Note(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """An event of the timeline. `kind` is `switchover`, `path-down`, `alarm` or `left`."""

    unix_s: float
    kind: str
    peer: str
    reason: str
    path: str | None = None
    old_path: str | None = None


class Part(msgspec.Struct, frozen=True, omit_defaults=True):
    """The part with a `status` is the last of a snapshot."""

    peers: dict[str, PeerStatus] = {}
    notes: list[Note] = []
    status: Status | None = None


def rest_s(peers: int) -> float:
    """The pause after a snapshot. It grows with the fleet, so that the share of CPU does not."""
    return max(REST_S_MIN, peers * REST_S_PER_PEER)


class Feed:
    def __init__(self, engine: Engine, now: Callable[[], int]) -> None:
        self._engine, self._now = engine, now
        self._notes: deque[Note] = deque(maxlen=EVENTS_MAX)

    def note(self, event: Event) -> None:
        fields: tuple[Any, ...]
        match event:
            case PathChanged(state=PathState.DOWN):
                fields = "path-down", event.peer, event.reason, event.path
            case Switchover():
                fields = "switchover", event.peer, event.reason, event.new_path, event.old_path
            case Alarm():
                fields = "alarm", event.peer, event.reason, event.path
            case PeerLeft():
                fields = "left", event.peer, event.reason
            case _:
                return
        if len(self._notes) == EVENTS_MAX:
            self._engine.counters["monitor_events_dropped"] += 1
        self._notes.append(Note(time.time(), *fields))

    async def answer(self, stream: trio.abc.Stream) -> None:
        """Returns when the other end is gone."""

        async def send(part: Part) -> None:
            await stream.send_all(msgspec.json.encode(part) + b"\n")

        try:
            while await stream.receive_some():
                async for peers in peer_slices(self._engine, self._now):
                    await send(Part(peers=peers))
                # The events follow the peers, so that a peer which has just gone has its reason.
                for _ in range(0, len(self._notes), SLICE_EVENTS):
                    count = min(SLICE_EVENTS, len(self._notes))
                    await send(Part(notes=[self._notes.popleft() for _ in range(count)]))
                await send(Part(status=node_status(self._engine, self._now())))
                await trio.sleep(rest_s(len(self._engine.inspect.peer_names())))
        except trio.BrokenResourceError:
            pass
