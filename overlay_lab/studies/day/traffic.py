"""The video and the uploads that a train sends to the wayside of the zone that it is in."""

from collections.abc import Callable, Sequence
from random import Random
from typing import Any

from overlay.testing.host import SimulatedNode
from overlay.testing.simulator import Simulator
from overlay_lab.studies.day.scenario import Load

VIDEO, UPLOAD = "cctv", "logs"
PERIOD_S = 60
PICTURES_PER_S = 10
CHUNK_BYTES = 20_000
RETRY_S = 0.1


def services(wifi_paths: Sequence[str]) -> list[dict[str, Any]]:
    """The rules that configs/mixed-traffic.toml recommends. The polls have none."""
    video = {"lifetime_ms": 400, "paths": list(wifi_paths), "resend": False}
    upload = {"priority": "bulk", "lifetime_ms": 30_000, "duplicate": False, "in_order": True}
    return [{"name": VIDEO, **video}, {"name": UPLOAD, **upload}]


class Traffic:
    """Each minute has one clip and one upload, each at a moment of its own."""

    def __init__(
        self, sim: Simulator, node: SimulatedNode, load: Load, wayside: Callable[[], str]
    ) -> None:
        self._sim, self._node, self._load, self._wayside = sim, node, load, wayside
        self._rng = Random(f"{sim.seed} {node.name} traffic")
        self._waiting_bytes = 0
        sim.after(0, self._begin_minute)

    def _begin_minute(self) -> None:
        sim, load = self._sim, self._load
        if not self._node.running:
            return
        if load.video_mbit_s:
            start_s = self._rng.uniform(0, PERIOD_S - load.video_seconds)
            sim.after(start_s, self._film, load.video_seconds * PICTURES_PER_S)
        sim.after(self._rng.uniform(0, PERIOD_S), self._begin_upload)
        sim.after(PERIOD_S, self._begin_minute)

    def _film(self, pictures: int) -> None:
        if pictures and self._node.running:
            self._send(VIDEO, round(self._load.video_mbit_s * 125_000 / PICTURES_PER_S))
            self._sim.after(1 / PICTURES_PER_S, self._film, pictures - 1)

    def _begin_upload(self) -> None:
        is_idle = not self._waiting_bytes
        self._waiting_bytes += self._load.upload_bytes
        if is_idle:
            self._upload()

    def _upload(self) -> None:
        while self._waiting_bytes and self._node.running:
            if not self._send(UPLOAD, size := min(self._waiting_bytes, CHUNK_BYTES)):
                self._sim.after(RETRY_S, self._upload)
                return
            self._waiting_bytes -= size

    def _send(self, service: str, size: int) -> bool:
        return self._node.send(self._wayside(), self._rng.randbytes(size), service=service)
