"""The messages of a trial, and each end's account of them.

There is no separate control channel. Every message carries the trial's stage and its sender's
tallies, so control is authenticated by the overlay and survives loss. Each end times arrivals on
its own clock, and only intervals cross the link: the clocks need not agree.
"""

import math
from enum import IntEnum
from functools import partial
from typing import Annotated

import msgspec
import trio

from overlay import Node
from overlay.core.settings import LIFETIME_MS_MAX
from overlay_lab.bench.switchover.plan import MESSAGE_BYTES, MESSAGE_INTERVAL_S

MAGIC = b"swo\x01"  # the last byte is the version
# Far more than the longest trial offers. It bounds what a train can make the wayside remember.
NUMBER_MAX = 100_000
TOKEN_BYTES = 16


class Stage(IntEnum):
    """The train moves a trial on, and the wayside follows."""

    SETUP = 0
    SWITCHOVER = 1
    FAILBACK = 2
    DONE = 3


COUNTED = (Stage.SWITCHOVER, Stage.FAILBACK)


class Tally(msgspec.Struct, array_like=True):
    """One end's account of one stage: what it offered, and what it got from the other."""

    offered: int = 0
    received: int = 0
    doubled: int = 0
    highest: int = 0
    gap_ms: float = 0.0


class Echo(msgspec.Struct, array_like=True, frozen=True):
    """Where the wayside returns bare datagrams, and the token that they must start with."""

    port: Annotated[int, msgspec.Meta(ge=1, le=65_535)]
    token: Annotated[bytes, msgspec.Meta(min_length=TOKEN_BYTES, max_length=TOKEN_BYTES)]


class Note(msgspec.Struct, array_like=True):
    trial_id: Annotated[int, msgspec.Meta(ge=0)]
    lifetime_ms: Annotated[int, msgspec.Meta(ge=1, le=LIFETIME_MS_MAX)]
    stage: Stage
    number: Annotated[int, msgspec.Meta(ge=0, le=NUMBER_MAX)]
    tallies: dict[Stage, Tally]
    echo: Echo | None


_DECODER = msgspec.msgpack.Decoder(Note)


def decode(payload: bytes) -> Note | None:
    """None for a message of any other application."""
    start = len(MAGIC) + 1
    if len(payload) != MESSAGE_BYTES or not payload.startswith(MAGIC):
        return None
    try:
        note = _DECODER.decode(payload[start : start + payload[start - 1]])
    except msgspec.DecodeError, RecursionError:
        return None
    return note if note.tallies.keys() == set(COUNTED) else None


class Exchange:
    """One end of one trial. Time is an argument."""

    def __init__(self, trial_id: int, lifetime_ms: int, echo: Echo | None = None) -> None:
        self.trial_id = trial_id
        self.lifetime_ms = lifetime_ms
        self.stage = Stage.SETUP
        self.tallies = {stage: Tally() for stage in COUNTED}
        # The other end's, as of the newest message.
        self.peer_stage = Stage.SETUP
        self.peer_tallies = {stage: Tally() for stage in COUNTED}
        self._echo = echo
        self._seen: set[tuple[Stage, int]] = set()
        self._newest = (Stage.SETUP, -1)
        self._offered = dict.fromkeys(Stage, 0)
        self._arrived_s: float | None = None

    def offer(self) -> bytes:
        """The next payload. It counts as offered whether or not the node takes it."""
        number = self._offered[self.stage] = min(self._offered[self.stage] + 1, NUMBER_MAX)
        if self.stage in COUNTED:
            self.tallies[self.stage].offered = number
        note = Note(self.trial_id, self.lifetime_ms, self.stage, number, self.tallies, self._echo)
        body = msgspec.msgpack.encode(note)
        return (MAGIC + bytes([len(body)]) + body).ljust(MESSAGE_BYTES, b"\0")

    def take(self, now_s: float, note: Note) -> None:
        key = (note.stage, note.number)
        if note.stage in COUNTED:
            tally = self.tallies[note.stage]
            if key in self._seen:
                tally.doubled += 1
                return
            self._seen.add(key)
            tally.received += 1
            tally.highest = max(tally.highest, note.number)
        self.note_silence(now_s)
        self._arrived_s = now_s
        if key > self._newest:
            self._newest = key
            self.peer_stage, self.peer_tallies = note.stage, note.tallies

    def note_silence(self, now_s: float) -> None:
        """A silence belongs to the stage in which it began, whichever message ends it."""
        if self._arrived_s is not None and self.peer_stage in COUNTED:
            tally = self.tallies[self.peer_stage]
            tally.gap_ms = max(tally.gap_ms, (now_s - self._arrived_s) * 1000)

    def is_settled(self) -> bool:
        """Whether both ends have stopped counting, and each has all that the other offered."""
        return self.peer_stage is Stage.DONE and all(
            self.tallies[stage].received == self.peer_tallies[stage].offered
            and self.tallies[stage].offered == self.peer_tallies[stage].received
            for stage in COUNTED
        )


def send_next(nursery: trio.Nursery, node: Node, peer: str, exchange: Exchange) -> None:
    """Wait for room as `send` does, but in the background: the next message is due regardless."""
    payload, lifetime_ms = exchange.offer(), exchange.lifetime_ms
    try:
        node.send_nowait(peer, payload, lifetime_ms=lifetime_ms)
    except trio.WouldBlock:
        nursery.start_soon(partial(node.send, peer, payload, lifetime_ms=lifetime_ms))


def next_tick_s(due_s: float, now_s: float) -> float:
    """Ticks that a pause has swallowed are skipped: a burst would flatter the next gap."""
    return due_s + MESSAGE_INTERVAL_S * max(1, math.ceil((now_s - due_s) / MESSAGE_INTERVAL_S))
