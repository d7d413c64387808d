"""Trains that relay for each other, each on a host of its own."""

import signal

import pytest

from overlay_lab.support.convoy import GROUP, Convoy, wait_until
from tests.support.inside import mesh_of


@pytest.fixture
def make_convoy(namespaces, tmp_path):
    return lambda trains, **how: Convoy(
        namespaces, tmp_path / "fleet", trains, lifetime_ms=60_000, **how
    )


@pytest.mark.parametrize("leaves", [signal.SIGTERM, signal.SIGKILL], ids=["goodbye", "dies"])
async def test_polls_pass_one_train_then_two_and_another_takes_over(make_convoy, leaves):
    convoy = make_convoy(4)
    async with convoy.ride() as polls:
        await convoy.arrange(wifi=[2, 3, 4], pairs=[(1, 2), (2, 3), (4, 3)])
        await polls.flow_on("adhoc")
        await convoy.arrange(wifi=[3], pairs=[(1, 2), (2, 3), (4, 3)])
        await polls.flow_on("adhoc")
        convoy.processes[2].send_signal(leaves)
        await convoy.processes[2].wait()
        await convoy.arrange(wifi=[3], pairs=[(1, 4), (4, 3)])
        await polls.flow_on("adhoc")
        await convoy.arrange(wifi=[1], pairs=[])
        await polls.flow_on("wifi")
        assert await polls.finish() == (0, 0)


async def test_a_ring_that_loses_its_uplink_keeps_no_route_and_finds_the_next(make_convoy):
    convoy, ring = make_convoy(3), [(1, 2), (2, 3), (3, 1)]
    async with convoy.ride() as polls:
        await convoy.arrange(wifi=[2], pairs=ring)
        await polls.flow_on("adhoc")
        await convoy.arrange(wifi=[], pairs=ring)
        routes = mesh_of(polls.train).routing
        await wait_until(lambda: not routes.offered["adhoc"])
        await convoy.arrange(wifi=[3], pairs=ring)
        await polls.flow_on("adhoc")
        assert await polls.finish() == (0, 0)


@pytest.mark.parametrize(
    ("address", "remote", "radio"),
    [
        ("0.0.0.0:47010", "255.255.255.255:47010", ""),
        ("10.2.0.255:47010", "10.2.0.255:47010", 'interface = "radio"'),
        (GROUP, GROUP, ""),
        ("[::]:47010", "[ff02::4747]:47010", ""),
        ("[ff02::4747%radio]:47010", "[ff02::4747%radio]:47010", ""),
    ],
)
async def test_calls_need_no_route_and_outlast_the_radios(make_convoy, address, remote, radio):
    convoy = make_convoy(2, address=address, remote=remote, radio=radio)
    async with convoy.ride() as polls:
        await convoy.arrange(wifi=[2], pairs=[(1, 2)])
        await polls.flow_on("adhoc")
        for train in convoy.trains.values():
            train.ip("link del radio")
        await wait_until(
            lambda: polls.train.statistics().peers["wayside"].paths["adhoc"].state != "up"
        )
        # Once the neighbour is forgotten, only a fresh call can find it.
        await wait_until(lambda: not mesh_of(polls.train).neighbours.outgoing)
        for number in convoy.trains:
            convoy.plug_radio(number)
        await polls.flow_on("adhoc")
        assert await polls.finish() == (0, 0)
