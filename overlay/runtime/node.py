"""The node that applications hold: it adds Trio's ways of waiting to an engine that never waits."""

import os
import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Self

import trio
from trio.lowlevel import checkpoint_if_cancelled

from overlay.config import Config
from overlay.core.crypto.prefixes import Prefixes
from overlay.core.engine import (
    AGAIN,
    BATCHED,
    BLOCKED,
    NO_PEER,
    QUEUED,
    Engine,
    Stored,
    Ticket,
)
from overlay.core.events import Alarm, Event, Message, Outcome, Statistics
from overlay.observe.control.server import serve_admin_socket
from overlay.observe.events import Publisher
from overlay.runtime.arguments import (
    as_lifetime,
    as_message,
    as_name,
    as_number,
    as_payload,
    as_service,
    room_for,
)
from overlay.runtime.dispatcher import Dispatcher
from overlay.runtime.driver import Driver, SocketDriver
from overlay.runtime.opening import open_driver, prepare
from overlay.runtime.reload import ReloadStep
from overlay.runtime.requests import RequestFailed, answer_within_ms
from overlay.runtime.subscription import Subscription
from overlay.runtime.takeover.successor import Successors
from overlay.runtime.takeover.tenure import Tenure
from overlay.util.backdating import WAITED_US
from overlay.util.handover import RESERVED, Check, Handover, Handovers, TakenOver

# How long a node that closes waits for its last messages to be acknowledged.
LINGER_S_MAX = 1.0
_LINGER_POLL_S = 0.005

Bytes = bytes | bytearray | memoryview
_COUNTER_NAME = re.compile(r"[a-z0-9_]{1,64}")


def _own_name(name: str) -> str:
    if as_name(name, "name").startswith(RESERVED):
        raise ValueError(f'the name "{name}" is reserved: choose one without a leading {RESERVED}')
    return name


def _disk_alarms(driver: Driver) -> list[Alarm]:
    of_roster = driver.keeper.alarms() if isinstance(driver, SocketDriver) else []
    return driver.engine.disk_alarms() + of_roster


class Node:
    """One member of an overlay. `open_node` makes it; use it from that Trio run only.

    Once the node has closed, sending and receiving raise `trio.ClosedResourceError`, and loops over
    the node, its events or a subscription end.
    """

    def __init__(self, config: Config, driver: Driver, handovers: Handovers | None = None) -> None:
        #: The configuration in force. A reload replaces it.
        self.config = config
        #: The name in this node's certificate.
        self.name = config.identity.member.name
        #: The role in its certificate: `train`, `wayside` or `relay`.
        self.role: str = config.identity.member.role
        self._driver = driver
        self._now = driver.now
        self._handovers = handovers or Handovers()
        self._reload_steps: list[ReloadStep] = []
        self._publisher = Publisher(
            self.name, driver.engine.counters, driver.now, partial(_disk_alarms, driver)
        )
        self._dispatcher = Dispatcher(self.name, driver, self._publisher)
        driver.attach(self._dispatcher.take_outputs)

    def __repr__(self) -> str:
        return f"<overlay.Node {self.name}>"

    def peers(self) -> list[str]:
        """The peers with which there is a session."""
        return self._engine.joined()

    def prefixes(self, peer: str) -> Prefixes | None:
        """The IP prefixes in a peer's certificate or this node's own, or None if it is unknown.

        The certificate is that of the present session, or else that of a configured wayside. A
        renewal changes the answer with no event. The call is cheap, and gives the same object while
        the certificate stays, so ask again and compare with `is` before `==`.
        """
        return self._engine.prefixes(as_name(peer, "peer"))

    async def wait_for_peer(self, peer: str) -> None:
        """Wait until a path to `peer` is up. A train seeks another train meanwhile."""
        await trio.lowlevel.checkpoint()
        self._dispatcher.check_open()
        peer = as_name(peer, "peer")
        if self._engine.reaches(peer):
            return
        self._engine.seek(self._now(), peer, waiting=True)
        try:
            self._dispatcher.flush()
            while not self._engine.reaches(peer):
                await self._publisher.changed.park()
                self._dispatcher.check_open()
        finally:
            self._engine.seek(self._now(), peer, waiting=False)

    async def send(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """Queue a message, waiting while the link is behind. Return False for an unknown peer.

        A peer is known from its first join until it says Goodbye, or until no path to it has been
        up for a minute. A payload of over `MESSAGE_BYTES_MAX` bytes raises ValueError, and so does
        a `service` that is neither empty nor a valid name.

        The message's age counts from this call, the wait included. A message with a long lifetime
        goes to the spool, and is on disk when this returns.

        Calls in quick succession share frames. The last of those frames leaves when the task next
        waits, so do not follow a burst of calls with long work that never awaits.
        """
        await checkpoint_if_cancelled()
        if type(payload) is not bytes:
            payload = as_payload(payload)
        dispatcher, called_us = self._dispatcher, self._now()
        while (
            result := dispatcher.offer(called_us, peer, payload, lifetime_ms, service, True)
        ) is BLOCKED:
            await dispatcher.senders.wait_for_room(room_for(peer, payload, lifetime_ms, service))
        if result is BATCHED:
            return True
        if isinstance(result, Stored):
            dispatcher.senders.expect_disk(result)
            await dispatcher.senders.wait_for_disk(result)
        elif not dispatcher.sender_goes_on(called_us):
            await trio.lowlevel.cancel_shielded_checkpoint()
            dispatcher.sender_yielded()
        return result is not NO_PEER

    def send_nowait(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> bool:
        """As `send`, but raises `trio.WouldBlock` if the peer's queue is full."""
        result = self._dispatcher.offer(self._now(), peer, payload, lifetime_ms, service, False)
        if result is BLOCKED:
            raise trio.WouldBlock
        return result is not NO_PEER

    async def send_confirmed(
        self, peer: str, payload: Bytes, *, lifetime_ms: int | None = None, service: str = ""
    ) -> Outcome:
        """As `send`, and then wait to learn whether the peer's application took the message.

        `READ` is known one trip after the peer has taken the message. `DROPPED` is known at once if
        there is no such peer, and otherwise about a round trip after the lifetime ends. The
        outcome is `UNKNOWN` if the peer leaves or restarts first, if it has not answered 60 s after
        the lifetime, or if it runs release 0.1.0.

        Cancelling ends only the wait. A lifetime that would store the message raises ValueError.
        This call and `request` wait while 1,500 of them are open for the peer, but a service with
        fewer than 32 may go on up to 2,000 in all.
        """
        ticket = await self._send_tracked(peer, payload, lifetime_ms, service, None)
        if ticket is None:
            return Outcome.DROPPED
        return (await self._dispatcher.senders.wait_for_verdict(ticket)).outcome

    async def request(
        self,
        peer: str,
        payload: Bytes,
        *,
        lifetime_ms: int | None = None,
        service: str = "",
        timeout: float | None = None,  # noqa: ASYNC109 (unlike a cancel scope, it says why)
    ) -> Message:
        """Send a message, and return the peer's first `reply` to it. Raises RequestFailed.

        `timeout` is in seconds from this call. By default it is twice the message's lifetime.
        Cancelling ends only the wait, and a reply that comes later is dropped. A lifetime that
        would store the message raises ValueError.
        """
        within_ms = answer_within_ms(timeout) or self._engine.default_answer_ms(
            as_lifetime(lifetime_ms), as_service(service)
        )
        # Until the engine has taken the request, there is nobody else to keep its time.
        with trio.move_on_after(within_ms / 1000) as wait_for_room:
            ticket = await self._send_tracked(peer, payload, lifetime_ms, service, within_ms)
        if wait_for_room.cancelled_caught:
            raise RequestFailed(peer, "timeout", Outcome.DROPPED)
        if ticket is None:
            raise RequestFailed(peer, "no-peer", Outcome.DROPPED)
        verdict = await self._dispatcher.senders.wait_for_verdict(ticket)
        if verdict.answer is None:
            raise RequestFailed(peer, verdict.failure, verdict.outcome)
        return verdict.answer

    def reply(self, message: Message, payload: Bytes, *, lifetime_ms: int | None = None) -> bool:
        """Answer a message on its service, without waiting.

        Returns False if there is no such peer, or its queue is full. The reply to a request ends
        the sender's `request`. A reply to any other message is an ordinary message.
        """
        message, payload = as_message(message), as_payload(payload)
        lifetime_ms = as_lifetime(lifetime_ms)
        self._dispatcher.check_open()
        now = self._now() - WAITED_US.get()
        while (result := self._engine.reply(now, message, payload, lifetime_ms)) is AGAIN:
            self._dispatcher.flush()
        self._dispatcher.flush()
        return result is QUEUED

    async def broadcast(self, payload: Bytes, *, lifetime_ms: int | None = None) -> int:
        """Queue a copy for each peer whose queue has room, and return how many that was.

        A train also seeks the other trains. Each one that it finds within 2 s and within the
        lifetime gets a copy, which the returned number does not include. A broadcast has no
        service, and is never stored.
        """
        return await self._cast(None, payload, lifetime_ms)

    async def multicast(self, group: str, payload: Bytes, *, lifetime_ms: int | None = None) -> int:
        """As `broadcast`, to the members of a group. The sender need not be one."""
        return await self._cast(as_name(group, "group"), payload, lifetime_ms)

    def join_group(self, group: str) -> None:
        """Start to receive a group's messages. A node can be in 32 groups at most."""
        self._dispatcher.check_open()
        self._engine.set_group(self._now(), as_name(group, "group"), member=True)
        self._dispatcher.flush()

    def leave_group(self, group: str) -> None:
        """Stop receiving a group's messages."""
        self._dispatcher.check_open()
        self._engine.set_group(self._now(), as_name(group, "group"), member=False)
        self._dispatcher.flush()

    async def receive(self) -> Message:
        """Wait for the next message of any service that has no subscriber."""
        dispatcher = self._dispatcher
        if self._driver.engine.readable:
            if dispatcher.turn.lasts(now := self._now()):
                await checkpoint_if_cancelled()
                if message := dispatcher.read(now):
                    return message
            # Yield first, since a message could go stale while other tasks have their turn.
            if self._driver.engine.readable:
                await trio.lowlevel.checkpoint()
        while (message := dispatcher.read(now := self._now())) is None:
            await dispatcher.readers.park()
        dispatcher.turn.begin(now)
        return message

    def receive_nowait(self) -> Message:
        """As `receive`, but raises `trio.WouldBlock` if no message is waiting."""
        message = self._dispatcher.read(self._now())
        if message is None:
            raise trio.WouldBlock
        return message

    def __aiter__(self) -> Self:
        """`async for` gives the messages that `receive` would."""
        return self

    async def __anext__(self) -> Message:
        try:
            return await self.receive()
        except trio.ClosedResourceError:
            raise StopAsyncIteration from None

    def subscribe(self, service: str) -> Subscription:
        """From this call on, a service's messages come from the result, and not from `receive`.

        That includes the messages which are already waiting, and lasts until the result is closed
        or dropped. Several subscribers to one service share its messages, and each message goes to
        one of them. Nothing is read ahead, so a cancelled `receive` loses no message.
        """
        self._dispatcher.check_open()
        subscriptions = self._dispatcher.subscriptions
        return Subscription(subscriptions, subscriptions.open(as_service(service)))

    def events(self) -> AsyncIterator[Event]:
        """Every event from this call on. Each call gives a stream of its own.

        A stream holds 16,384 unread events, and then drops the oldest.
        """
        return self._publisher.open_stream()

    def statistics(self) -> Statistics:
        """A snapshot of the node's counters, peers, paths and services."""
        return self._engine.statistics(self._now())

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a counter of your own, which the status and the metrics show beside the node's."""
        name = as_name(name, "name")
        if not _COUNTER_NAME.fullmatch(name):
            raise ValueError(f"{name!r} is no counter's name: use up to 64 of a-z, 0-9 and _")
        if not isinstance(amount, int) or amount < 0:
            raise ValueError(f"a counter grows by a whole number of 0 or more, not by {amount!r}")
        self._engine.counters[name] += amount

    def attach(self, peer: str) -> None:
        """Join a wayside, or call its release off. `send` takes messages for it at once.

        This does not wait. It raises ValueError unless this node is a train with a path to `peer`.
        """
        self._dispatcher.check_open()
        self._engine.attach(self._now(), as_name(peer, "peer"))
        self._dispatcher.flush()

    def release(self, peer: str) -> None:
        """Deliver what is under way in both directions, and then leave a wayside until `attach`.

        This does not wait. Meanwhile `send` returns False at both ends, but `reply` still works. A
        `PeerLeft` event with the reason `released` marks the end. A release takes 30 s at most, or
        5 s if no path is up and nothing is left to send. Messages that remain then are reported as
        `MessageExpired`.

        A wayside of release 0.1.0 gets 1 s to finish, and sees a `goodbye`.
        """
        self._dispatcher.check_open()
        self._engine.release(self._now(), as_name(peer, "peer"))
        self._dispatcher.flush()

    def join_path(self, name: str) -> None:
        """Make a path carry messages, whatever its use, until `leave_path`."""
        self._dispatcher.check_open()
        self._engine.request_path(as_name(name, "name"), wanted=True)
        self._dispatcher.flush()

    def leave_path(self, name: str) -> None:
        """Undo `join_path`: the path's use decides again."""
        self._dispatcher.check_open()
        self._engine.request_path(as_name(name, "name"), wanted=False)
        self._dispatcher.flush()

    def report_signal(
        self, name: str, *, snr_db: float | None = None, rss_dbm: float | None = None
    ) -> None:
        """Say how well a path's radio hears, joined or not. A report counts for one second.

        Give either `snr_db` or `rss_dbm`. `-math.inf` means that the radio hears nothing.
        """
        self._dispatcher.check_open()
        self._engine.report_signal(
            self._now(),
            as_name(name, "name"),
            as_number(snr_db, "snr_db"),
            as_number(rss_dbm, "rss_dbm"),
        )
        self._dispatcher.flush()

    async def reload(self) -> None:
        """Read the file again and take its paths and listeners, losing no message.

        Raises ConfigError, and changes nothing, if it is broken or needs a restart.
        """
        self._dispatcher.check_open()
        self.config = await self._driver.reload(self._reload_steps)

    def on_reload(self, step: ReloadStep) -> None:
        """Apply each reload inside `async with step(new_config)`, so that it is all or nothing.

        Before it yields, `step` prepares its change, or refuses the reload with ConfigError. If the
        block then ends with no error, it makes the change, and must neither wait nor fail.
        """
        self._reload_steps.append(step)

    def on_take_over(self, name: str, save: Callable[[], Handover]) -> None:
        """Have `save` called when another process takes over, which gets the result by `name`.

        No other task runs meanwhile. `save` must change nothing, since the take-over may fail.
        """
        self._handovers.on_take_over(_own_name(name), save)

    def inherited(self, name: str) -> Handover | None:
        """What the process before this one saved as `name`, if anything. It is given out once."""
        return self._handovers.inherited(_own_name(name))

    @property
    def _engine(self) -> Engine:
        return self._driver.engine

    async def _cast(self, group: str | None, payload: Bytes, lifetime_ms: int | None) -> int:
        await checkpoint_if_cancelled()
        copies = self._dispatcher.cast(group, payload, lifetime_ms)
        await trio.lowlevel.cancel_shielded_checkpoint()
        return copies

    async def _send_tracked(
        self, peer: str, payload: Bytes, lifetime_ms: int | None, service: str, within: int | None
    ) -> Ticket | None:
        """Queue a request, or if `within` is None a confirmed message. None: no such peer."""
        await checkpoint_if_cancelled()
        peer, payload = as_name(peer, "peer"), as_payload(payload)
        lifetime_ms, service = as_lifetime(lifetime_ms), as_service(service)
        called_us = self._now() - WAITED_US.get()
        while True:
            self._dispatcher.check_open()
            result = self._engine.send_tracked(
                called_us,
                peer,
                payload,
                lifetime_ms,
                service,
                answer_within_ms=within,
                can_wait=True,
            )
            if isinstance(result, Ticket):
                return result
            if result is BLOCKED:
                room = room_for(peer, payload, lifetime_ms, service)
                await self._dispatcher.senders.wait_for_room(room, tracked=True)
                continue
            self._dispatcher.flush()
            if result is NO_PEER:
                await trio.lowlevel.cancel_shielded_checkpoint()
                return None

    async def _linger(self) -> None:
        self._dispatcher.flush()
        with trio.move_on_after(LINGER_S_MAX):
            while self._engine.awaits_acks():  # noqa: ASYNC110 (no event marks the last ack)
                await trio.sleep(_LINGER_POLL_S)

    def _close(self) -> None:
        self._dispatcher.close(in_charge=self._handovers.in_charge)


@asynccontextmanager
async def open_node(
    config: Config | str | os.PathLike[str],
    *,
    take_over: bool = False,
    standby: bool = False,
    check: Check | None = None,
) -> AsyncIterator[Node]:
    """Run a node for as long as the `async with` block lasts. Raises ConfigError.

    Leaving the block normally waits up to 1 s for acknowledgements. Leaving it in any way says
    Goodbye to each peer.

    With `take_over` it replaces the running node of that file, whose own block is cancelled and
    raises TakenOver. With `standby` it first waits until no other process serves that file. With
    `[redis]` it waits for the lease, and if it loses that, the block is cancelled and raises
    LeaseLost.

    Before a take-over's commit point, `check` gets the application's handovers by name. If it
    raises ValueError, the running node goes on. That node stands still meanwhile, so be quick.
    """
    async with run_node(
        Tenure(await prepare(config), take_over=take_over, standby=standby, check=check)
    ) as node:
        yield node


@asynccontextmanager
async def run_node(tenure: Tenure) -> AsyncIterator[Node]:
    async with open_driver(tenure) as driver:
        node, block = Node(tenure.config, driver, tenure.handovers), trio.CancelScope()

        def stop() -> None:
            block.cancel()
            node._close()

        hand_over = None
        if isinstance(driver, SocketDriver) and tenure.can_pass_on:
            hand_over = Successors(driver, tenure, stop).answer
        recorder = node._publisher.recorder
        try:
            node._dispatcher.flush()
            with block:
                async with serve_admin_socket(
                    node.config,
                    driver,
                    driver.keeper if isinstance(driver, SocketDriver) else None,
                    recorder,
                    node.events,
                    hand_over,
                    hurry=tenure.follows_another,
                ):
                    yield node
                await node._linger()
        except Exception as error:
            # A task may have used the node once more before it noticed that it was cancelled.
            closed = ExceptionGroup("", [error]).split(trio.ClosedResourceError)[1] is None
            if tenure.successor is None or not closed:
                raise
        finally:
            node._close()
    if tenure.successor is not None:
        raise TakenOver(f"process {tenure.successor} has taken over as {node.name}")
