"""The asyncio form of `overlay.Node`, whose methods have the full descriptions."""

from collections.abc import Callable
from functools import partial
from typing import Self

from msgspec.structs import replace
from trio import ClosedResourceError

from overlay.aio.guest import Guest
from overlay.aio.reload import in_asyncio
from overlay.aio.streams import Events, Subscription
from overlay.aio.waiter import Waiter
from overlay.config import Config
from overlay.core.crypto.prefixes import Prefixes
from overlay.core.engine import BLOCKED, NO_PEER, Stored
from overlay.core.events import Message, Outcome, Statistics
from overlay.core.units import SECOND
from overlay.runtime import node as trio_node
from overlay.runtime.arguments import as_name, as_payload, room_for
from overlay.runtime.node import Bytes
from overlay.runtime.reload import ReloadStep
from overlay.util.handover import Handover


class Node:
    """One member of an overlay. `open_node` makes it; use it from that event loop only."""

    def __init__(self, guest: Guest, node: trio_node.Node) -> None:
        #: The name in this node's certificate.
        self.name = node.name
        #: The role in its certificate: `train`, `wayside` or `relay`.
        self.role = node.role
        self._node = node
        self._dispatcher = node._dispatcher
        self._waiter = Waiter(guest, node)

    def __repr__(self) -> str:
        return f"<overlay.aio.Node {self.name}>"

    @property
    def config(self) -> Config:
        return self._node.config

    def peers(self) -> list[str]:
        return self._node.peers()

    def prefixes(self, peer: str) -> Prefixes | None:
        return self._node.prefixes(peer)

    async def wait_for_peer(self, peer: str) -> None:
        await self._waiter.in_trio(partial(self._node.wait_for_peer, peer))

    async def send(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """If this is cancelled, nothing was sent, except a stored message that is on disk."""
        dispatcher, payload, called_us = self._dispatcher, as_payload(payload), self._node._now()

        async def wait_for_room() -> None:
            wanted = room_for(peer, payload, lifetime_ms, service)
            if not dispatcher.closed and not self._node._engine.can_send(*wanted):
                await dispatcher.senders.wait_for_room(wanted)

        await self._waiter.give_way()
        while (
            result := dispatcher.offer(called_us, peer, payload, lifetime_ms, service, True)
        ) is BLOCKED:
            await self._waiter.in_trio(wait_for_room)
        if isinstance(result, Stored):
            dispatcher.senders.expect_disk(result)
            await self._waiter.in_trio(partial(dispatcher.senders.wait_for_disk, result))
        return result is not NO_PEER

    def send_nowait(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        return self._node.send_nowait(peer, payload, lifetime_ms=lifetime_ms, service=service)

    async def send_confirmed(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> Outcome:
        """If this is cancelled, the message may still be read."""
        send = partial(self._node.send_confirmed, lifetime_ms=lifetime_ms, service=service)
        return await self._waiter.in_trio(partial(send, peer, as_payload(payload)))

    async def request(
        self,
        peer: str,
        payload: Bytes,
        *,
        lifetime_ms: int | None = None,
        service: str = "",
        timeout: float | None = None,  # noqa: ASYNC109 (unlike `asyncio.timeout`, it says why)
    ) -> Message:
        """If this is cancelled, the request may still be read, and its reply is dropped."""
        node, payload = self._node, as_payload(payload)

        async def ask() -> tuple[Message, int]:
            answer = await node.request(
                peer, payload, lifetime_ms=lifetime_ms, service=service, timeout=timeout
            )
            return answer, node._now()

        answer, answered_us = await self._waiter.in_trio(ask)
        # Other tasks may have run before this one was resumed.
        return replace(answer, age=answer.age + (node._now() - answered_us) / SECOND)

    def reply(self, message: Message, payload: Bytes, *, lifetime_ms: int | None = None) -> bool:
        return self._node.reply(message, payload, lifetime_ms=lifetime_ms)

    async def broadcast(self, payload: Bytes, *, lifetime_ms: int | None = None) -> int:
        await self._waiter.give_way()
        return self._dispatcher.cast(None, payload, lifetime_ms)

    async def multicast(self, group: str, payload: Bytes, *, lifetime_ms: int | None = None) -> int:
        await self._waiter.give_way()
        return self._dispatcher.cast(as_name(group, "group"), payload, lifetime_ms)

    def join_group(self, group: str) -> None:
        self._node.join_group(group)

    def leave_group(self, group: str) -> None:
        self._node.leave_group(group)

    async def receive(self) -> Message:
        """If this is cancelled, no message was taken."""
        return await self._waiter.take(self._poll, self._wait_for_message)

    def receive_nowait(self) -> Message:
        return self._node.receive_nowait()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        try:
            return await self.receive()
        except ClosedResourceError:
            raise StopAsyncIteration from None

    def subscribe(self, service: str) -> Subscription:
        return Subscription(self._waiter, self._node.subscribe(service))

    def events(self) -> Events:
        return Events(self._waiter, self._node._publisher.open_stream())

    def statistics(self) -> Statistics:
        return self._node.statistics()

    def attach(self, peer: str) -> None:
        self._node.attach(peer)

    def release(self, peer: str) -> None:
        self._node.release(peer)

    def join_path(self, name: str) -> None:
        self._node.join_path(name)

    def count(self, name: str, amount: int = 1) -> None:
        self._node.count(name, amount)

    def leave_path(self, name: str) -> None:
        self._node.leave_path(name)

    def report_signal(
        self, name: str, *, snr_db: float | None = None, rss_dbm: float | None = None
    ) -> None:
        self._node.report_signal(name, snr_db=snr_db, rss_dbm=rss_dbm)

    async def reload(self) -> None:
        await self._waiter.in_trio(self._node.reload)

    def on_reload(self, step: ReloadStep) -> None:
        """`step` is asyncio code here, and runs in a task of its own."""
        self._node.on_reload(partial(in_asyncio, step))

    def on_take_over(self, name: str, save: Callable[[], Handover]) -> None:
        self._node.on_take_over(name, save)

    def inherited(self, name: str) -> Handover | None:
        return self._node.inherited(name)

    def _poll(self) -> Message | None:
        return self._dispatcher.read(self._node._now())

    async def _wait_for_message(self) -> None:
        if not self._dispatcher.closed and not self._node._engine.readable:
            await self._dispatcher.readers.park()
