"""One Redis server: a connection that is made anew for ever, and a bounded queue in front of it."""

import logging
import ssl
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Protocol

import anyio
import trio
from coredis.connection import TCPConnection, TCPLocation
from coredis.exceptions import RedisError

from overlay.cluster import messages
from overlay.cluster.messages import BATCH_FRAMES_MAX, Batch, Item, Message
from overlay.config.model import RedisConfig
from overlay.core.wire import frames
from overlay.observe.log import log_info, log_warning

# Each way. It is most of a second of what 1,000 trains send: anything older is of no use.
QUEUE_FRAMES_MAX = 8192
# A server that takes longer to answer has stalled. Closing ends what waits for it in the kernel.
STALL_S = 1.0
CONNECT_S = 2.0
RETRY_S = 0.1

_ours = ContextVar("overlay_redis", default=False)
# coredis logs a traceback at every attempt, where we log one line for an outage.
logging.getLogger("coredis").addFilter(lambda record: not _ours.get())


class Owner(Protocol):
    id: bytes
    name: str
    counters: Counter[str]
    subscriptions: Sequence[bytes]
    beacon_interval_s: float

    def beacon(self) -> tuple[bytes, Message]:
        """The channel and the message."""

    def hear(self, server: int, message: Message) -> None: ...

    def round_trip(self, server: int) -> None: ...

    def disconnected(self, server: int) -> None: ...


class _Subscriber(TCPConnection):
    """coredis queues pushes without a bound, and hands out one for each turn of the scheduler."""

    pushed: Callable[[Any], None]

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
        self._cause = ""
        self._last_word: Callable[[], tuple[bytes, Message]] | None = None

    def send(self, channel: bytes, item: Item) -> None:
        if not self.up:
            self._owner.counters["redis_frames_unsent"] += 1
            return
        if not self._queue:
            self._sleep.cancel()
        elif len(self._queue) == QUEUE_FRAMES_MAX:
            self._owner.counters["redis_send_overflows"] += 1
        self._queue.append((channel, item))

    def finish(self, channel: bytes, message: Message) -> None:
        """Make `run` return, once it has sent what waits and then this."""
        self._last_word = lambda: (channel, message)
        self._sleep.cancel()

    async def run(self) -> None:
        _ours.set(True)
        while not self._last_word:
            try:
                await self._connect()
            except* (RedisError, OSError, trio.TooSlowError) as errors:
                await trio.lowlevel.checkpoint_if_cancelled()  # coredis reports that as an error
                self._fail(errors)
            if not self._last_word:
                await trio.sleep(RETRY_S)

    async def _connect(self) -> None:
        redis = _Subscriber(
            TCPLocation(self.address.host, self.address.port),
            username=self._config.username,
            password=self._config.password,
            ssl_context=self._tls,
        )
        redis.pushed = self._pushed

        async def carry(task_status: trio.TaskStatus[None]) -> None:
            await redis.run(task_status=task_status)
            raise ConnectionError("the connection was closed")

        async with trio.open_nursery() as nursery:
            with trio.fail_after(CONNECT_S):
                await nursery.start(carry)
            redis.send_command(b"SUBSCRIBE", *self._owner.subscriptions)
            await self._keep_publishing(redis)
            nursery.cancel_scope.cancel()

    async def _keep_publishing(self, redis: TCPConnection) -> None:
        """What gathers while one round is under way is the next round's batch."""
        owner, beacon_s = self._owner, trio.current_time()
        while not self._last_word:
            if trio.current_time() >= beacon_s:
                await self._publish(redis, [*self._take_batches(), owner.beacon()])
                beacon_s = trio.current_time() + owner.beacon_interval_s
                if not self.up:
                    self.up, self._cause = True, ""
                    log_info(owner.name, "redis_up", address=self.address)
                owner.round_trip(self._server)
            elif self._queue:
                await self._publish(redis, self._take_batches())
            else:
                with trio.CancelScope(deadline=beacon_s) as self._sleep:
                    await trio.sleep_forever()
        await self._publish(redis, [*self._take_batches(), self._last_word()])

    def _take_batches(self) -> list[tuple[bytes, Message]]:
        by_channel: dict[bytes, list[Item]] = {}
        for channel, item in self._queue:
            by_channel.setdefault(channel, []).append(item)
        batches: list[tuple[bytes, Message]] = [
            (channel, Batch(self._owner.id, items[first : first + BATCH_FRAMES_MAX]))
            for channel, items in by_channel.items()
            for first in range(0, len(items), BATCH_FRAMES_MAX)
        ]
        self._owner.counters["redis_frames_sent"] += len(self._queue)
        self._owner.counters["redis_batches_sent"] += len(batches)
        self._queue.clear()
        return batches

    async def _publish(self, redis: TCPConnection, posts: list[tuple[bytes, Message]]) -> None:
        requests = [
            redis.create_request(b"PUBLISH", channel, messages.encode(message))
            for channel, message in posts
        ]
        with trio.fail_after(STALL_S):
            for request in requests:
                await request

    def _pushed(self, push: Any) -> None:
        if push[0] != b"message":
            return
        try:
            message = messages.decode_untrusted(push[2])
        except frames.Rejected as rejected:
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
        cause = _explain(errors)
        if self._config.password:  # a server may quote the command that it refuses
            cause = cause.replace(self._config.password, "***")
        if cause != self._cause:
            self._cause = cause
            log_warning(self._owner.name, "redis_down", address=self.address, cause=cause)


def _explain(error: BaseException) -> str:
    """The innermost error is the one that tells an operator something."""
    while True:
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        elif isinstance(error, trio.TooSlowError):
            return "no answer in time"
        elif error.__cause__ and not isinstance(error, ssl.SSLError):
            error = error.__cause__
        else:
            return str(error) or "the connection was closed"
