"""What each end sends and notes. The same code runs in the simulator and on real sockets."""

import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import trio

import overlay
from overlay_lab.bench.mixed.scenario import (
    DEFAULT_LIFETIME_MS,
    POLL_BYTES,
    POLL_INTERVAL_S,
    Bulk,
    Scenario,
)

# The receivers go on for this long after the senders, so that the last poll has its full lifetime.
DRAIN_S = DEFAULT_LIFETIME_MS / 1000 + 0.1
# A paced sender hands over all that is due at once, and at most this often.
TICK_S = 0.01
# Each message starts with its number and the time at which it was sent.
HEADER = struct.Struct("!Id")


@dataclass
class Record:
    """What one end has sent and received. Times are seconds since the traffic started."""

    polls_sent: int = 0
    bulk_offered: int = 0
    # When each was sent, and when it arrived.
    polls: list[tuple[float, float]] = field(default_factory=list)
    bulk: list[tuple[float, float]] = field(default_factory=list)
    # The bytes that TCP delivered to this end in the measured time.
    tcp_bytes: int = 0


class End:
    """It sends in the direction `way`. At both ends, `clock` reads 0 when the traffic starts."""

    def __init__(self, scenario: Scenario, way: str, clock: Callable[[], float]) -> None:
        self.record = Record()
        self._scenario = scenario
        self._way = way
        self._clock = clock
        self._peer = "wayside" if way == "up" else "train-1"

    async def run(self, node: overlay.Node) -> None:
        def send_poll(payload: bytes) -> None:
            with suppress(trio.WouldBlock):  # it then counts as lost
                node.send_nowait(self._peer, payload, service="poll")

        bulk = self._scenario.bulk
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._receive, node)
            if bulk and self._way in bulk.ways:
                nursery.start_soon(self._send_bulk, node, bulk)
            await self.send_polls(send_poll)
            await self.sleep_until(self._scenario.end_s + DRAIN_S)
            nursery.cancel_scope.cancel()

    async def sleep_until(self, time_s: float) -> None:
        await trio.sleep(max(time_s - self._clock(), 0))

    async def send_polls(self, send: Callable[[bytes], object]) -> None:
        # The two ends take turns, as a poll and its answer would.
        first_s = POLL_INTERVAL_S * (0.7 if self._way == "up" else 0.2)
        for number in range(round(self._scenario.end_s / POLL_INTERVAL_S)):
            await self.sleep_until(first_s + number * POLL_INTERVAL_S)
            send(self._payload(number, POLL_BYTES))
            self.record.polls_sent += 1

    def note_poll(self, payload: bytes) -> None:
        self.record.polls.append(self._times(payload))

    async def _receive(self, node: overlay.Node) -> None:
        async for message in node:
            if message.service == "poll":
                self.note_poll(message.payload)
            else:
                self.record.bulk.append(self._times(message.payload))

    async def _send_bulk(self, node: overlay.Node, bulk: Bulk) -> None:
        interval_s = bulk.message_bytes / (bulk.offered_kbps * 125) if bulk.offered_kbps else 0
        record, peer, lifetime_ms = self.record, self._peer, bulk.lifetime_ms
        await self.sleep_until(0)
        while (now_s := self._clock()) < self._scenario.end_s:
            if (early_s := record.bulk_offered * interval_s - now_s) > 0:
                await trio.sleep(max(early_s, TICK_S))
                continue
            payload = self._payload(record.bulk_offered, bulk.message_bytes)
            record.bulk_offered += 1
            if not bulk.waits:
                with suppress(trio.WouldBlock):
                    node.send_nowait(peer, payload, lifetime_ms=lifetime_ms, service="bulk")
            elif not await node.send(peer, payload, lifetime_ms=lifetime_ms, service="bulk"):
                await node.wait_for_peer(peer)

    def _payload(self, number: int, size_bytes: int) -> bytes:
        return HEADER.pack(number, self._clock()).ljust(size_bytes, b"\0")

    def _times(self, payload: bytes) -> tuple[float, float]:
        return HEADER.unpack_from(payload)[1], self._clock()
