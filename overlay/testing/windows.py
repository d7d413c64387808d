"""When the paths between a train and its wayside could have delivered a message."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

from overlay.config import PathConfig
from overlay.core.settings import (
    RELEASE_SILENT_US,
    REOPEN_INTERVAL_US,
    RETRY_US_MAX,
    ServiceSettings,
    Use,
)
from overlay.core.units import LONG_AGO, MS, NEVER
from overlay.testing.flows import OVERHEAD_BYTES, Control
from overlay.testing.history import SOUND, Condition, Health, History, Spell
from overlay.testing.host import SimulatedNode
from overlay.testing.link import HEADER_BYTES
from overlay.testing.network import SimulatedLink

# After a fault: a new source port, a retry, a handshake and a join.
REJOIN_US = REOPEN_INTERVAL_US + 4 * RETRY_US_MAX
ROUND_TRIPS_TO_DELIVER = 4
MARGIN_US = 50 * MS
# The full frames that bulk may have in a link's queue, ahead of a control message.
FRAMES_AHEAD = 6
# Control traffic and heartbeats are promised no more than this share of a narrow link.
LIGHT_SHARE = 0.25
UP, DOWN = 0, 1
ANY_SERVICE = ServiceSettings("")

Span = tuple[int, int]


class Window(NamedTuple):
    """A path worked from `from_us` to `to_us`, and a delivery may take `needed_us` of that."""

    link: str
    from_us: int
    to_us: int
    needed_us: int
    round_trip_us: int

    def fits(self, spare_us: int = 0) -> bool:
        return self.from_us + self.needed_us + spare_us <= self.to_us


class Windows:
    """The direct paths of one train to one wayside, as far as one service may use them."""

    def __init__(
        self,
        train: SimulatedNode,
        wayside: SimulatedNode,
        links: Mapping[str, SimulatedLink],
        service: ServiceSettings = ANY_SERVICE,
        at_us: int = NEVER,
    ) -> None:
        """Only the attachment counts that the train had at `at_us`, or has now."""
        self._train = train
        self._service = service
        self._links = links
        attached_us, self._released_us = attached_span(train, wayside.name, at_us)
        self._calm_us = max(train.calm_us, wayside.calm_us, attached_us)
        self._frame_bytes = max(node.config.overlay.frame_bytes for node in (train, wayside))
        self._paths = [path for path in direct_paths(train) if path.peer == wayside.name]
        self._allowed = [p for p in self._paths if not service.paths or p.name in service.paths]
        if any(
            path.budget_mb or (path.transport == "adhoc" and path.use is Use.PRIMARY)
            for path in train.config.paths
        ):
            self._allowed = []
        # Either of a handoff's two paths may be the one that is held, or the one that is cold.
        self._pair = train.config.handoff.paths
        # The peer may go on echoing for a heartbeat what it heard before a cut.
        self._detection_us = max((detection_us(train, p, extra=1) for p in self._paths), default=0)
        self._slowest_us = max(
            (self._history(path).sound_round_trip_us for path in self._paths), default=0
        )

    def for_any_message(self, start_us: int, end_us: int) -> Iterator[Window]:
        """On links with no limit of bandwidth. A backup counts while every primary is dead."""
        for path in self._allowed:
            for spell in self._history(path).since(start_us):
                if spell.condition.health is Health.GOOD:
                    round_trip_us = spell.condition.round_trip_us
                    trips_us = ROUND_TRIPS_TO_DELIVER * max(self._slowest_us, round_trip_us)
                    needed_us = self._detection_us + trips_us + MARGIN_US
                    for span in self._carrying(path, spell, (start_us, end_us), _dead):
                        yield Window(self._name(path), *span, needed_us, round_trip_us)

    def for_control(self, start_us: int, end_us: int, way: int, flow: Control) -> Iterator[Window]:
        """On narrow links too. A backup also counts while every primary is too slow.

        Detection and the join count from the primary's failure here, and not from the message.
        """
        for path in () if self._pair else self._allowed:
            for spell in self._history(path).since(start_us):
                condition = spell.condition
                if not self.bears_heartbeats(path, condition, flow.light_kbps):
                    continue
                round_trip_us = condition.round_trip_us
                needed_us = 2 * (round_trip_us + MARGIN_US) + self.queue_us(condition, way)
                # Light traffic piles up in an outage, and then has half of the link at least.
                share = flow.light_kbps / condition.bandwidths_kbps[way]
                piled_us = round(2 * share * (end_us - start_us))
                trip_us = round_trip_us + self._slowest_frame_us(condition)
                join_us = self._detection_us + ROUND_TRIPS_TO_DELIVER * trip_us
                given_up = partial(self._given_up, way, end_us - start_us, flow.steady_us, join_us)
                for span in self._carrying(path, spell, (start_us, end_us), given_up):
                    yield Window(self._name(path), *span, needed_us + piled_us, round_trip_us)

    def bears_heartbeats(self, path: PathConfig, condition: Condition, light_kbps: float) -> bool:
        """Whether a link is sound, and wide enough for this path to stay up under any load."""
        if condition.health is not Health.NARROW:
            return condition.health is Health.GOOD
        heartbeat_us = detection_us(self._train, path, extra=1) - detection_us(self._train, path)
        light_kbps += OVERHEAD_BYTES * 8 * MS / heartbeat_us
        slack_us = detection_us(self._train, path) - heartbeat_us
        return (
            light_kbps <= LIGHT_SHARE * min(condition.bandwidths_kbps)
            and 2 * self._slowest_frame_us(condition) <= slack_us
        )

    def queue_us(self, condition: Condition, way: int) -> int:
        """How long our own bulk may hold up a control message in the link's queue."""
        return FRAMES_AHEAD * self._frame_us(condition.bandwidths_kbps[way])

    def settled_us(self, spell: Spell) -> int:
        return max(spell.drained_us, self._calm_us) + REJOIN_US

    def _carrying(
        self,
        path: PathConfig,
        spell: Spell,
        life: Span,
        failed: Callable[[Sequence[Spell]], list[Span]],
    ) -> list[Span]:
        """When, in a spell and in a message's life, the train had to be using this path."""
        spans = _overlaps([life], [(self.settled_us(spell), min(spell.end_us, self._released_us))])
        is_backup = path.use in (Use.STANDBY, Use.JOIN_ON_FAILURE) or path.name in self._pair
        for other in self._paths:
            if other is path or not spans:
                continue
            spells = self._history(other).since(life[0] - REJOIN_US)
            if is_backup and (other.use is Use.PRIMARY or other.name in self._pair):
                spans = _overlaps(spans, failed(spells))
            elif not self._service.duplicate and other in self._allowed:
                # The only copy may go on the other path, which must then be no worse.
                as_good = [
                    (self.settled_us(theirs), theirs.end_us)
                    for theirs in spells
                    if _is_as_good(theirs.condition, spell.condition)
                ]
                spans = _overlaps(spans, failed(spells) + as_good)
        return spans

    def _given_up(
        self, way: int, lifetime_us: int, steady_us: int, join_us: int, spells: Sequence[Spell]
    ) -> list[Span]:
        """When a link had been dead or too slow for long enough that a backup must have joined."""

        def is_useless(spell: Spell) -> bool:
            condition = spell.condition
            return condition.health is Health.DEAD or condition.delays_us[way] >= lifetime_us

        # What was under way when a link died still arrives, and puts off the silence.
        spans = [(from_us + self._slowest_us + join_us, to_us) for from_us, to_us in _dead(spells)]
        for useless, group in groupby(spells, is_useless):
            if useless:
                run = list(group)
                # The train learns of the lifetime, and of the round trip, over the slow link.
                noticed_us = max(run[0].drained_us, steady_us) + self._detection_us
                noticed_us += max(spell.condition.round_trip_us for spell in run)
                spans.append((noticed_us + join_us, run[-1].end_us))
        return spans

    def _frame_us(self, bandwidth_kbps: float) -> int:
        return round((self._frame_bytes + HEADER_BYTES) * 8 * MS / bandwidth_kbps)

    def _slowest_frame_us(self, condition: Condition) -> int:
        return self._frame_us(min(condition.bandwidths_kbps))

    def _name(self, path: PathConfig) -> str:
        return f"{self._train.host}/{path.name}"

    def _history(self, path: PathConfig) -> History:
        return self._links[self._name(path)].history


def detection_us(train: SimulatedNode, path: PathConfig, extra: int = 0) -> int:
    overlay = train.config.overlay
    misses = (path.misses or overlay.misses) + extra
    return (path.heartbeat_ms or overlay.heartbeat_ms) * MS * misses


def attached_span(train: SimulatedNode, peer: str, at_us: int) -> Span:
    """From the `attach` that held at this time, to when its release may have given up waiting."""
    from_us = NEVER if peer in train.engine.settings.on_demand else LONG_AGO
    for chosen_us, attached in train.witness.choices.get(peer, ()):
        if chosen_us < at_us or (attached and chosen_us == at_us):
            from_us = chosen_us if attached else NEVER
        elif not attached:
            return from_us, chosen_us + RELEASE_SILENT_US
    return from_us, NEVER


def dials(node: SimulatedNode, other: SimulatedNode) -> bool:
    return any(path.peer == other.name for path in node.config.paths)


def direct_paths(node: SimulatedNode) -> list[PathConfig]:
    return [path for path in node.config.paths if path.transport != "adhoc"]


def _dead(spells: Sequence[Spell]) -> list[Span]:
    """A cut spares what is queued, so it shows only once that has left."""
    return [(s.drained_us, s.end_us) for s in spells if s.condition.health is Health.DEAD]


def _is_as_good(one: Condition, other: Condition) -> bool:
    return (
        one.health in SOUND
        and one.round_trip_us <= other.round_trip_us
        and min(one.bandwidths_kbps) >= max(other.bandwidths_kbps)
    )


def _overlaps(some: Sequence[Span], others: Sequence[Span]) -> list[Span]:
    pairs = ((max(a[0], b[0]), min(a[1], b[1])) for a in some for b in others)
    return [(from_us, to_us) for from_us, to_us in pairs if from_us < to_us]
