"""What the demo's trains send beside their replies to polls: a camera's stream and an upload."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import msgspec
import trio

from overlay import Handover, Message, Node
from overlay.config import ServiceConfig
from overlay_lab.demo.line import link_of

WIFI, LTE = "wifi", "lte"
CAMERA, UPLOAD = "camera", "upload"
# Both streams are small, and so are the links, so that all the processes run easily on one core.
MESSAGE = bytes(1000)
PICTURE_INTERVAL_S = 0.125
# This cap matters only where a recording makes LTE far faster than the emulated links.
UPLOAD_KBPS_MAX = 400
# An upload that waits looks this often whether the train has changed its zone.
LOOK_AGAIN_S = 0.25


def services(paths: Collection[str]) -> tuple[ServiceConfig, ...]:
    """The rules of a train that has these paths. Its replies to polls need none."""
    return (
        ServiceConfig(
            CAMERA, paths=tuple(name for name in paths if link_of(name) == WIFI), resend=False
        ),
        ServiceConfig(
            UPLOAD,
            priority="bulk",
            lifetime_ms=5000,
            # It spares the LTE of a neighbour that relays for this train.
            paths=tuple(name for name in paths if link_of(name) in (WIFI, LTE)),
            duplicate=False,
            rate_kbps=UPLOAD_KBPS_MAX,
        ),
    )


async def film(node: Node, wayside: Callable[[], str]) -> None:
    """Send pictures at a steady rate. A camera cannot wait for the link."""
    while True:
        await trio.sleep(PICTURE_INTERVAL_S - trio.current_time() % PICTURE_INTERVAL_S)
        with suppress(trio.WouldBlock):
            node.send_nowait(wayside(), MESSAGE, service=CAMERA)


async def upload(node: Node, wayside: Callable[[], str]) -> None:
    """Send as fast as the overlay takes it, for ever."""
    while True:
        with trio.move_on_after(LOOK_AGAIN_S):
            await node.wait_for_peer(wayside())
            await node.send(wayside(), MESSAGE, service=UPLOAD)


class Received(msgspec.Struct, frozen=True):
    """What the wayside has had from one train. `reply_ms` is the age of its latest reply."""

    camera_bytes: int = 0
    camera_bytes_off_wifi: int = 0
    upload_bytes: int = 0
    replies: int = 0
    reply_ms: int = 0

    def __add__(self, later: Received) -> Received:
        """With what the next zone has had from the same train."""
        return Received(
            self.camera_bytes + later.camera_bytes,
            self.camera_bytes_off_wifi + later.camera_bytes_off_wifi,
            self.upload_bytes + later.upload_bytes,
            self.replies + later.replies,
            later.reply_ms if later.replies else self.reply_ms,
        )


class Meter:
    """Measures at the wayside what arrives from each train."""

    def __init__(self) -> None:
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def carry_over(self, node: Node) -> None:
        if handover := node.inherited("meter"):
            for train, counts in msgspec.json.decode(handover.state).items():
                self._counts[train].update(counts)
        node.on_take_over("meter", lambda: Handover(msgspec.json.encode(self._counts)))

    def readings(self) -> dict[str, Received]:
        return {train: Received(**counts) for train, counts in self._counts.items()}

    async def read(self, node: Node, service: str) -> None:
        async for message in node.subscribe(service):
            counts = self._counts[message.sender]
            counts[f"{service}_bytes"] += len(message.payload)
            if service == CAMERA and link_of(message.path) != WIFI:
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
