"""The train's half of the polling protocol."""

import math
from collections import Counter
from enum import StrEnum
from random import Random

from msgspec.structs import replace

from overlay.polling import messages
from overlay.polling.messages import Accept, MovementAuthority, Neighbour, Poll, Status

REQUEST_INTERVAL_S = 0.25
# A poll counts as missed once it is this much of a cycle late.
LATE_CYCLES = 0.5


class VobcState(StrEnum):
    CONNECTING = "connecting"
    RUNNING = "running"
    HALTED = "halted"


class Vobc:
    """Answers polls, holds the movement authority, and halts when the polls stay away.

    Call `receive` for each message from the wayside, and `tick` at `deadline_s` or sooner; send
    what they return to the wayside. The train may run while `state` is running, and must never
    leave `authority`. `wants_backup` turns true after `switchover_after` missed polls.
    """

    def __init__(
        self,
        name: str,
        *,
        halt_after: int = 3,
        switchover_after: int | None = None,
        rng: Random | None = None,
    ) -> None:
        if halt_after < 1 or (switchover_after is not None and switchover_after < 1):
            raise ValueError("halt_after and switchover_after must be at least 1 missed poll")
        self.name = name
        self.state = VobcState.CONNECTING
        self.authority: MovementAuthority | None = None
        self.missed = 0
        self.wants_backup = False
        self.counters: Counter[str] = Counter()
        self._halt_after = halt_after
        self._switchover_after = switchover_after or math.inf
        self._rng = rng or Random()
        self._ahead: Neighbour | None = None
        self._behind: Neighbour | None = None
        self._direction: messages.Direction | None = None
        self._token: int | None = None
        self._sequence: int | None = None
        self._cycle_s = math.inf
        self._request_at_s = -math.inf
        self._miss_at_s = math.inf

    @property
    def deadline_s(self) -> float:
        return min(self._request_at_s, self._miss_at_s)

    def tick(self, now_s: float) -> bytes | None:
        """Count missed polls. Return a connection request if one is due."""
        if now_s >= self._miss_at_s:
            self._miss(1 + math.floor((now_s - self._miss_at_s) / self._cycle_s))
        if now_s < self._request_at_s:
            return None
        # Keep asking, because a server that has restarted polls only the trains that ask.
        self._request_at_s = now_s + REQUEST_INTERVAL_S
        if self._token is None:
            self._token = self._rng.getrandbits(messages.NUMBER_BITS)
        return messages.encode(messages.Request(self._token))

    def receive(
        self, now_s: float, payload: bytes, status: Status, *, on_backup: bool = False
    ) -> bytes | None:
        """Take any bytes from the wayside. Return the reply if they are a poll of this train."""
        try:
            message = messages.decode_untrusted(payload)
        except messages.MalformedError:
            self.counters["malformed"] += 1
            return None
        if isinstance(message, Accept) and message.token == self._token:
            self._token, self._sequence = None, message.sequence
            self._cycle_s = message.cycle_ms / 1000
            self._request_at_s = now_s + (1 + LATE_CYCLES) * self._cycle_s
        elif (
            isinstance(message, Poll)
            and message.vobc == self.name
            and self._sequence is not None
            # The server advances the number only after our reply, so any other is stale.
            and message.sequence - self._sequence in (0, 1)
        ):
            self.wants_backup &= on_backup
            return self._answer(now_s, message, status)
        else:
            self.counters["ignored"] += 1
        return None

    def _miss(self, polls: int) -> None:
        self._miss_at_s += polls * self._cycle_s
        self.missed += polls
        self.counters["missed_polls"] += polls
        if self.missed >= self._switchover_after:
            self.wants_backup = True
        if self.missed >= self._halt_after and self.state is VobcState.RUNNING:
            self.state = VobcState.HALTED
            self.counters["halts"] += 1

    def _answer(self, now_s: float, poll: Poll, status: Status) -> bytes:
        if status.direction != self._direction:
            self._direction, self._ahead, self._behind = status.direction, None, None
        # Take an authority only from a new sequence number. A repeated poll must not restore track
        # that we have given back, and this train may already have answered the first number before
        # it restarted.
        is_new = poll.sequence != self._sequence
        if is_new and poll.authority is not None and poll.authority.direction == status.direction:
            self.authority, self._ahead, self._behind = poll.authority, poll.ahead, poll.behind
        self.authority = _still_needed(self.authority, status)
        self._token, self._sequence = None, poll.sequence
        self._request_at_s = self._miss_at_s = now_s + (1 + LATE_CYCLES) * self._cycle_s
        self.state, self.missed = VobcState.RUNNING, 0
        self.counters["polls"] += 1
        held_end_m = self.authority.end_m if self.authority else None
        reply = messages.Reply(poll.sequence, status, held_end_m, self._ahead, self._behind)
        return messages.encode(reply)


def _still_needed(authority: MovementAuthority | None, status: Status) -> MovementAuthority | None:
    """Trim the authority to start at the train's rear. Returns None if the train is outside it."""
    way = status.direction
    if authority is None or authority.direction != way:
        return None
    if status.position_m is None:
        return authority
    if not authority.start_m * way <= status.position_m * way <= authority.end_m * way:
        return None
    rear_m = max(authority.start_m * way, status.position_m * way - status.length_m)
    return replace(authority, start_m=rear_m * way)
