"""What the monitor remembers: recent samples of each path, recent events, and lost peers."""

import dataclasses
from array import array
from collections import Counter, defaultdict, deque
from statistics import fmean, median
from typing import Any

import msgspec

from overlay.core.events import PathState, PathStatistics
from overlay.observe.monitor.feed import Note
from overlay.observe.status import Health, PeerStatus, Status

WINDOW_S = 900
# A larger fleet is sampled less often, so that the history takes the same memory.
SAMPLES_PER_S_MAX = 200
NOTES_MAX = 20_000
NOTES_SHOWN = 100
FLEET_PATHS_MAX = 6
LOST_S = 3600
LOST_MAX = 2000
FLEET = ""  # used as a peer's name, it stands for the whole fleet
_FIELDS = 3  # a sample is three numbers: time, round trip and loss


def sample_interval_s(peers: int) -> float:
    return max(1.0, peers / SAMPLES_PER_S_MAX)


class History:
    def __init__(self) -> None:
        self._series: dict[str, dict[str, array[float]]] = {}
        self._notes: deque[Note] = deque(maxlen=NOTES_MAX)
        self._notes_dropped = 0
        self._lost: dict[str, tuple[float, PeerStatus]] = {}
        self._peers: dict[str, PeerStatus] = {}
        self._now_s = self._sampled_s = 0.0

    def add(self, status: Status, notes: list[Note]) -> Status:
        """Record a snapshot, and return it with the recently lost peers added.

        The node forgets a peer that times out, but that peer must not simply vanish from the
        dashboard.
        """
        if status.taken_unix_s < self._sampled_s:  # the clock was set back
            self._series, self._sampled_s = {}, 0.0
            self._notes.clear()
        self._now_s = status.taken_unix_s
        self._notes_dropped += max(0, len(self._notes) + len(notes) - NOTES_MAX)
        self._notes.extend(notes)
        self._track_lost(status.peers, notes)
        self._peers = status.peers
        # Snapshots are timed by another clock, so one that comes slightly early is sampled too.
        if self._now_s - self._sampled_s >= 0.9 * sample_interval_s(len(status.peers)):
            self._sample()
        lost = {name: peer for name, (_, peer) in self._lost.items()}
        return msgspec.structs.replace(status, peers=lost | status.peers)

    def view(self, peer: str) -> dict[str, Any]:
        """What the dashboard draws for one peer, or for the fleet."""
        notes = [note for note in self._notes if peer in (FLEET, note.peer)]
        seconds = Counter(
            (int(note.unix_s), note.reason == "failback")
            for note in notes
            if note.kind == "switchover" and note.unix_s > self._now_s - WINDOW_S
        )
        return {
            "now_unix_s": self._now_s,
            "window_s": WINDOW_S,
            "interval_s": sample_interval_s(len(self._peers)),
            "paths": {
                name: [values[at : at + _FIELDS].tolist() for at in range(0, len(values), _FIELDS)]
                for name, values in self._series.get(peer, {}).items()
            },
            "switchovers": [(*key, count) for key, count in seconds.items()],
            "events": notes[: -NOTES_SHOWN - 1 : -1],
            "events_omitted": max(0, len(notes) - NOTES_SHOWN) + (not peer) * self._notes_dropped,
        }

    def _track_lost(self, peers: dict[str, PeerStatus], notes: list[Note]) -> None:
        for note in notes:
            last = peers.get(note.peer) or self._peers.get(note.peer)
            if note.kind == "left" and note.reason == "timeout" and last is not None:
                self._lost[note.peer] = self._now_s, _as_lost(last)
            elif note.kind == "left":
                self._lost.pop(note.peer, None)
        self._lost = {
            name: (since_s, peer)
            for name, (since_s, peer) in list(self._lost.items())[-LOST_MAX:]
            if self._now_s - since_s < LOST_S
            and (name not in peers or peers[name].health is Health.DOWN)
        }

    def _sample(self) -> None:
        self._sampled_s = self._now_s
        fleet: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
        for peer_name, peer in self._peers.items():
            for name, path in peer.paths.items():
                if path.state is PathState.UP and path.round_trip_ms is not None:
                    self._append(peer_name, name, path.round_trip_ms, path.loss)
                    fleet[name].append((path.round_trip_ms, path.loss))
        for name in sorted(fleet, key=lambda name: -len(fleet[name]))[:FLEET_PATHS_MAX]:
            round_trips_ms, losses = zip(*fleet[name], strict=True)
            self._append(FLEET, name, median(round_trips_ms), fmean(losses))
        for peer_name, paths in list(self._series.items()):
            for name, values in list(paths.items()):
                while values and values[0] < self._now_s - WINDOW_S:
                    del values[:_FIELDS]
                if not values:
                    del paths[name]
            if not paths:
                del self._series[peer_name]

    def _append(self, peer: str, path: str, round_trip_ms: float, loss: float) -> None:
        values = self._series.setdefault(peer, {}).setdefault(path, array("d"))
        values.extend((self._now_s, round(round_trip_ms, 2), round(loss, 4)))


def _as_lost(peer: PeerStatus) -> PeerStatus:
    def down(path: PathStatistics) -> PathStatistics:
        return dataclasses.replace(path, state=PathState.DOWN, carrying=False)

    return msgspec.structs.replace(
        peer,
        health=Health.LOST,
        joined=False,
        active_path=None,
        queued=0,
        last_switchover=None,
        paths={name: down(path) for name, path in peer.paths.items()},
    )
