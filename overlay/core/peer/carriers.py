"""Decides which of a peer's paths carry each flow, and queues the flow's pieces on them."""

from collections.abc import Collection
from typing import Final

from overlay.core.delivery.flow import PACKET, Flow, Outgoing
from overlay.core.delivery.outbox import Outbox
from overlay.core.delivery.sender import Sender
from overlay.core.path.path import Path
from overlay.core.path.state import JOINING, UP
from overlay.core.services import DEFAULT
from overlay.core.settings import ServiceSettings, Use

# The two ends resend a packet that is late, so a long wait here would only add copies.
PACKET_LIFETIME_MS: Final = 250
# The packets of each pair of nodes are a flow, so that one pair's bulk does not hold up another's
# polls. Pairs are hashed into so many flows.
PACKET_FLOWS: Final = 64
_PACKETS: Final = ServiceSettings(DEFAULT.name, resend=False)
# The paths of retired flows are forgotten once so many flows are known.
FLOWS_KEPT: Final = 128


class Carriers:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        # The paths that carry by default, with the best one first.
        self.paths: list[Path] = []
        # Other paths that are up, which a service may name.
        self._standing_by: list[Path] = []
        self._senders: dict[Flow, list[Sender]] = {}
        self._packet_flows: dict[int, Flow] = {}

    def set_paths(
        self, now: int, carrying: list[Path], others: Collection[Path], active: Path | None
    ) -> None:
        """Start and stop the senders of the paths, and give each the flows that it lacks."""
        self.paths = sorted(
            carrying, key=lambda p: (p.sender.recovery.late, p.state is not UP, p is not active)
        )
        self._standing_by = [
            path
            for path in others
            if path.state in (UP, JOINING) and path.use is not Use.JOIN_ON_FAILURE
        ]
        # A sender that has been stopped has lost its queues, and so carries no flow any more.
        before = {
            flow: [sender for sender in senders if sender.carrying]
            for flow, senders in self._senders.items()
        }
        self._senders = {flow: self._choose(flow) for flow in self._outbox.flows.all.values()}
        needed = {sender for senders in self._senders.values() for sender in senders}
        for path in others:
            if path.sender not in needed:
                path.sender.stop()
        rescue = self._outbox.has_unacked()
        for path in self.paths + self._standing_by:
            if not path.sender.carrying and (path in self.paths or path.sender in needed):
                path.sender.start(rescue=rescue)
            path.sender.set_alone(len(needed) <= 1 and len(self.paths) <= 1)
        for flow, senders in self._senders.items():
            had = before.get(flow, [])
            for sender in had:
                if sender not in senders:
                    sender.scheduler.drop(flow)
            for sender in senders:
                if sender not in had:
                    sender.load(now, flow)

    def forget(self) -> None:
        self.paths, self._standing_by, self._senders = [], [], {}

    def bytes_per_s(self) -> int:
        return self.paths[0].sender.bytes_per_s if self.paths else 0

    def queue(self, now: int, flow: Flow, pieces: list[Outgoing]) -> None:
        senders = self._senders.get(flow)
        if senders is None:
            senders = self._add_flow(flow)
        for sender in senders:
            if sender.carrying:  # one that has been stopped will load the whole flow again
                sender.scheduler.add(now, flow, pieces, sender.bytes_per_s)

    def relay(self, now: int, paths: list[Path], pair: int, record: bytes) -> None:
        """Queue a packet of the mesh. `pair` is a hash of the two ends of its route."""
        flow = self._packet_flows.get(pair % PACKET_FLOWS)
        if flow is None:
            family = f"packets {pair % PACKET_FLOWS}"
            flow = self._packet_flows[pair % PACKET_FLOWS] = Flow(family, _PACKETS, None, False)
        packet = Outgoing(flow, record, PACKET, [], "", now, PACKET_LIFETIME_MS, 0, None)
        for path in paths:
            path.sender.relay(now, packet)

    def _add_flow(self, flow: Flow) -> list[Sender]:
        if len(self._senders) >= FLOWS_KEPT:
            self._senders = {each: s for each, s in self._senders.items() if not each.retired}
        senders = self._senders[flow] = self._choose(flow)
        for path in self._standing_by:
            if path.sender in senders and not path.sender.carrying:
                path.sender.start(rescue=False)
        return senders

    def _choose(self, flow: Flow) -> list[Sender]:
        paths, allowed = self.paths, flow.settings.paths
        if allowed:
            paths = [path for path in paths if path.name in allowed]
            if not any(path.state is UP for path in paths):
                paths += [path for path in self._standing_by if path.name in allowed]
                paths.sort(key=lambda path: path.state is not UP)
        return [path.sender for path in (paths if flow.settings.duplicate else paths[:1])]
