"""What an asyncio node's `events` and `subscribe` return."""

from typing import Self

from trio import ClosedResourceError

from overlay.aio.waiter import Waiter
from overlay.core.events import Event, Message
from overlay.observe.events import EventStream
from overlay.runtime.subscription import Subscription as TrioSubscription


class Events:
    """What `Node.events` returns. A loop over it ends when the node closes."""

    def __init__(self, waiter: Waiter, stream: EventStream) -> None:
        self._waiter, self._stream = waiter, stream

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        try:
            return await self._waiter.take(self._stream.poll, self._stream.wait)
        except ClosedResourceError:
            # The last events may have come while the node closed.
            if self._stream.waiting:
                return self._stream.waiting.popleft()
            raise StopAsyncIteration from None


class Subscription:
    """What `Node.subscribe` returns. A loop over it ends when it or the node is closed."""

    def __init__(self, waiter: Waiter, subscription: TrioSubscription) -> None:
        self._waiter, self._subscription = waiter, subscription

    async def receive(self) -> Message:
        """Wait for the service's next message."""
        return await self._waiter.take(self._subscription.poll, self._subscription.wait)

    def close(self) -> None:
        """End the subscription."""
        self._subscription.close()

    async def aclose(self) -> None:
        """As `close`, for `contextlib.aclosing`."""
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        try:
            return await self.receive()
        except ClosedResourceError:
            raise StopAsyncIteration from None
