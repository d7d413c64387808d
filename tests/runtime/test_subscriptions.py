"""`subscribe` of the Trio node, on the simulator's clock."""

import pytest
import trio

from overlay import Outcome
from overlay.testing.faults import Restart
from tests.support.trio_pair import on_a_pair


async def send(train, *payloads, service="route"):
    for payload in payloads:
        await train.send("wayside", payload, service=service)
    await trio.sleep(0.05)


async def collect(source, payloads):
    async for message in source:
        payloads.append(message.payload)


@on_a_pair
async def test_it_takes_effect_at_the_call_and_takes_what_waits(sim, train, wayside, tasks):
    await send(train, b"early")
    routes = wayside.subscribe("route")
    await send(train, b"late")
    await send(train, b"other", service="doors")
    assert wayside.receive_nowait().payload == b"other"
    with pytest.raises(trio.WouldBlock):
        wayside.receive_nowait()
    assert [(await routes.receive()).payload for _ in range(2)] == [b"early", b"late"]


@on_a_pair
async def test_leaving_the_loop_gives_the_rest_back_at_once(sim, train, wayside, tasks):
    await send(train, b"first", b"second")
    async for message in wayside.subscribe("route"):
        assert message.payload == b"first"
        break
    assert wayside.receive_nowait().payload == b"second"


@on_a_pair
async def test_dropping_it_wakes_a_task_that_waits_in_receive(sim, train, wayside, tasks):
    routes, general = wayside.subscribe("route"), []
    tasks.start_soon(collect, wayside, general)
    await send(train, b"held")
    assert general == []
    del routes
    await trio.sleep(0.001)
    assert general == [b"held"]


@on_a_pair
async def test_a_cancelled_loop_ends_its_subscription(sim, train, wayside, tasks):
    with trio.move_on_after(0.1):
        await collect(wayside.subscribe("route"), [])
    await send(train, b"after")
    assert wayside.receive_nowait().payload == b"after"


@on_a_pair
async def test_closing_it_ends_its_loop(sim, train, wayside, tasks):
    async with trio.open_nursery() as reading, wayside.subscribe("route") as routes:
        reading.start_soon(collect, routes, got := [])
        await send(train, b"before")
    await send(train, b"after")
    with pytest.raises(trio.ClosedResourceError, match="subscription to 'route' is closed"):
        await routes.receive()
    await routes.aclose()
    assert (got, wayside.receive_nowait().payload) == ([b"before"], b"after")


@on_a_pair
async def test_two_subscribers_share_the_messages(sim, train, wayside, tasks):
    one, other = wayside.subscribe("route"), wayside.subscribe("route")
    await send(train, b"1", b"2", b"3", b"4")
    assert [(await each.receive()).payload for each in (one, other)] == [b"1", b"2"]
    await one.aclose()
    with pytest.raises(trio.WouldBlock):
        wayside.receive_nowait()
    assert (await other.receive()).payload == b"3"
    await other.aclose()
    assert wayside.receive_nowait().payload == b"4"


@on_a_pair
async def test_a_cancelled_receive_takes_nothing(sim, train, wayside, tasks):
    routes = wayside.subscribe("route")

    async def give_up():
        await trio.sleep(0.1)
        with trio.CancelScope() as scope:
            scope.cancel()
            await routes.receive()

    tasks.start_soon(give_up)
    assert await train.send_confirmed("wayside", b"", service="route") is Outcome.DROPPED


@on_a_pair
async def test_it_outlives_a_simulated_restart_with_its_code(sim, train, wayside, tasks):
    routes = wayside.subscribe("route")
    sim.apply([Restart("wayside", duration_s=0.1)])
    await trio.sleep(2)
    await send(train, b"after")
    with pytest.raises(trio.WouldBlock):
        wayside.receive_nowait()
    assert (await routes.receive()).payload == b"after"
