"""What the demo's trains send beside their replies to polls: a camera's stream and an upload."""

from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import msgspec
import trio

from overlay import Message, Node
from overlay.config import ServiceConfig

WIFI, LTE = "wifi", "lte"
CAMERA, UPLOAD = "camera", "upload"
# Both streams are small, and so are the links, so that five processes run easily on one core.
MESSAGE = bytes(1000)
PICTURE_INTERVAL_S = 0.125
# This cap matters only where a recording makes LTE far faster than the emulated links.
UPLOAD_KBPS_MAX = 400


def services(paths: Collection[str]) -> tuple[ServiceConfig, ...]:
    """The rules of a train that has these paths. Its replies to polls need none."""
    return (
        ServiceConfig(CAMERA, paths=(WIFI,), resend=False),
        ServiceConfig(
            UPLOAD,
            priority="bulk",
            lifetime_ms=5000,
            # It spares the LTE of a neighbour that relays for this train.
            paths=tuple(name for name in paths if name in (WIFI, LTE)),
            duplicate=False,
            rate_kbps=UPLOAD_KBPS_MAX,
        ),
    )


async def film(node: Node, wayside: str) -> None:
    """Send pictures at a steady rate. A camera cannot wait for the link."""
    while True:
        await trio.sleep(PICTURE_INTERVAL_S - trio.current_time() % PICTURE_INTERVAL_S)
        with suppress(trio.WouldBlock):
            node.send_nowait(wayside, MESSAGE, service=CAMERA)


async def upload(node: Node, wayside: str) -> None:
    """Send as fast as the overlay takes it, for ever."""
    while True:
        await node.wait_for_peer(wayside)
        await node.send(wayside, MESSAGE, service=UPLOAD)


class Received(msgspec.Struct, frozen=True):
    """What the wayside has had from one train. `reply_ms` is the age of its latest reply."""

    camera_bytes: int = 0
    camera_bytes_off_wifi: int = 0
    upload_bytes: int = 0
    replies: int = 0
    reply_ms: int = 0


class Meter:
    """Measures at the wayside what arrives from each train."""

    def __init__(self) -> None:
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def readings(self) -> dict[str, Received]:
        return {train: Received(**counts) for train, counts in self._counts.items()}

    async def read(self, node: Node, service: str) -> None:
        async for message in node.subscribe(service):
            counts = self._counts[message.sender]
            counts[f"{service}_bytes"] += len(message.payload)
            if service == CAMERA and message.path != WIFI:
                counts["camera_bytes_off_wifi"] += len(message.payload)

    def note_reply(self, message: Message) -> Message:
        counts = self._counts[message.sender]
        counts["replies"] += 1
        counts["reply_ms"] = round(message.age * 1000)
        return message


class MeteredNode:
    """Stands in for the sample server's node, and shows the meter each message that it reads."""

    def __init__(self, node: Node, meter: Meter) -> None:
        self._node, self._meter = node, meter

    def __getattr__(self, name: str) -> Any:
        return getattr(self._node, name)

    async def receive(self) -> Message:
        return self._meter.note_reply(await self._node.receive())

    def receive_nowait(self) -> Message:
        return self._meter.note_reply(self._node.receive_nowait())
