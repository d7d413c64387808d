"""The overlay's promises, checked on every run from what the simulator knows to be true."""

from collections.abc import Iterator, Mapping

from overlay.config import PathConfig
from overlay.core.congestion.delay_based import WINDOW_BYTES_MIN
from overlay.core.events import PathState, PeerLeft
from overlay.core.multipath.failover import HOLD_DOWN_DOUBLINGS_MAX
from overlay.core.multipath.handoff import REPORT_LIFETIME_US
from overlay.core.multipath.retry import REOPEN_INTERVAL_US
from overlay.core.settings import RETRY_US_MAX, Use
from overlay.core.units import MS, NEVER, SECOND
from overlay.testing.air import Air
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import Entry, Ledger, PropertyViolation
from overlay.testing.network import Health, Schedule, SimulatedLink
from overlay.testing.relay_properties import RelayChecker

CHECK_INTERVAL_US = 500 * MS
# After a fault: a new source port, a retry, a handshake and a join.
REJOIN_US = REOPEN_INTERVAL_US + 4 * RETRY_US_MAX
ROUND_TRIPS_TO_DELIVER = 4
MARGIN_US = 50 * MS


class PropertyChecker:
    """Raises PropertyViolation from inside `Simulator.advance`."""

    def __init__(
        self,
        schedule: Schedule,
        nodes: Mapping[str, SimulatedNode],
        links: Mapping[str, SimulatedLink],
        air: Air,
    ) -> None:
        self.ledger = Ledger()
        self.relays = RelayChecker(air, nodes, links)
        # If this is False, nothing has to arrive or rejoin. Only safety is then checked.
        self.progress = True
        self._schedule = schedule
        self._nodes = nodes
        self._links = links
        self._backup_bytes: dict[SimulatedLink, int] = {}
        schedule.at(CHECK_INTERVAL_US, self._tick)

    def check(self) -> None:
        now_us = self._schedule.now_us
        for entry in self.ledger.overdue(now_us):
            self._check_message(now_us, entry)
        for host, node in self._nodes.items():
            for what, size, bound in node.engine.inspect.bounds():
                if size > bound:
                    raise PropertyViolation("bounded", f"{host}: {what} is {size}, over {bound}")
            if self.progress:
                for path in _direct(node):
                    self._check_path(now_us, host, node, path)
        if self.progress:
            self.relays.check(now_us)

    def usable(self, train: str, peer: str, start_us: int, end_us: int, spare_us: int = 0) -> bool:
        """Whether a path worked for long enough in this time, and `spare_us` more."""
        return any(
            from_us + needed_us + spare_us <= to_us
            for from_us, to_us, needed_us, _ in self._windows(train, peer, start_us, end_us)
        )

    def _tick(self) -> None:
        self._schedule.at(self._schedule.now_us + CHECK_INTERVAL_US, self._tick)
        self.check()

    def _check_message(self, now_us: int, entry: Entry) -> None:
        sender, receiver = self._nodes[entry.host], self._nodes.get(entry.account.key[1])
        # A paused sender cannot know yet, and a paused receiver may hold it until its turn.
        if any(n and n.running and now_us <= n.calm_us + MARGIN_US for n in (sender, receiver)):
            self.ledger.postpone(entry, now_us + CHECK_INTERVAL_US)
            return
        fate = self.ledger.settle(entry)
        if fate == "arrived" or receiver is None or not self._alone(sender, receiver):
            return
        if max(sender.started_us, receiver.started_us) > entry.sent_us:
            return  # the promise holds while both processes live
        if fate == "vanished":
            raise PropertyViolation("told", f"{entry} never arrived, and nobody was told")
        if not self.progress or receiver.refusals() > entry.refusals:
            return
        train, peer = (sender, receiver) if sender.config.paths else (receiver, sender)
        if _forgotten(sender, receiver, entry.sent_us):
            return
        # Each round trip moves a quarter of the least window, at the very least.
        rounds = 4 * entry.backlog_bytes // WINDOW_BYTES_MIN
        end_us = entry.sent_us + entry.lifetime_us
        for from_us, to_us, needed_us, round_trip_us in self._windows(
            train.host, peer.name, entry.sent_us, end_us
        ):
            if from_us + needed_us + rounds * (round_trip_us + 5 * MS) <= to_us:
                raise PropertyViolation(
                    "delivered",
                    f"{entry} never arrived, though a path worked "
                    f"from {from_us / SECOND:.3f} to {to_us / SECOND:.3f} s",
                )

    def _windows(
        self, host: str, peer: str, start_us: int, end_us: int
    ) -> Iterator[tuple[int, int, int, int]]:
        """When a path worked: from, to, what a delivery may take of that, and the round trip.

        A backup counts while every primary is dead. One that is merely bad keeps its traffic.
        """
        train, wayside = self._nodes[host], self._nodes.get(peer)
        if wayside is None or not self._members(train, wayside):
            return
        calm_us = max(train.calm_us, wayside.calm_us)
        paths = [path for path in _direct(train) if path.peer == peer]
        if not paths or any(
            path.budget_mb or (path.transport == "adhoc" and path.use is Use.PRIMARY)
            for path in train.config.paths
        ):
            return
        # Either of a handoff's two paths may be the one that is held, or the one that is cold.
        pair = train.config.handoff.paths
        held = [path for path in paths if path.use is Use.PRIMARY or path.name in pair]
        # The peer may go on echoing for a heartbeat what it heard before a cut.
        detection_us = max(_detection_us(train, path, extra=1) for path in paths)
        slowest_us = max(
            next(link.spans(Health.GOOD), (0, 0, 0))[2]
            for link in (self._link(host, path) for path in paths)
        )
        for path in paths:
            for good_us, until_us, round_trip_us in self._link(host, path).spans(Health.GOOD):
                trips_us = ROUND_TRIPS_TO_DELIVER * max(slowest_us, round_trip_us)
                needed_us = detection_us + trips_us + MARGIN_US
                spans = [(max(start_us, max(good_us, calm_us) + REJOIN_US), min(end_us, until_us))]
                if path.use in (Use.STANDBY, Use.JOIN_ON_FAILURE) or path.name in pair:
                    for primary in (self._link(host, other) for other in held if other is not path):
                        spans = [
                            (max(from_us, dead[0]), min(to_us, dead[1]))
                            for from_us, to_us in spans
                            for dead in primary.spans(Health.DEAD)
                            if dead[0] < to_us and from_us < dead[1]
                        ]
                for from_us, to_us in spans:
                    yield from_us, to_us, needed_us, round_trip_us

    def _check_path(self, now_us: int, host: str, train: SimulatedNode, path: PathConfig) -> None:
        wayside = self._nodes.get(path.peer)
        if wayside is None or any(_has_limits(other) for other in train.config.paths):
            return
        link = self._link(host, path)
        hold_us = train.config.overlay.failback_ms * MS << HOLD_DOWN_DOUBLINGS_MAX
        if now_us < train.witness.reported_us + REPORT_LIFETIME_US + hold_us + 2 * REJOIN_US:
            self._backup_bytes[link] = link.bytes
            return  # the signal decides, and not the use
        if path.use is not Use.JOIN_ON_FAILURE:
            if now_us >= self._settled_us(host, train, wayside, path) and not (
                _is_up(train, wayside.name, path.name) and _is_up(wayside, train.name, path.name)
            ):
                self._blame(train, wayside, "rejoins", f"{link.name} works, but is not up")
            return
        before, self._backup_bytes[link] = self._backup_bytes.get(link, 0), link.bytes
        if (
            before == link.bytes
            or train.witness.requested_us.get(path.name, 0) + REJOIN_US > now_us
        ):
            return
        # What a bad backup still holds may draw an answer long after it was left.
        quiet_us = self._settled_us(host, train, wayside, path)
        for other in _direct(train):
            if other.peer == path.peer and other.use is Use.PRIMARY:
                settled_us = self._settled_us(host, train, wayside, other) + hold_us
                if now_us >= max(settled_us, quiet_us) + _detection_us(train, path):
                    detail = f"{link.name} carried bytes while {other.name} was healthy"
                    self._blame(train, wayside, "cold", detail)

    def _blame(self, train: SimulatedNode, wayside: SimulatedNode, name: str, detail: str) -> None:
        if self._members(train, wayside):
            raise PropertyViolation(name, detail)

    def _settled_us(
        self, host: str, train: SimulatedNode, wayside: SimulatedNode, path: PathConfig
    ) -> int:
        """From when on this path has had every chance to be up."""
        good_us, until_us, round_trip_us = next(
            self._link(host, path).spans(Health.GOOD), (0, 0, 0)
        )
        if until_us != NEVER:
            return NEVER
        rejoin_us = REJOIN_US + _detection_us(train, path) + ROUND_TRIPS_TO_DELIVER * round_trip_us
        return max(good_us, train.calm_us, wayside.calm_us) + rejoin_us

    def _link(self, host: str, path: PathConfig) -> SimulatedLink:
        return self._links[f"{host}/{path.name}"]

    def _alone(self, *pair: SimulatedNode) -> bool:
        """Two hosts with one identity displace each other."""
        names = [node.name for node in self._nodes.values()]
        return all(names.count(node.name) == 1 for node in pair)

    def _members(self, train: SimulatedNode, wayside: SimulatedNode) -> bool:
        """Whether these two ought to join at all."""
        ours, theirs = train.engine.identity, wayside.engine.identity
        return (
            self._alone(train, wayside)
            and ours.authority == theirs.authority
            and not (ours.revoked or theirs.revoked or ours.trust_clock or theirs.trust_clock)
        )


def _detection_us(train: SimulatedNode, path: PathConfig, extra: int = 0) -> int:
    overlay = train.config.overlay
    misses = (path.misses or overlay.misses) + extra
    return (path.heartbeat_ms or overlay.heartbeat_ms) * MS * misses


def _forgotten(sender: SimulatedNode, receiver: SimulatedNode, sent_us: int) -> bool:
    """Whether the message went to a run that had ended, or one end gave up after a long outage."""
    ours, theirs = _partings(sender, receiver), _partings(receiver, sender)
    ended = receiver.starts > 1 or "timeout" in [reason for _, reason in ours + theirs]
    return ended and any(at_s * SECOND >= sent_us - 1 for at_s, _ in ours)


def _partings(node: SimulatedNode, peer: SimulatedNode) -> list[tuple[float, str]]:
    return [
        (at_s, event.reason)
        for at_s, event in node.timeline
        if isinstance(event, PeerLeft) and event.peer == peer.name
    ]


def _direct(node: SimulatedNode) -> list[PathConfig]:
    return [path for path in node.config.paths if path.transport != "adhoc"]


def _has_limits(path: PathConfig) -> bool:
    """With these, a path that works may rightly be idle, and a cold one in use."""
    limits = path.budget_mb, path.loss_percent_max, path.round_trip_ms_max, path.test_interval_s
    return any(limits)


def _is_up(node: SimulatedNode, peer: str, name: str) -> bool:
    return node.engine.inspect.path_state(peer, name) is PathState.UP
