"""What must hold of relays: no loop, no stale route, and a way through wherever there is one."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise

from overlay.core.crypto.identity import Role
from overlay.core.events import PathState
from overlay.core.settings import PATHS_PER_PEER_MAX
from overlay.core.units import MS, SECOND
from overlay.core.wire import routes
from overlay.testing.air import Air, pair_name
from overlay.testing.history import Health
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.network import SimulatedLink

# A packet comes once on each uplink, and a Discover is repeated. One that circles comes far more.
COPIES_MAX = 4 * PATHS_PER_PEER_MAX
PATIENCE_US = 6 * SECOND


class RelayChecker:
    def __init__(
        self, air: Air, nodes: Mapping[str, SimulatedNode], links: Mapping[str, SimulatedLink]
    ) -> None:
        self._air = air
        self._nodes = nodes
        self._links = links
        self._copies: Counter[tuple[str, bytes, bytes]] = Counter()
        # Since when each complaint has held. News takes time, so only an old one is a violation.
        self._since_us: dict[tuple[str, str], int] = {}

    def passes(self, host: str, route: bytes, body: bytes) -> None:
        self._copies[key := (host, route, body)] += 1
        ids = routes.nodes(route)
        if len(set(ids)) < len(ids) or self._copies[key] > COPIES_MAX:
            raise PropertyViolation("loops", f"{host} sent a packet round {self._names(route)}")

    def check(self, now_us: int) -> None:
        self._copies.clear()
        complaints = list(self._complaints())
        self._since_us = {key: self._since_us.get(key, now_us) for key in complaints}
        for (name, detail), since_us in self._since_us.items():
            paths = (p for n in self._nodes.values() for p in n.engine.settings.paths)
            detection_us = max(path.heartbeat_ms * MS * path.misses for path in paths)
            if now_us > since_us + PATIENCE_US + 3 * detection_us:
                raise PropertyViolation(name, detail)

    def _complaints(self) -> Iterator[tuple[str, str]]:
        for host, node in self._nodes.items():
            if not node.awake:
                continue
            for settings in node.engine.settings.paths:
                if not settings.routed:
                    continue
                for route in node.engine.inspect.routes(settings.name):
                    if self._is_broken(names := self._names(route)):
                        yield "routes", f"{host} still holds the route {names}"
                state = node.engine.inspect.path_state(settings.peer, settings.name)
                if state not in (PathState.IDLE, PathState.UP) and self._reaches(
                    node, settings.name, settings.peer, settings.relays_max, {host}
                ):
                    yield "routes", f"{host}/{settings.name} has a way through, but is not up"

    def _is_broken(self, names: list[str]) -> bool:
        if len(names) > 2 and self._nodes[names[-2]].config.identity.member.role is Role.WAYSIDE:
            names = names[:-1]  # no advert has promised the last hop of a detour
        if not all(self._nodes[name].running for name in names):
            return True
        *hops, (relay, wayside) = pairwise(names)
        last = [self._links.get(f"{relay}/{path.name}") for path in self._nodes[relay].config.paths]
        last.append(self._links.get(pair_name(relay, wayside)))
        return all(link is None or _is(link, Health.DEAD) for link in last) or any(
            _is(self._links[pair_name(*hop)], Health.DEAD) for hop in hops
        )

    def _reaches(
        self, node: SimulatedNode, path: str, wayside: str, relays: int, passed: set[str]
    ) -> bool:
        for other, _ in self._air.hearers(node, path):
            link = self._links[pair_name(node.host, other.host)]
            if other.host in passed or not other.awake or not _is(link, Health.GOOD):
                continue
            inspect = other.engine.inspect
            if other.name == wayside:
                return True
            if not relays or not self._nodes[wayside].awake:
                continue
            if inspect.can_relay_to(wayside):
                # A relay with a bad uplink is preferred all the same, so nothing is promised.
                return not self._any_bad()
            if any(
                self._reaches(other, own.name, wayside, relays - 1, passed | {other.host})
                for own in other.engine.settings.paths
                if own.routed
                and inspect.path_state(wayside, own.name) not in (None, PathState.IDLE)
            ):
                return True
        return False

    def _any_bad(self) -> bool:
        return any(_is(link, Health.BAD, Health.NARROW) for link in self._links.values())

    def _names(self, route: bytes) -> list[str]:
        names = {routes.node_id(node.name): host for host, node in self._nodes.items()}
        return [names[id] for id in routes.nodes(route)]


def _is(link: SimulatedLink, *healths: Health) -> bool:
    return link.history.current.condition.health in healths
