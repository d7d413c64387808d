"""The old process's side of a take-over."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, closing, nullcontext

import trio
import trio.testing

from overlay.observe.control.messages import Refused
from overlay.observe.log import log_info, log_warning
from overlay.runtime.driver import SocketDriver
from overlay.runtime.takeover import channel
from overlay.runtime.takeover.channel import Broken, Channel
from overlay.runtime.takeover.offer import save_node
from overlay.runtime.takeover.tenure import Tenure
from overlay.util.handover import Handover

# How long the node stands still for a new process that does not say that it is ready. The time
# grows with what there is to restore.
PAUSE_S_MAX = 0.6
PAUSE_S_PER_PEER = 1e-3
PAUSE_S_PER_SOCKET = 1e-4
# How long it goes on serving while it looks for a moment at which no task has work to do.
_IDLE_S_MAX = 1.0
_DISK_S_MAX = 0.5


class Successors:
    """Answers requests to take over. `stop` is called at the commit point."""

    def __init__(self, driver: SocketDriver, tenure: Tenure, stop: Callable[[], None]) -> None:
        self._driver, self._tenure, self._stop = driver, tenure, stop
        self._handovers = tenure.handovers
        self._name = driver.engine.identity.member.name
        self._turn = trio.Lock()

    async def answer(self, descriptor: int) -> None:
        """Hand over on this connection to the control socket. Raises Refused."""
        with closing(Channel(socket.socket(fileno=os.dup(descriptor)))) as line:
            if line.uid != os.geteuid():
                raise Refused(f"only user {os.geteuid()}, who runs the node, can take over.")
            async with self._turn, self._keeping_lease():
                # A task that is about to run may hold a message that is in neither the engine's
                # snapshot nor its application's state. One that waits can be cancelled cleanly.
                with trio.move_on_after(_IDLE_S_MAX):
                    await trio.testing.wait_all_tasks_blocked()
                if self._handovers.in_charge:
                    self._hand_over(line)

    def _keeping_lease(self) -> AbstractAsyncContextManager[None]:
        """Behind gateways, a standby elsewhere must not take the pause for our death."""
        if (backend := self._driver.backend) is None:
            return nullcontext()
        peers = len(self._driver.engine.inspect.peer_names())
        # Saving, and the sockets, take no more than as long again.
        return backend.pausing(_DISK_S_MAX + 2 * (PAUSE_S_MAX + peers * PAUSE_S_PER_PEER))

    def _hand_over(self, line: Channel) -> None:
        """This blocks on purpose, so that nothing changes between the snapshot and the outcome."""
        began_s = time.monotonic()
        try:
            offer = self._make_offer()
        except Exception as error:  # an application's `save` may raise anything
            problem = str(error) if isinstance(error, Refused) else f"saving failed: {error!r}."
            self._called_off(line, problem)
            raise Refused(problem) from None
        peers = len(self._driver.engine.inspect.peer_names())
        sockets = sum(len(each.sockets) for each in offer.values())
        line.allow(PAUSE_S_MAX + peers * PAUSE_S_PER_PEER + sockets * PAUSE_S_PER_SOCKET)
        held = self._tenure.lock.socket
        try:
            line.send_offer(offer)
            line.receive_mark(channel.READY)
            self._handovers.in_charge = False
            line.send_mark(channel.COMMIT, [held.fileno()] if held else [])
        except (Broken, OSError) as error:  # in every such case, no commit has left
            self._handovers.in_charge = True
            line.socket.shutdown(socket.SHUT_RDWR)
            late = isinstance(error, TimeoutError)
            self._called_off(line, "it was not ready in time" if late else "it gave up, or died")
            return
        self._tenure.passed_to(line.pid)
        self._stop()
        self._driver.let_go()
        pause_ms = round((time.monotonic() - began_s) * 1000)
        log_info(self._name, "handed_over", pid=line.pid, pause_ms=pause_ms)

    def _make_offer(self) -> dict[str, Handover]:
        driver = self._driver
        driver.flush(driver.now())
        if driver.spool and not driver.spool.settle(_DISK_S_MAX):
            raise Refused("the disk of its spool is too slow just now. Try again.")
        offer = {name: save() for name, save in self._handovers.savers.items()}
        for name, each in offer.items():
            if not isinstance(each.state, bytes):
                raise TypeError(f"the state of {name!r} is not bytes")
            for key, file in each.sockets.items():
                if not isinstance(key, str) or file.fileno() < 0:
                    raise ValueError(f"the socket {key!r} of {name!r} is closed, or has no name")
        # The engine comes last, so that it includes whatever a `save` did after all.
        return offer | save_node(driver, driver.reloader.config)

    def _called_off(self, line: Channel, problem: str) -> None:
        log_warning(self._name, "take_over_failed", pid=line.pid, problem=problem)
