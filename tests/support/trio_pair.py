"""Runs an async test on the simulator, with a train and a wayside that have joined."""

import trio

import overlay
from overlay.testing import Simulator


def on_a_pair(test):
    """The test is given the simulator, the two `Node`s, and a nursery that ends with it."""

    def run():
        sim = Simulator(1)
        configs = sim.add_wayside().config, sim.add_train(paths={"wifi": "primary"}).config

        async def main():
            async with (
                overlay.open_node(configs[0]) as wayside,
                overlay.open_node(configs[1]) as train,
                trio.open_nursery() as tasks,
            ):
                await trio.sleep(1)
                await test(sim, train, wayside, tasks)
                tasks.cancel_scope.cancel()

        sim.run(main, limit_s=200)

    return run
