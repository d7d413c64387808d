"""The connection to one Redis server. It reconnects for ever, and has a bounded send queue."""

import itertools
import logging
import math
import ssl
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Protocol

import anyio
import trio
from anyio.abc import ByteStream
from coredis.connection import TCPConnection, TCPLocation
from coredis.exceptions import RedisError

from overlay.cluster import messages
from overlay.cluster.failures import explain
from overlay.cluster.messages import BATCH_FRAMES_MAX, Batch, Item, Message
from overlay.config.model import RedisConfig
from overlay.core.wire import structs
from overlay.observe.log import log_info, log_warning
from overlay.util.address import ip_of
from overlay.util.names import START_WAIT_S, Name

# The bound of the queue in each direction. It holds most of a second of what 1,000 trains send, and
# older frames would be of no use.
QUEUE_FRAMES_MAX = 8192
# A server that takes longer than this to answer has stalled. The connection is then closed, which
# also discards the stale frames in the kernel's buffer.
STALL_S = 1.0
CONNECT_S = 2.0
RETRY_S = 0.1
# A server that comes and goes, or fails in changing ways, is reported at most this often.
LOG_INTERVAL_S = 5.0

_batch_numbers = itertools.count(1)
_in_our_task = ContextVar("overlay_redis", default=False)
# coredis logs a traceback for every attempt to connect, and we log one line for a whole outage. Its
# records are filtered out in our own tasks only, since the application may use coredis too.
logging.getLogger("coredis").addFilter(lambda record: not _in_our_task.get())


class Owner(Protocol):
    """The gateway or the backend that a connection works for. `server` is an index of `[redis]`."""

    id: bytes
    name: str
    counters: Counter[str]
    subscriptions: Sequence[bytes]
    beacon_interval_s: float

    def beacon(self) -> tuple[bytes, Message]:
        """The channel and the message to publish every `beacon_interval_s`."""

    def hear(self, server: int, message: Message) -> None: ...

    def round_trip(self, server: int) -> None: ...

    def disconnected(self, server: int) -> None: ...


class _Subscriber(TCPConnection):
    """Passes each pub/sub message to `pushed` as soon as it is parsed.

    coredis itself would queue them without a bound, and deliver only one in each scheduler turn.
    """

    pushed: Callable[[Any], None]
    connect_stream: Callable[[], Awaitable[ByteStream]]

    async def _connect(self) -> ByteStream:
        return await self.connect_stream()

    def _data_received(self, data: bytes) -> None:
        super()._data_received(data)
        with suppress(anyio.WouldBlock):
            while True:
                self.pushed(self._push_message_buffer_out.receive_nowait())


class Connection:
    def __init__(
        self, owner: Owner, server: int, config: RedisConfig, tls: ssl.SSLContext | None
    ) -> None:
        self.address = config.addresses[server]
        self.up = False
        self._owner, self._server, self._config, self._tls = owner, server, config, tls
        self._queue: deque[tuple[bytes, Item]] = deque(maxlen=QUEUE_FRAMES_MAX)
        self._sleep = trio.CancelScope()
        # What the log last said: the cause of a failure, "" if the server was up, or None at first.
        self._logged: str | None = None
        self._warn_at_s = -math.inf
        self._name = Name(self.address, counters=owner.counters)
        self._attempts = 0
        self._beacon_s = -math.inf  # when the next beacon is due
        self._host = ""  # the IP address in use
        self._final_message: Callable[[], tuple[bytes, Message]] | None = None

    def send(self, channel: bytes, item: Item) -> None:
        if not self.up:
            self._owner.counters["redis_frames_unsent"] += 1
            return
        if not self._queue:
            self._sleep.cancel()
        elif len(self._queue) == QUEUE_FRAMES_MAX:
            self._owner.counters["redis_send_overflows"] += 1
        self._queue.append((channel, item))

    def beacon_now(self) -> None:
        """Publish a beacon without waiting for its time, after any new subscriptions."""
        self._beacon_s = -math.inf
        self._sleep.cancel()

    def finish(self, channel: bytes, message: Message) -> None:
        """Make `run` publish the queued frames, then this message, and then return."""
        self._final_message = lambda: (channel, message)
        self._sleep.cancel()

    async def run(self) -> None:
        _in_our_task.set(True)
        await self._name.look_up(START_WAIT_S)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._name.follow)
            await self._keep_connected()
            nursery.cancel_scope.cancel()

    async def _keep_connected(self) -> None:
        while not self._final_message:
            try:
                await self._connect()
            except* (RedisError, OSError, trio.TooSlowError) as errors:
                # coredis reports a cancellation as a connection error.
                await trio.lowlevel.checkpoint_if_cancelled()
                self._fail(errors)
            if not self._final_message:
                await trio.sleep(RETRY_S)

    async def _connect(self) -> None:
        redis = _Subscriber(
            TCPLocation(self.address.host, self.address.port),
            username=self._config.username,
            password=self._config.password,
            ssl_context=self._tls,
        )
        redis.pushed = self._pushed
        self._host = self._next_host()
        redis.connect_stream = self._open_stream

        async def carry(task_status: trio.TaskStatus[None]) -> None:
            await redis.run(task_status=task_status)
            # Once it is connected, coredis keeps the cause of a failure to itself.
            raise ConnectionError("the connection was closed") from redis._last_error

        async with trio.open_nursery() as nursery:
            with trio.fail_after(CONNECT_S):
                await nursery.start(carry)
            await self._keep_publishing(redis)
            nursery.cancel_scope.cancel()

    def _hosts(self) -> list[str]:
        numeric = ip_of(self.address.host)  # as it is written, it keeps its IPv6 zone
        return [self.address.host] if numeric else [each[0] for _, each in self._name.targets]

    def _next_host(self) -> str:
        """Try the name's addresses in turn. The last known ones serve while no lookup works."""
        self._name.hurry()
        if not (hosts := self._hosts()):
            raise ConnectionError(f"cannot resolve {self.address.host}")
        self._attempts += 1
        return hosts[(self._attempts - 1) % len(hosts)]

    async def _open_stream(self) -> ByteStream:
        if self._tls is None:
            return await anyio.connect_tcp(self._host, self.address.port)
        return await anyio.connect_tcp(
            self._host,
            self.address.port,
            ssl_context=self._tls,
            tls_hostname=self.address.host,
            tls_standard_compatible=False,
        )

    async def _keep_publishing(self, redis: TCPConnection) -> None:
        """Publish frames and beacons. Frames queued during one round trip form the next batch."""
        owner, self._beacon_s = self._owner, -math.inf
        subscribed: Sequence[bytes] = ()
        while not self._final_message:
            if trio.current_time() >= self._beacon_s:
                if self._host not in self._hosts():
                    raise ConnectionError(f"{self.address.host} has moved to another address")
                if subscribed != owner.subscriptions:
                    redis.send_command(b"SUBSCRIBE", *(subscribed := owner.subscriptions))
                self._beacon_s = math.inf  # unless `beacon_now` is called during the round trip
                # The beacon goes first, since a gateway passes no frame that comes before a claim.
                await self._publish(redis, [owner.beacon(), *self._take_batches()])
                self._beacon_s = min(self._beacon_s, trio.current_time() + owner.beacon_interval_s)
                self.up = True
                if self._logged != "":
                    self._logged = ""
                    log_info(owner.name, "redis_up", address=self.address)
                owner.round_trip(self._server)
            elif self._queue:
                await self._publish(redis, self._take_batches())
            else:
                with trio.CancelScope(deadline=self._beacon_s) as self._sleep:
                    await trio.sleep_forever()
        await self._publish(redis, [*self._take_batches(), self._final_message()])

    def _take_batches(self) -> list[tuple[bytes, Message]]:
        by_channel: dict[bytes, list[Item]] = {}
        for channel, item in self._queue:
            by_channel.setdefault(channel, []).append(item)
        batches: list[tuple[bytes, Message]] = [
            (
                channel,
                Batch(
                    self._owner.id, items[first : first + BATCH_FRAMES_MAX], next(_batch_numbers)
                ),
            )
            for channel, items in by_channel.items()
            for first in range(0, len(items), BATCH_FRAMES_MAX)
        ]
        self._owner.counters["redis_frames_sent"] += len(self._queue)
        self._owner.counters["redis_batches_sent"] += len(batches)
        self._queue.clear()
        return batches

    async def _publish(self, redis: TCPConnection, outgoing: list[tuple[bytes, Message]]) -> None:
        requests = [
            redis.create_request(b"PUBLISH", channel, messages.encode(message))
            for channel, message in outgoing
        ]
        with trio.fail_after(STALL_S):
            for request in requests:
                await request

    def _pushed(self, push: Any) -> None:
        if push[0] != b"message":
            return
        try:
            message = messages.decode_untrusted(push[2])
        except structs.Rejected as rejected:
            self._owner.counters[rejected.counter] += 1
            return
        if message.sender != self._owner.id:
            self._owner.hear(self._server, message)

    def _fail(self, errors: BaseException) -> None:
        counters = self._owner.counters
        counters["redis_disconnections" if self.up else "redis_connect_errors"] += 1
        counters["redis_frames_unsent"] += len(self._queue)
        self._queue.clear()
        self.up = False
        self._owner.disconnected(self._server)
        cause, now_s = explain(errors, self._config.password), trio.current_time()
        if cause != self._logged and now_s >= self._warn_at_s:
            self._logged, self._warn_at_s = cause, now_s + LOG_INTERVAL_S
            log_warning(self._owner.name, "redis_down", address=self.address, cause=cause)
