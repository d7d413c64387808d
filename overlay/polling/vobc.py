"""The train's half of the polling protocol."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import StrEnum
from random import Random

from msgspec.structs import asdict, replace

from overlay.polling import messages, snapshot
from overlay.polling.messages import Accept, MovementAuthority, Neighbour, Poll, Status

REQUEST_INTERVAL_S = 0.25
# A poll counts as missed once it is this much of a cycle late.
LATE_CYCLES = 0.5
# A train that has had neither an authority nor a poll for so long asks every zone.
SEARCH_AFTER_S = 3.0
# A train gives up a zone that it does not need once that has been silent for so long.
GIVE_UP_AFTER_S = 5.0


class VobcState(StrEnum):
    """The train may move only while it is `RUNNING`."""

    CONNECTING = "connecting"
    RUNNING = "running"
    HALTED = "halted"


@dataclass(slots=True)
class _Contact:
    """The train's dealings with one server. Near a border it has two."""

    # When the server last polled, or when the train first asked it to.
    heard_s: float = math.inf
    token: int | None = None
    sequence: int | None = None
    request_at_s: float = -math.inf
    # The part of the train's authority that lies in this server's zone.
    part: MovementAuthority | None = None
    ahead: Neighbour | None = None
    behind: Neighbour | None = None
    others: tuple[str, ...] = ()


class Vobc:
    """Answers polls, holds the movement authority, and halts when the polls stay away.

    Call `receive` for each message from the wayside, and `tick` at `deadline_s` or sooner; send
    what they return to the wayside. The train may run while `state` is running, and must never
    leave `authority`. `wants_backup` turns true after `switchover_after` missed polls.

    To cross borders, name in `waysides` all that the train has a path to, with the one to ask
    first in front. Then call `requests` in place of `tick`, and stay attached to `attached`.
    """

    def __init__(
        self,
        name: str,
        *,
        halt_after: int = 3,
        switchover_after: int | None = None,
        rng: Random | None = None,
        waysides: Sequence[str] = (),
    ) -> None:
        if halt_after < 1 or (switchover_after is not None and switchover_after < 1):
            raise ValueError("halt_after and switchover_after must be at least 1 missed poll")
        #: The train's name.
        self.name = name
        #: The waysides that the train has paths to.
        self.waysides = waysides
        #: Whether the train is connecting, running or halted.
        self.state = VobcState.CONNECTING
        #: The movement authority that the train holds, if any.
        self.authority: MovementAuthority | None = None
        #: How many polls in a row it has missed.
        self.missed = 0
        #: Whether the application should call `join_path` for a backup.
        self.wants_backup = False
        #: What has happened so far, by the name of each counter.
        self.counters: Counter[str] = Counter()
        self._halt_after = halt_after
        self._switchover_after = switchover_after or math.inf
        self._rng = rng or Random()
        self._contacts = {waysides[0] if waysides else "": _Contact()}
        # The train ahead, as the latest authority of any server named it.
        self._ahead: Neighbour | None = None
        self._direction: messages.Direction | None = None
        self._cycle_s = math.inf
        self._miss_at_s = math.inf
        self._has_searched = False

    @property
    def attached(self) -> Collection[str]:
        """The waysides that the train needs now."""
        return tuple(self._contacts)

    @property
    def deadline_s(self) -> float:
        """When `tick` or `requests` must next be called."""
        deadline_s = self._miss_at_s
        for contact in self._contacts.values():
            deadline_s = min(deadline_s, contact.request_at_s)
        return deadline_s

    def tick(self, now_s: float) -> bytes | None:
        """Count missed polls. Return a connection request if one is due."""
        self._count_missed(now_s)
        return self._request(now_s, next(iter(self._contacts.values())))

    def requests(self, now_s: float, status: Status) -> list[tuple[str, bytes]]:
        """Count missed polls. Return the requests that are due, each with its wayside."""
        self._count_missed(now_s)
        self._review_contacts(now_s, status)
        return [
            (wayside, request)
            for wayside, contact in self._contacts.items()
            if (request := self._request(now_s, contact))
        ]

    def receive(
        self,
        now_s: float,
        payload: bytes,
        status: Status,
        *,
        on_backup: bool = False,
        sender: str | None = None,
    ) -> bytes | None:
        """Take any bytes from a wayside. Return the reply if they are a poll of this train."""
        try:
            message = messages.decode_untrusted(payload)
        except messages.MalformedError:
            self.counters["malformed"] += 1
            return None
        if sender is None or not self.waysides:
            sender = next(iter(self._contacts))
        contact = self._contacts.get(sender)
        if contact and isinstance(message, Accept) and message.token == contact.token:
            contact.token, contact.sequence = None, message.sequence
            self._cycle_s = message.cycle_ms / 1000
            contact.request_at_s = now_s + (1 + LATE_CYCLES) * self._cycle_s
        elif (
            contact
            and isinstance(message, Poll)
            and message.vobc == self.name
            and contact.sequence is not None
            # The server advances the number only after our reply, so any other is stale.
            and message.sequence - contact.sequence in (0, 1)
        ):
            self.wants_backup &= on_backup
            reply = self._answer(now_s, contact, message, status)
            self._follow(sender, message, status)
            return reply
        else:
            self.counters["ignored"] += 1
        return None

    def ask_again(self, wayside: str) -> None:
        """Have a request sent at once, because this wayside has restarted and knows no train.

        Call it for a `PeerLeft` with the reason `restarted`. A train that waits for a missed poll
        instead has used up most of the time in which a poor link may fail without a halt.
        """
        for name, contact in self._contacts.items():
            if name == wayside or not self.waysides:
                contact.request_at_s = -math.inf

    def snapshot(self, clock_offset_s: float = 0.0) -> bytes:
        """The state, for `restore`. The offset turns our times into those of a shared clock."""
        contacts = [
            snapshot.SavedContact(
                wayside,
                each.token,
                each.sequence,
                each.request_at_s + clock_offset_s,
                each.heard_s + clock_offset_s,
                each.part,
                each.ahead,
                each.behind,
                each.others,
            )
            for wayside, each in self._contacts.items()
        ]
        saved = snapshot.SavedVobc(
            state=self.state,
            authority=self.authority,
            missed=self.missed,
            wants_backup=self.wants_backup,
            counters=dict(self.counters),
            direction=self._direction,
            ahead=self._ahead,
            cycle_s=self._cycle_s,
            miss_at_s=self._miss_at_s + clock_offset_s,
            contacts=contacts,
        )
        return snapshot.encode(saved)

    def restore(self, data: bytes, clock_offset_s: float = 0.0) -> None:
        """Go on from a `snapshot`. Raises ValueError, and changes nothing, if it is unreadable."""
        saved = snapshot.decode(data, snapshot.SavedVobc)
        self.state, self.authority = VobcState(saved.state), saved.authority
        self.missed, self.wants_backup = saved.missed, saved.wants_backup
        self.counters = Counter(saved.counters)
        self._direction, self._ahead = saved.direction, saved.ahead
        self._cycle_s, self._miss_at_s = saved.cycle_s, saved.miss_at_s - clock_offset_s
        self._contacts = {}
        for fields in map(asdict, saved.contacts):
            wayside = fields.pop("wayside")
            contact = self._contacts[wayside] = _Contact(**fields)
            contact.request_at_s -= clock_offset_s
            contact.heard_s -= clock_offset_s

    def _count_missed(self, now_s: float) -> None:
        if now_s < self._miss_at_s:
            return
        polls = 1 + math.floor((now_s - self._miss_at_s) / self._cycle_s)
        self._miss_at_s += polls * self._cycle_s
        self.missed += polls
        self.counters["missed_polls"] += polls
        if self.missed >= self._switchover_after:
            self.wants_backup = True
        if self.missed >= self._halt_after and self.state is VobcState.RUNNING:
            self.state = VobcState.HALTED
            self.counters["halts"] += 1

    def _request(self, now_s: float, contact: _Contact) -> bytes | None:
        if now_s < contact.request_at_s:
            return None
        # Keep asking, because a server that has restarted polls only the trains that ask.
        contact.request_at_s = now_s + REQUEST_INTERVAL_S
        contact.heard_s = min(contact.heard_s, now_s)
        if contact.token is None:
            contact.token = self._rng.getrandbits(messages.NUMBER_BITS)
        return messages.encode(messages.Request(contact.token))

    def _review_contacts(self, now_s: float, status: Status) -> None:
        """Choose the zones that no server can tell the train about, because it hears none."""
        contacts = self._contacts
        if self.waysides and any(name not in self.waysides for name in contacts):
            known = {name: each for name, each in contacts.items() if name in self.waysides}
            contacts = self._contacts = known or {self.waysides[0]: _Contact()}
            self._join_parts(status)
        if self.authority is not None:
            self._has_searched = False
            named = {name for each in contacts.values() if each.part for name in each.others}
            for name, each in list(contacts.items()):
                if not each.part and name not in named and now_s >= each.heard_s + GIVE_UP_AFTER_S:
                    del contacts[name]
        elif (
            # Each zone would give a place of its own to a train that has none.
            status.position_m is not None
            and not self._has_searched
            and all(now_s >= each.heard_s + SEARCH_AFTER_S for each in contacts.values())
        ):
            self._has_searched = True
            for name in self.waysides:
                contacts.setdefault(name, _Contact())

    def _answer(self, now_s: float, contact: _Contact, poll: Poll, status: Status) -> bytes:
        if status.direction != self._direction:
            self._direction, self._ahead = status.direction, None
            for each in self._contacts.values():
                each.ahead = each.behind = None
        # Take an authority only from a new sequence number. A repeated poll must not restore track
        # that we have given back, and this train may already have answered the first number before
        # it restarted.
        is_new = poll.sequence != contact.sequence
        if is_new and poll.authority is not None and poll.authority.direction == status.direction:
            contact.part, contact.ahead, contact.behind = poll.authority, poll.ahead, poll.behind
            self._ahead = poll.ahead
        self._join_parts(status)
        contact.token, contact.sequence, contact.heard_s = None, poll.sequence, now_s
        contact.request_at_s = self._miss_at_s = now_s + (1 + LATE_CYCLES) * self._cycle_s
        self.state, self.missed = VobcState.RUNNING, 0
        self.counters["polls"] += 1
        held_end_m = self.authority.end_m if self.authority else None
        ahead = contact.ahead if contact.part else self._ahead
        reply = messages.Reply(poll.sequence, status, held_end_m, ahead, contact.behind)
        return messages.encode(reply)

    def _follow(self, sender: str, poll: Poll, status: Status) -> None:
        """Turn to the zones that a poll names, and leave a zone that has released the train."""
        self._contacts[sender].others = poll.others
        for name in poll.others:
            if name in self.waysides:
                self._contacts.setdefault(name, _Contact())
        if poll.released and len(self._contacts) > 1:
            del self._contacts[sender]
            self._join_parts(status)

    def _join_parts(self, status: Status) -> None:
        """Make one authority of the parts that follow on each other, and give up the rest.

        A part beyond a gap must go, because its server is told that the train does not hold it.
        """
        way, parts = status.direction, []
        for contact in self._contacts.values():
            if part := _from_rear(contact.part, status):
                parts.append((part, contact))
            contact.part = None
        joined: MovementAuthority | None = None
        held: list[tuple[MovementAuthority, _Contact]] = []
        for part, contact in sorted(parts, key=lambda pair: pair[0].start_m * way):
            if joined is not None and part.start_m == joined.end_m:
                speed_mps = min(joined.speed_mps, part.speed_mps)
                joined = replace(joined, end_m=part.end_m, speed_mps=speed_mps)
            elif joined is None or not _holds_front(joined, status):
                joined, held = part, []
            else:
                break
            held.append((part, contact))
        self.authority = joined if joined and _holds_front(joined, status) else None
        if self.authority is not None:
            for part, contact in held:
                contact.part = part


def _from_rear(part: MovementAuthority | None, status: Status) -> MovementAuthority | None:
    """Trim an authority to start at the train's rear. Returns None if the train has left it."""
    way = status.direction
    if part is None or part.direction != way:
        return None
    if status.position_m is None:
        return part
    rear_m = max(part.start_m * way, status.position_m * way - status.length_m)
    return replace(part, start_m=rear_m * way) if rear_m <= part.end_m * way else None


def _holds_front(authority: MovementAuthority, status: Status) -> bool:
    way, front_m = status.direction, status.position_m
    return front_m is None or authority.start_m * way <= front_m * way <= authority.end_m * way
