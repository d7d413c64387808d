"""A network of real engines on a virtual clock. One seed decides everything."""

import math
from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import fields
from random import Random
from typing import Any, Self, cast

from overlay.config import Config
from overlay.config.validate import to_settings
from overlay.core.engine import listener_transport
from overlay.core.events import MessageExpired
from overlay.core.settings import Use
from overlay.core.units import SECOND
from overlay.testing import trio_run
from overlay.testing.air import Air, pair_name
from overlay.testing.faults import CONGESTION, Fault, LinkFault, NodeFault
from overlay.testing.fleet import Fleet
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.link import HEADER_BYTES, Channel, LinkModel
from overlay.testing.network import Schedule, SimulatedLink
from overlay.testing.properties import PropertyChecker
from overlay.testing.windows import REJOIN_US
from overlay.util.address import Address

DEFAULT_LINK = LinkModel(delay_ms=5)
TIMELINE_LINES = 60


class Simulator:
    """A network of real nodes on a virtual clock. The same `seed` gives the same run.

    `link` is the model that every link starts with. The overlay's promises are checked throughout.
    Only the members that the Python reference lists are public.
    """

    def __init__(self, seed: int = 0, *, link: LinkModel = DEFAULT_LINK) -> None:
        #: The seed that decides all chance.
        self.seed = seed
        self.fleet = Fleet(seed)
        #: The nodes that have been added, by name.
        self.nodes: dict[str, SimulatedNode] = {}
        #: The links, by names such as `train-1/wifi`.
        self.links: dict[str, SimulatedLink] = {}
        self.schedule = Schedule()
        self._air = Air(self._named_link)
        self.checker = PropertyChecker(self.schedule, self.nodes, self.links, self._air)
        self._notes: list[tuple[float, str]] = []
        self._calm_us = 0
        self._link_model = link
        self._listeners: dict[Address, tuple[SimulatedNode, str]] = {}
        # Each path's link and remote, by node and path; and the way back, by the link's name.
        self._paths: dict[tuple[SimulatedNode, str], tuple[SimulatedLink, Address]] = {}
        self._trains: dict[str, tuple[SimulatedNode, str]] = {}

    @property
    def now(self) -> float:
        """Seconds since the simulation began."""
        return self.schedule.now_us / SECOND

    def advance(self, seconds: float) -> None:
        """Let time pass. Raises PropertyViolation."""
        try:
            self.schedule.run_until(self.schedule.now_us + round(seconds * SECOND))
        except PropertyViolation as violation:
            self.explain(violation)
            raise

    def run[T](
        self,
        main: Callable[..., Awaitable[T]],
        *arguments: Any,
        apps: Sequence[trio_run.App] = (),
        limit_s: float = 3600,
    ) -> T:
        """As `trio.run`, with `open_node` on this network. `apps` run until `main` returns."""
        return trio_run.run(self, lambda: main(*arguments), apps, limit_s)

    def explain(self, error: BaseException) -> None:
        """Attach the timeline to an exception, once. `with simulator:` does this."""
        heading = f"Seed {self.seed}, at "
        if not any(note.startswith(heading) for note in getattr(error, "__notes__", ())):
            error.add_note(f"{heading}{self.now:.3f} s:\n{self.timeline()}")

    def __enter__(self) -> Self:
        """An exception that leaves the `with` block gets the timeline as a note."""
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if error is not None:
            self.explain(error)

    def apply(self, faults: Iterable[Fault]) -> None:
        """Schedule faults, counting from now."""
        for fault in faults:
            start_us = self.schedule.now_us + round(fault.at_s * SECOND)
            self._target(fault)
            self.checker.congestion |= isinstance(fault, CONGESTION)
            self.schedule.at(start_us, self._begin, fault)
            self._calm_us = max(self._calm_us, start_us + round(fault.duration_s * SECOND))

    def settle(self) -> None:
        """Let the faults run out, undo every cut, and wait until all must have rejoined."""
        self.advance(max(self._calm_us - self.schedule.now_us, 0) / SECOND)
        for link in self.links.values():
            link.heal()
        drained_us = max((link.drained_us for link in self.links.values()), default=0)
        self.advance(max(drained_us - self.schedule.now_us, 0) / SECOND)
        waits_ms = [
            max(settings.lifetime_ms, 2 * path.heartbeat_ms * path.misses)
            for settings in (to_settings(node.config) for node in self.nodes.values())
            for path in settings.paths
        ]
        self.advance(2 * REJOIN_US / SECOND + max(waits_ms, default=0) / 1000)

    def note(self, text: str) -> None:
        """Add a line of your own to the timeline."""
        self._notes.append((self.now, text))

    def timeline(self, lines: int = TIMELINE_LINES) -> str:
        """The last faults, notes and events, in order."""
        entries = list(self._notes)
        for host, node in self.nodes.items():
            for at_s, event in node.timeline[-lines:]:
                text = f"{host}: {_describe(event)}"
                if isinstance(event, MessageExpired):
                    text += f" bytes={len(event.payload)}"
                entries.append((at_s, text))
        entries.sort(key=lambda entry: entry[0])
        return "\n".join(f"{at_s:10.3f} s  {text}" for at_s, text in entries[-lines:])

    def after(self, seconds: float, action: Callable[..., Any], *arguments: Any) -> None:
        """Call `action` when that much more time has passed."""
        self.schedule.at(self.schedule.now_us + round(seconds * SECOND), action, *arguments)

    def add_wayside(self, name: str = "wayside", **settings: Any) -> SimulatedNode:
        """Add a wayside.

        With `peers=["zone-2"]` it has a path to that wayside, which is named after it.
        """
        return self.add(self.fleet.wayside(name, **settings))

    def add_train(
        self, name: str = "train-1", paths: Mapping[str, Use | str] | None = None, **settings: Any
    ) -> SimulatedNode:
        """Add a train. By default `wifi` is its primary, and `lte` is joined on failure.

        A path named `adhoc` has that transport, and with `relays=True` the train relays. `waysides`
        names all that it has these paths to, and `on_demand` those that await `attach`.
        """
        return self.add(self.fleet.train(name, paths, **settings))

    def add(self, config: Config, *, host: str | None = None) -> SimulatedNode:
        """Add a node, which starts with the next `advance`. `host` tells namesakes apart."""
        host = host or config.identity.member.name
        if host in self.nodes:
            raise ValueError(f"there is a node {host!r} already: restart it, or give a `host`")
        node = self.nodes[host] = SimulatedNode(
            config, host, self, self.checker.ledger, self.checker.outcomes, self._random(host)
        )
        self._air.add(node)
        for listen in config.listens:
            if listen.transport != "adhoc":
                self._listeners[listen.address] = node, listener_transport(listen.name)
        for path in (path for path in config.paths if path.transport != "adhoc"):
            link = self.link(host, path.name)
            self._paths[node, path.name] = link, path.remote
            self._trains[link.name] = node, path.name
        self.schedule.at(self.schedule.now_us, node.start)
        return node

    def link(self, train: str | SimulatedNode, path: str) -> SimulatedLink:
        """The link under a train's path. It may be set up before the train is added."""
        host = train if isinstance(train, str) else train.host
        if host in self.nodes and path not in (p.name for p in self.nodes[host].config.paths):
            raise ValueError(f"{host} has no path named {path!r}")
        if (host, path) in self._air.transports:
            raise ValueError(f"{host}/{path} is an ad-hoc path: use `air` for a link between hosts")
        return self._named_link(f"{host}/{path}")

    def air(self, one: str | SimulatedNode, other: str | SimulatedNode) -> SimulatedLink:
        """The ad-hoc link between two hosts, named `a~b` in their order. `up` is from a to b."""
        hosts = (node if isinstance(node, str) else node.host for node in (one, other))
        return self._named_link(pair_name(*hosts))

    def _named_link(self, name: str) -> SimulatedLink:
        if name not in self.links:
            rng = self._random(name)
            self.links[name] = SimulatedLink(name, self._link_model, rng, self.schedule)
        return self.links[name]

    def _target(self, fault: Fault) -> Any:
        targets: Mapping[str, object]
        if isinstance(fault, LinkFault):
            kind, name, targets = "link", fault.link, self.links
        else:
            kind, name, targets = "node", cast(NodeFault, fault).node, self.nodes
        if name not in targets:
            raise ValueError(f"there is no {kind} {name!r}. Choose from {', '.join(targets)}.")
        return targets[name]

    def _begin(self, fault: Fault) -> None:
        target = self._target(fault)
        self.note(f"FAULT {_describe(fault)}")
        if isinstance(fault, LinkFault):
            self.after(fault.duration_s, target.lift, fault.begin(target))
        elif isinstance(fault, NodeFault):
            fault.begin(target)
            self.after(fault.duration_s, fault.end, target)
        self.after(fault.duration_s, self.note, f"over: {type(fault).__name__} {target.name}")

    def _random(self, purpose: str) -> Random:
        """One generator for each, so that adding a node does not change the others' luck."""
        return Random(f"{self.seed} {purpose}")

    def _reopen(self, node: SimulatedNode, path: str, *, keep_old: bool = True) -> None:
        if (node, path) in self._paths:
            self._paths[node, path][0].reopen(keep_old=keep_old)

    def _passes(self, host: str, route: bytes, body: bytes) -> None:
        self.checker.relays.passes(host, route, body)

    def _transmit(self, node: SimulatedNode, to: tuple[str, Hashable], datagram: bytes) -> None:
        transport, address = to
        if (node.host, transport) in self._air.transports:
            for channel, other, theirs, source in self._air.ways(node, to, datagram):
                self._carry(channel, datagram, self._to_neighbour, other, theirs, source)
        elif address is None:
            link, remote = self._paths[node, transport]
            if link.tap is not None:
                link.tap("up", datagram)
            node.loop.count_bytes(transport, len(datagram) + HEADER_BYTES)
            self._carry(link.up, datagram, self._to_listener, link, link.address, remote)
        elif found := self.links.get(cast("tuple[str, int]", address)[0]):
            if found.tap is not None:
                found.tap("down", datagram)
            self._carry(found.down, datagram, self._to_train, found, address)

    def _carry(
        self, channel: Channel, datagram: bytes, arrive: Callable[..., None], *route: Any
    ) -> None:
        schedule = self.schedule
        for arrival_s, copy in channel.transmit(schedule.now_us / SECOND, datagram):
            schedule.at(math.ceil(arrival_s * SECOND), arrive, copy, *route)

    def _to_listener(
        self, datagram: bytes, link: SimulatedLink, source: Hashable, remote: Address
    ) -> None:
        listeners = self._listeners
        listener = (
            listeners.get(remote)
            or listeners.get(Address("0.0.0.0", remote.port))
            or listeners.get(Address("::", remote.port))
        )
        if listener is not None and link.port_alive:
            listener[0].arrive(listener[1], source, datagram)

    def _to_neighbour(
        self, datagram: bytes, node: SimulatedNode, transport: str, source: Hashable
    ) -> None:
        node.arrive(transport, source, datagram)

    def _to_train(self, datagram: bytes, link: SimulatedLink, address: Hashable) -> None:
        if link.receives_at(address):
            node, path = self._trains[link.name]
            node.loop.count_bytes(path, len(datagram) + HEADER_BYTES)
            node.arrive(path, None, datagram)


def _describe(value: Any) -> str:
    shown = (field.name for field in fields(value) if field.repr and field.name != "at_s")
    return " ".join([type(value).__name__, *(f"{name}={getattr(value, name)}" for name in shown)])
