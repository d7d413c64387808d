"""Runs a node as a service: supervised, and waiting as a standby when another holds the lease."""

import os
from collections.abc import Awaitable, Callable

import trio

from overlay.cluster.lease import LeaseLost
from overlay.config import Config, ConfigError
from overlay.observe.log import log_warning
from overlay.runtime.node import Node, run_node
from overlay.runtime.opening import prepare
from overlay.runtime.supervision import Supervisor, ignore_hangups
from overlay.runtime.takeover.tenure import Tenure
from overlay.util.handover import Check, TakenOver
from overlay.util.nursery import open_plain_nursery


class _CurrentNode:
    """The node that is open now, for the supervisor. A standby has none."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.name = config.identity.member.name
        self.node: Node | None = None

    async def reload(self) -> None:
        if node := self.node:
            try:
                await node.reload()
                self.config = node.config
                return
            except trio.ClosedResourceError:
                pass
        if self.config.redis is None:  # a standby on this machine follows its files by itself
            return
        problem = (
            f"{self.config.source}: this node is not in charge, so it cannot reload. "
            "A standby reads the revocations when it takes over; for other changes, restart it."
        )
        log_warning(self.name, "reload_refused", problem=problem)
        raise ConfigError(problem)


async def serve(
    config: Config | str | os.PathLike[str],
    work: Callable[[Node], Awaitable[object]],
    *,
    take_over: bool = False,
    standby: bool = False,
    check: Check | None = None,
) -> None:
    """Open a node and run `work(node)` until it returns or is taken over. Raises ConfigError.

    Meanwhile SIGHUP reloads the configuration, and systemd gets its readiness and watchdog notices.
    After a `LeaseLost` the process waits as a standby, and calls `work` again once it has taken
    over. The options are as for `open_node`. Use it once, in the main thread.
    """
    ignore_hangups()
    current = _CurrentNode(await prepare(config))
    supervisor, supervising = (
        Supervisor(current, serves=lambda: current.node is not None),
        trio.CancelScope(),
    )
    ready = trio.Event()

    async def supervise_current() -> None:
        with supervising:
            await ready.wait()
            await supervisor.run()

    async with open_plain_nursery() as nursery:
        nursery.start_soon(supervise_current)
        while True:
            tenure = Tenure(
                current.config,
                take_over=take_over,
                standby=standby,
                check=check,
                # A standby may wait for ever, so it reports readiness, or systemd would time out.
                on_waiting=ready.set,
                on_passed=supervisor.pass_to,
            )
            try:
                async with run_node(tenure) as current.node:
                    current.config = tenure.config
                    ready.set()
                    try:
                        await work(current.node)
                    except Exception:
                        # If `work` failed at once, the supervisor must not go on to report
                        # readiness.
                        supervising.cancel()
                        raise
                break
            except LeaseLost:
                current.node, take_over = None, False
            except TakenOver:
                break
        supervising.cancel()
