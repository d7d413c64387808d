"""A status in Prometheus's text format."""

from collections import Counter
from collections.abc import Callable, Iterator

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from overlay.core.events import PathState, PathStatistics
from overlay.observe.status import Health, PeerStatus, Status, worst_first

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# The worst so many get series of their own.
PEERS_MAX = 2000

# These are there from the start, since increase() cannot see a series' first step.
_COUNTERS = {
    "alarms": "Alarms raised.",
    "handshakes": "Sessions made, renewals included.",
    "messages_delivered": "Messages handed to the application.",
    "messages_expired": "Messages given up with no acknowledgement.",
    "messages_no_peer": "Messages dropped for want of such a peer.",
    "messages_resent": "Messages sent again.",
    "messages_sent": "Messages taken from the application.",
    "messages_stale": "Messages that arrived past their lifetime.",
    "messages_unread": "Messages that went stale before the application read them.",
    "spool_damaged": "Damage found in the spool at the start.",
    "spool_write_errors": "Writes to the spool that failed.",
    "switchovers": "Switchovers and failbacks, of all peers.",
    "handoffs": "Changes between two radios by their signal, of all peers.",
}
# The entries of `counters` that also go down.
_GAUGES = {
    "gateways_up": "Gateways heard in the last 2 s.",
    "redis_servers_up": "Redis servers that answer.",
    "standbys_up": "Standby control servers heard in the last 2 s.",
    "spool_bytes": "Bytes in the spool.",
    "spool_carrying": "Stored messages carried for others.",
    "spool_unread": "Stored messages that the application has not read.",
    "spool_waiting": "Stored messages that wait to be confirmed.",
}
_PEER: dict[str, tuple[str, Callable[[PeerStatus], float]]] = {
    "reachable": ("1 if a path is up.", lambda p: p.health not in (Health.DOWN, Health.LOST)),
    "on_last_path": ("1 if failures have left one path.", lambda p: p.health is Health.LAST_PATH),
    "queued_messages": ("Messages not yet acknowledged.", lambda p: p.queued),
    "switchovers_total": ("Switchovers and failbacks.", lambda p: p.switchovers),
    "certificate_expiry_timestamp_seconds": (
        "When the peer's certificate ends.",
        lambda p: p.certificate_expires_unix_s,
    ),
}
_PATH: dict[str, tuple[str, Callable[[PathStatistics], float | None]]] = {
    "up": ("1 if the path is up. A cold backup is not.", lambda p: p.state is PathState.UP),
    "down": ("1 if the path was last seen to fail.", lambda p: p.state == "down"),
    "carrying": ("1 if the path carries messages.", lambda p: p.carrying),
    "round_trip_seconds": (
        "Smoothed round trip, while the path is up.",
        lambda p: p.round_trip_ms / 1000 if p.state == "up" and p.round_trip_ms else None,
    ),
    "loss_ratio": (
        "Recent share of frames lost both ways, while the path is up.",
        lambda p: p.loss if p.state is PathState.UP else None,
    ),
    "sent_bytes_total": ("UDP payload sent.", lambda p: p.bytes_sent),
    "received_bytes_total": ("UDP payload received.", lambda p: p.bytes_received),
    "sent_frames_total": ("Frames sent.", lambda p: p.frames_sent),
    "received_frames_total": ("Frames received.", lambda p: p.frames_received),
}

Samples = list[tuple[dict[str, str], float | None]]


def render_metrics(status: Status) -> bytes:
    return generate_latest(_Families(status))


class _Families(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        for name, text, samples in (*self._of_node(), *self._of_peers()):
            kind = "counter" if name.endswith("_total") else "gauge"
            family = Metric(f"overlay_{name.removesuffix('_total')}", text, kind)
            for labels, value in samples:
                if value is not None:
                    family.add_sample(
                        f"overlay_{name}", {"node": self._status.node, **labels}, value
                    )
            yield family

    def _of_node(self) -> Iterator[tuple[str, str, Samples]]:
        status = self._status
        healths = Counter(peer.health for peer in status.peers.values())
        yield "node_info", "The node's name and role.", [({"role": status.role}, 1)]
        yield (
            "certificate_expiry_timestamp_seconds",
            "When the node's own certificate ends.",
            [({}, status.certificate_expires_unix_s)],
        )
        yield "peers", "Peers by health.", [({"health": h.value}, healths[h]) for h in Health]
        yield (
            "peers_omitted",
            f"Peers past the worst {PEERS_MAX}, which have no series of their own.",
            [({}, max(0, len(status.peers) - PEERS_MAX))],
        )
        yield (
            "out_of_service",
            "1 for each path or listener that an operator has taken out of service.",
            [({"path": name}, 1) for name in status.out_of_service],
        )
        for name, count in (dict.fromkeys(_COUNTERS, 0) | status.counters).items():
            if name in _GAUGES:
                yield name, _GAUGES[name], [({}, count)]
            else:
                text = _COUNTERS.get(name, f"The node's count of {name.replace('_', ' ')}.")
                yield f"{name}_total", text, [({}, count)]

    def _of_peers(self) -> Iterator[tuple[str, str, Samples]]:
        everyone = self._status.peers
        peers = [({"peer": name}, everyone[name]) for name in worst_first(everyone)[:PEERS_MAX]]
        paths = [
            ({**labels, "path": name}, path)
            for labels, peer in peers
            for name, path in peer.paths.items()
        ]
        for name, (text, of_peer) in _PEER.items():
            yield f"peer_{name}", text, [(labels, of_peer(peer)) for labels, peer in peers]
        for name, (text, of_path) in _PATH.items():
            yield f"path_{name}", text, [(labels, of_path(path)) for labels, path in paths]
        yield (
            "path_info",
            "The path's use.",
            [({**labels, "use": path.use.value}, 1) for labels, path in paths],
        )
        yield (
            "path_alarm",
            "1 for each alarm that stands.",
            [({**labels, "reason": path.alarm}, 1) for labels, path in paths if path.alarm],
        )
