"""The wayside's half of the polling protocol."""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from random import Random

from msgspec.structs import replace

from overlay.polling import messages, snapshot
from overlay.polling.borders import Borders
from overlay.polling.line import TRAINS_MAX, Grant, Line
from overlay.polling.messages import (
    CYCLE_MS_MAX,
    CYCLE_MS_MIN,
    Consent,
    Greeting,
    Offer,
    PollingMessage,
    Query,
    Reply,
    Request,
    Sighting,
    Status,
)
from overlay.polling.zone import Border, Zone

# A server that has just started does not know where the trains are, so for this many cycles it
# collects reports and grants no authority.
LISTEN_CYCLES = 4
# Each new train's slot in the cycle is this much further on. Multiples of the golden ratio are
# spread evenly, however many trains there are.
SLOT_STEP = (math.sqrt(5) - 1) / 2
# A train that has sent nothing for this many cycles may have left for good, so it is polled only
# once in `ABSENT_POLL_CYCLES`. A train that returns asks to be polled, which ends its absence.
ABSENT_AFTER_CYCLES = 120
ABSENT_POLL_CYCLES = 60
# After so many missed polls, the server asks its neighbours whether the train is with them.
QUERY_AFTER_MISSED = 2
# After so many, it forgets a train that has left the zone but has not confirmed its release.
FORGET_AFTER_MISSED = 4
# A query is passed on through at most so many zones.
QUERY_HOPS_MAX = 4


@dataclass(slots=True)
class PolledTrain:
    """A train as the server knows it: its last report, and the polls unanswered since."""

    status: Status | None = None
    missed: int = 0
    _sequence: int = field(default=0, repr=False)
    _unanswered: bytes | None = field(default=None, repr=False)
    _silent_cycles: int = field(default=0, repr=False)
    # When the newest poll first left.
    _polled_s: float = field(default=-math.inf, repr=False)
    # The train took `status` between these two times.
    _status_after_s: float = field(default=-math.inf, repr=False)
    _status_before_s: float = field(default=-math.inf, repr=False)
    # The next wayside, once it has agreed to take the train.
    _accepted_by: str | None = field(default=None, repr=False)
    # Whether the newest poll releases the train.
    _released: bool = field(default=False, repr=False)


class Server:
    """Polls every train once in a cycle, and keeps each behind the one ahead.

    Call `receive` for each message, and `tick` at `deadline_s` or sooner. On a line of
    several zones, `previous` is the border at the lower position, and `next` the one at the higher.
    """

    def __init__(
        self,
        now_s: float,
        *,
        cycle_ms: int = 500,
        rng: Random | None = None,
        previous: Border | None = None,
        next: Border | None = None,
    ) -> None:
        if not CYCLE_MS_MIN <= cycle_ms <= CYCLE_MS_MAX:
            raise ValueError(
                f"cycle_ms is {cycle_ms}, but must be from {CYCLE_MS_MIN} to {CYCLE_MS_MAX}"
            )
        #: What has happened so far, by the name of each counter.
        self.counters: Counter[str] = Counter()
        self._cycle_ms = cycle_ms
        self._cycle_s = cycle_ms / 1000
        self._rng = rng or Random()
        self._started_s = now_s
        self._zone = Zone(previous, next)
        self._line = Line(self._zone)
        self._borders = Borders(self._zone, self._line, self._cycle_s)
        self._greet_at_s = now_s if self._borders.waysides else math.inf
        self._ticked_s = now_s
        # What the next tick passes on from one neighbour to the other.
        self._passing: list[tuple[str, PollingMessage]] = []
        self._trains: dict[str, PolledTrain] = {}
        self._due: list[tuple[float, str]] = []
        # The new or absent trains that have been heard since the last tick, each with the time.
        self._returned: dict[str, float] = {}

    @property
    def trains(self) -> Mapping[str, PolledTrain]:
        """The trains that are polled, by name. There are 20,000 at most."""
        return self._trains

    @property
    def unheard(self) -> Collection[str]:
        """The trains that have not reported since the start, but that a neighbour remembers."""
        return self._line.unheard

    @property
    def borders(self) -> Mapping[str, str]:
        """For each neighbouring wayside: "agreed", "disputed", or "silent" if it is not heard."""
        states = dict.fromkeys(self._borders.waysides, "silent")
        for wayside in states:
            if not self._borders.is_silent(self._ticked_s, wayside):
                states[wayside] = "agreed" if self._borders.agrees(wayside) else "disputed"
        return states

    @property
    def deadline_s(self) -> float:
        """When `tick` must next be called."""
        return min(
            self._due[0][0] if self._due else math.inf, self._greet_at_s, *self._returned.values()
        )

    def receive(self, now_s: float, sender: str, payload: bytes) -> bytes | None:
        """Take any bytes from a member of the fleet. Return the answer to it, if there is one."""
        try:
            message = messages.decode_untrusted(payload)
        except messages.MalformedError:
            self.counters["malformed"] += 1
            return None
        if sender in self._borders.waysides:
            answer = self._hear_neighbour(now_s, sender, message)
            return messages.encode(answer) if answer else None
        if train := self._trains.get(sender):
            if train._silent_cycles > ABSENT_AFTER_CYCLES:
                self._returned[sender] = now_s
            train._silent_cycles = 0
        if isinstance(message, Request):
            return self._accept(now_s, sender, message)
        if (
            isinstance(message, Reply)
            and train is not None
            and train._unanswered is not None
            and message.sequence == train._sequence
        ):
            self._take_reply(now_s, sender, train, message)
        else:
            self.counters["ignored"] += 1
        return None

    def tick(self, now_s: float) -> list[tuple[str, bytes]]:
        """Return the messages that are due, each with the name of its train or wayside."""
        self._ticked_s = now_s
        names = dict.fromkeys(self._returned)
        self._returned.clear()
        while self._due and self._due[0][0] <= now_s:
            due_s, name = self._due[0]
            heapq.heapreplace(self._due, (self._next_slot_s(due_s, now_s), name))
            train = self._trains[name]
            train._silent_cycles += 1
            silent = train._silent_cycles
            if silent <= ABSENT_AFTER_CYCLES or silent % ABSENT_POLL_CYCLES == 0:
                names[name] = None
        due = [(name, self._poll(now_s, name)) for name in names]
        if self._borders.waysides:
            due += [(to, messages.encode(each)) for to, each in self._tell_neighbours(now_s, names)]
            for name in names:
                if name in self._line.departed and self._trains[name].missed >= FORGET_AFTER_MISSED:
                    self._stop_polling(name)
        return due

    def remove(self, name: str) -> None:
        """Free the track of a train that has left the line.

        A train that is only silent keeps it.
        """
        self._line.remove(name)
        self._stop_polling(name)

    def snapshot(self, clock_offset_s: float = 0.0) -> bytes:
        """The state, for `restore`. The offset turns our times into those of a shared clock."""
        offset_s, due_s = clock_offset_s, {name: at_s for at_s, name in self._due}
        trains = [
            snapshot.SavedTrain(
                name=name,
                status=train.status,
                missed=train.missed,
                sequence=train._sequence,
                unanswered=train._unanswered,
                silent_cycles=train._silent_cycles,
                due_s=due_s[name] + offset_s,
                polled_s=train._polled_s + offset_s,
                status_after_s=train._status_after_s + offset_s,
                status_before_s=train._status_before_s + offset_s,
                accepted_by=train._accepted_by,
                released=train._released,
            )
            for name, train in self._trains.items()
        ]
        saved = snapshot.SavedServer(
            started_s=self._started_s + offset_s,
            greet_at_s=self._greet_at_s + offset_s,
            counters=dict(self.counters),
            trains=trains,
            returned=list(self._returned),
            line=self._line.save(offset_s),
            borders=self._borders.save(offset_s),
        )
        return snapshot.encode(saved)

    def restore(self, data: bytes, clock_offset_s: float = 0.0) -> None:
        """Have a new server go on from a `snapshot`, with its own cycle and borders.

        Raises ValueError, and changes nothing, if the snapshot is unreadable or has more borders.
        """
        saved, offset_s = snapshot.decode(data, snapshot.SavedServer), clock_offset_s
        if len(saved.borders) > len(self._borders.waysides):
            # A server that lacked one would grant the track of its neighbour's zone.
            had = " and ".join(
                f"{each.wayside} at {each.border_m:.10g} m" for each in saved.borders
            )
            raise ValueError(f"a border is left out: the zone borders on {had}")
        self._returned = dict.fromkeys(saved.returned, self._started_s)
        self._started_s = saved.started_s - offset_s
        if self._borders.waysides and saved.borders:
            self._greet_at_s = saved.greet_at_s - offset_s
        self.counters = Counter(saved.counters)
        self._due = sorted((train.due_s - offset_s, train.name) for train in saved.trains)
        self._trains = {
            train.name: PolledTrain(
                status=train.status,
                missed=train.missed,
                _sequence=train.sequence,
                _unanswered=train.unanswered,
                _silent_cycles=train.silent_cycles,
                _polled_s=train.polled_s - offset_s,
                _status_after_s=train.status_after_s - offset_s,
                _status_before_s=train.status_before_s - offset_s,
                _accepted_by=train.accepted_by,
                _released=train.released,
            )
            for train in saved.trains
        }
        self._line.restore(saved.line, offset_s)
        self._borders.restore(saved.borders, offset_s)

    def _is_listening(self, now_s: float) -> bool:
        return now_s < self._started_s + LISTEN_CYCLES * self._cycle_s

    def _stop_polling(self, name: str) -> None:
        self._returned.pop(name, None)
        if self._trains.pop(name, None):
            self._due = sorted(entry for entry in self._due if entry[1] != name)

    def _next_slot_s(self, slot_s: float, now_s: float) -> float:
        """The train's next slot after `now_s`. Cycles that were missed in a pause are skipped."""
        slot_s += (math.floor((now_s - slot_s) / self._cycle_s) + 1) * self._cycle_s
        return slot_s if slot_s > now_s else slot_s + self._cycle_s

    def _accept(self, now_s: float, name: str, request: Request) -> bytes | None:
        # A request changes nothing for a known train, so a late one does no harm.
        if name not in self._trains:
            if len(self._trains) >= TRAINS_MAX:
                self.counters["refused"] += 1
                return None
            self._trains[name] = PolledTrain(_sequence=self._rng.getrandbits(messages.NUMBER_BITS))
            slot_s = self._started_s + self.counters["connections"] * SLOT_STEP % 1 * self._cycle_s
            heapq.heappush(self._due, (self._next_slot_s(slot_s, now_s), name))
            self.counters["connections"] += 1
            # After a crash of the last server, the train may be about to halt.
            self._returned[name] = now_s
        sequence = self._trains[name]._sequence
        return messages.encode(messages.Accept(request.token, sequence, self._cycle_ms))

    def _take_reply(self, now_s: float, name: str, train: PolledTrain, reply: Reply) -> None:
        is_first = train.status is None
        self._line.report(name, reply)
        if is_first:
            self._line.recall(name, reply)
        train.status, train.missed = reply.status, 0
        train._status_after_s, train._status_before_s = train._polled_s, now_s
        train._sequence += 1
        train._unanswered = None
        self.counters["replies"] += 1
        if not self._zone.concerns(reply.status):
            was_here = not (is_first or train._released)
            self._line.depart(name, reply.status, train._polled_s, was_here=was_here)
            self.counters["departures"] += was_here
        if train._released and name in self._line.departed:
            self._stop_polling(name)

    def _poll(self, now_s: float, name: str) -> bytes:
        train = self._trains[name]
        self.counters["polls"] += 1
        if train._unanswered is not None:
            # Repeat the same poll. A sequence number thus always stands for one authority, in
            # whatever order the copies arrive. A train's slot may come just after its first poll.
            if train.status is not None or now_s >= train._polled_s + self._cycle_s / 2:
                train.missed += 1
                self.counters["missed_cycles"] += 1
            return train._unanswered
        grant, status, departed = Grant(), train.status, self._line.departed.get(name)
        others: tuple[str, ...] = ()
        train._polled_s, train._released = now_s, bool(status and departed)
        if status and departed:
            others = _named(self._zone.behind(departed[0]), self._zone.ahead(departed[0]))
        elif status:
            if self._zone.exits:
                others = _named(self._zone.behind(status), self._next_for(now_s, train, status))
            if not self._is_listening(now_s):
                grant = self._line.grant(name, status.direction, status.length_m)
        poll = messages.Poll(name, train._sequence, *grant, others, train._released)
        train._unanswered = messages.encode(poll)
        return train._unanswered

    def _next_for(self, now_s: float, train: PolledTrain, status: Status) -> str | None:
        """The wayside beyond the exit, if the train is to attach to it."""
        wayside = self._zone.ahead(status)
        if wayside is None or train._accepted_by == wayside:
            return wayside
        # A cut between the servers need not stop a train, since each grants only its own track.
        if self._borders.agrees(wayside) and self._borders.is_silent(now_s, wayside):
            return wayside
        return self._zone.ahead(status, within_m=0)

    def _tell_neighbours(
        self, now_s: float, polled: Iterable[str]
    ) -> Iterator[tuple[str, PollingMessage]]:
        waysides, queries = self._borders.waysides, list[Query]()
        yield from self._passing
        self._passing.clear()
        if now_s >= self._greet_at_s:
            self._greet_at_s = self._next_slot_s(self._greet_at_s, now_s)
            for wayside in waysides:
                yield wayside, self._borders.greeting(wayside, listening=self._is_listening(now_s))
            queries += map(Query, self._line.unheard)
        for name in polled:
            train = self._trains[name]
            if train.status is None or name in self._line.departed:
                continue
            if train.missed >= QUERY_AFTER_MISSED:
                queries.append(Query(name, train._sequence, now_s - train._status_before_s))
            if (ahead := self._zone.ahead(train.status)) and ahead != train._accepted_by:
                yield ahead, Offer(name)
        for wayside in waysides:
            if not self._borders.is_silent(now_s, wayside):
                yield from ((wayside, query) for query in queries)

    def _hear_neighbour(
        self, now_s: float, wayside: str, message: PollingMessage
    ) -> PollingMessage | None:
        match message:
            case Greeting():
                self._borders.receive(now_s, wayside, message)
            case Offer(name) if self._borders.agrees(wayside):
                if name in self._trains or len(self._trains) < TRAINS_MAX:
                    return Consent(name)
                self.counters["refused"] += 1
            case Consent(name) if name in self._trains:
                self._trains[name]._accepted_by = wayside
            case Query():
                if sighting := self._sighting(now_s, message):
                    return sighting
                if message.hops < QUERY_HOPS_MAX:
                    self._pass_on(wayside, replace(message, hops=message.hops + 1))
            case Sighting() if message.hops:
                self._pass_on(wayside, replace(message, hops=message.hops - 1))
            case Sighting():
                self._take_sighting(message)
            case _:
                self.counters["ignored"] += 1
        return None

    def _pass_on(self, sender: str, message: PollingMessage) -> None:
        self._passing += [(other, message) for other in self._borders.waysides if other != sender]

    def _sighting(self, now_s: float, query: Query) -> Sighting | None:
        """Our news of the train, if that is surely newer than the asking server's."""
        train, news = self._trains.get(query.train), self._line.departed.get(query.train)
        if news is None and train and train.status:
            news = train.status, train._status_after_s
        if news and (query.age_s is None or now_s - news[1] < query.age_s):
            return Sighting(query.train, query.sequence, news[0], query.hops)
        return None

    def _take_sighting(self, sighting: Sighting) -> None:
        """Free the track of a train that has left the zone without a word to us."""
        name, status, train = sighting.train, sighting.status, self._trains.get(sighting.train)
        if sighting.sequence is None:
            if self._line.has_passed(name, status):
                self._line.depart(name, status, -math.inf, was_here=True)
        elif train and train._sequence == sighting.sequence and not self._zone.concerns(status):
            self._line.depart(name, status, train._status_before_s, was_here=True)
            self.counters["departures"] += 1
            self._stop_polling(name)


def _named(*waysides: str | None) -> tuple[str, ...]:
    return tuple(wayside for wayside in waysides if wayside)
