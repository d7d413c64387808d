"""A fleet changes its authority behind a gateway that keeps running."""

import logging

from overlay.config.gateway import load_gateway
from tests.cluster.scene import exchange, open_scene
from tests.support.inside import peer_of
from tests.support.security import identity, run
from tests.support.waiting import until


async def test_a_gateway_carries_a_fleet_through_a_change_of_authority(site, caplog):
    caplog.set_level(logging.INFO)
    site.make_fleet(trains=1, gateways=1)
    site.start("redis-1")
    async with open_scene(site) as scene:
        await scene.gateway()
        wayside, train = await scene.joined_pair()

        async def step(verb, *names, logged, times=1):
            caplog.clear()
            run(verb, site.folder, *names)
            await until(lambda: caplog.text.count(logged) >= times)
            await exchange(wayside, train, repr([verb, *names]).encode())

        await step("add-authority", logged="authorities_loaded", times=2)
        await step("renew", "train-1", logged="certificate_loaded node=train-1")
        renewed = identity(site.folder, "train-1").member
        await until(lambda: peer_of(wayside.node, "train-1").member == renewed)
        await step("renew", "wayside", logged="certificate_loaded node=wayside")
        await step("retire-authority", logged="authorities_loaded", times=2)
        assert "peer_left" not in caplog.text
    assert (
        load_gateway(site.folder / "gateway-1.toml").wayside
        == identity(site.folder, "wayside").member
    )
