"""The train in between, when the backup is an ad-hoc path."""

from dataclasses import replace

import trio

import overlay
from overlay.config import ListenConfig
from overlay.util.address import Address
from overlay_lab.bench.switchover.plan import ADHOC, Plan
from overlay_lab.emulator.emulator import open_emulator
from overlay_lab.support.measuring import LOOPBACK, free_ports

JOIN_WAIT_S = 60.0


async def relay(
    plan: Plan,
    config: overlay.Config,
    *,
    task_status: trio.TaskStatus[Address] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Run a train until cancelled. Once it has joined, gives the address at which it relays."""
    path = config.paths[0]
    async with open_emulator(path.remote, plan.uplink_model()) as uplink:
        address = Address(LOOPBACK, *free_ports(1))
        config = replace(
            config,
            paths=(replace(path, remote=uplink.address),),
            listens=(ListenConfig(ADHOC, ADHOC, address),),
        )
        async with overlay.open_node(config) as node:
            with trio.move_on_after(JOIN_WAIT_S) as waiting:
                await node.wait_for_peer(path.peer)
            if waiting.cancelled_caught:
                raise TimeoutError(f"the relay did not join. Is UDP on {LOOPBACK} blocked?")
            task_status.started(address)
            await trio.sleep_forever()


def through(config: overlay.Config, address: Address) -> overlay.Config:
    """Send a train's backup to the relay at `address`."""
    primary, backup = config.paths
    return replace(config, paths=(primary, replace(backup, transport=ADHOC, remote=address)))
