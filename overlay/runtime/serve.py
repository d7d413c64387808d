"""A node as the whole business of a process: supervised, and standing by when it must."""

import os
from collections.abc import Awaitable, Callable

import trio

from overlay.cluster.lease import LeaseLost
from overlay.config import Config, ConfigError, load_config
from overlay.observe.log import log_warning
from overlay.runtime.node import Node, open_node
from overlay.runtime.supervision import ignore_hangups, supervise
from overlay.util.nursery import open_plain_nursery


class _Current:
    """A control server has no node while another holds the lease."""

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
        problem = (
            f"{self.config.source}: this node is not in charge, so it cannot reload. "
            "A standby reads the revocations when it takes over; for other changes, restart it."
        )
        log_warning(self.name, "reload_refused", problem=problem)
        raise ConfigError(problem)


async def serve(
    config: Config | str | os.PathLike[str], work: Callable[[Node], Awaitable[object]]
) -> None:
    """Open a node and run `work(node)` until it returns. Raises ConfigError.

    Meanwhile SIGHUP reloads, and systemd is told of readiness and fed its watchdog. After a
    `LeaseLost` it stands by, and then calls `work` anew. Use it once, in the main thread.
    """
    ignore_hangups()
    current = _Current(config if isinstance(config, Config) else load_config(config))
    supervising = trio.CancelScope()

    async def supervise_current() -> None:
        with supervising:
            await supervise(current)

    async with open_plain_nursery() as nursery:
        if may_stand_by := current.config.redis is not None:
            nursery.start_soon(supervise_current)  # or systemd would give up on a standby
        while True:
            try:
                async with open_node(current.config) as current.node:
                    if not may_stand_by:
                        nursery.start_soon(supervise_current)
                    try:
                        await work(current.node)
                    except Exception:
                        supervising.cancel()  # before it can report readiness
                        raise
                break
            except LeaseLost:
                current.node = None
        supervising.cancel()
