"""`send_confirmed`, `request` and `reply` of the Trio node, on the simulator's clock."""

import pickle
from functools import partial

import pytest
import trio
import trio.testing

import overlay
from overlay import Outcome, RequestFailed
from overlay.testing.faults import Restart
from tests.support.inside import awaited_verdicts
from tests.support.trio_pair import on_a_pair


async def failure(request):
    with pytest.raises(RequestFailed) as caught:
        await request
    return caught.value.reason, caught.value.outcome


async def fill_queue(train, **options):
    with pytest.raises(trio.WouldBlock):
        while True:
            train.send_nowait("wayside", bytes(60_000), **options)


@on_a_pair
async def test_a_message_is_read_only_once_the_application_takes_it(sim, train, wayside, tasks):
    async def read_late():
        await trio.sleep(0.5)
        assert (await wayside.receive()).payload == b"limit 25"

    tasks.start_soon(read_late)
    start_s = sim.now
    assert await train.send_confirmed("wayside", bytearray(b"limit 25")) is Outcome.READ
    assert 0.5 < sim.now - start_s < 0.55


@on_a_pair
async def test_a_message_that_goes_stale_unread_is_dropped(sim, train, wayside, tasks):
    start_s = sim.now
    assert await train.send_confirmed("wayside", b"limit 25", lifetime_ms=300) is Outcome.DROPPED
    assert sim.now - start_s < 0.4
    with pytest.raises(trio.WouldBlock):
        wayside.receive_nowait()


@on_a_pair
async def test_no_such_peer_and_bad_arguments(sim, train, wayside, tasks):
    with trio.testing.assert_checkpoints():
        assert await wayside.send_confirmed("nobody", b"") is Outcome.DROPPED
    assert await failure(wayside.request("nobody", b"")) == ("no-peer", Outcome.DROPPED)
    for call in train.send_confirmed, train.request:
        with pytest.raises(TypeError, match="encode it first"):
            await call("wayside", "text")
        with pytest.raises(ValueError, match="lifetime_ms"):
            await call("wayside", b"", lifetime_ms=700_000)
    for timeout in -1, float("nan"), float("inf"):
        with pytest.raises(ValueError, match="finite number of seconds"):
            await train.request("wayside", b"", timeout=timeout)
    with pytest.raises(ValueError, match="service"):
        train.subscribe("no spaces")


@on_a_pair
async def test_each_request_gets_its_own_reply_in_any_order(sim, train, wayside, tasks):
    answers = {}

    async def ask(question):
        answers[question] = await train.request("wayside", question, service="route")

    async with trio.open_nursery() as asking:
        for question in b"a", b"b", bytes(5000):
            asking.start_soon(ask, question)
        for message in reversed([await wayside.receive() for _ in range(3)]):
            assert wayside.reply(message, message.payload + b"!")
    assert len(answers) == 3
    for question, answer in answers.items():
        assert (answer.sender, answer.service) == ("wayside", "route")
        assert answer.payload == question + b"!"
    wayside.reply(message, b"a second reply")
    await trio.sleep(0.1)
    with pytest.raises(trio.WouldBlock):
        train.receive_nowait()


@on_a_pair
async def test_a_reply_to_a_plain_message_is_a_plain_message(sim, train, wayside, tasks):
    await train.send("wayside", b"hello", service="chat")
    message = await wayside.receive()
    for _ in range(10):  # a burst, which leaves a batch open
        wayside.send_nowait("train-1", b"burst")
    assert wayside.reply(message, b"hello yourself")
    assert (await anext(train.subscribe("chat"))).payload == b"hello yourself"


@on_a_pair
async def test_a_reply_is_refused_when_there_is_no_room(sim, train, wayside, tasks):
    await wayside.send("train-1", b"question")
    message = await train.receive()
    await fill_queue(train)
    assert train.reply(message, bytes(60_000)) is False


@on_a_pair
async def test_a_failed_request_says_why(sim, train, wayside, tasks):
    for timeout, waited_s in (None, 2), (0.25, 0.25), (90, 90):
        start_s = sim.now
        asking = train.request("wayside", b"ignored", timeout=timeout)
        assert await failure(asking) == ("timeout", Outcome.UNKNOWN)
        assert sim.now - start_s == pytest.approx(waited_s, abs=0.02)

    sim.apply([Restart("wayside", at_s=0.1, duration_s=0.1)])
    assert await failure(train.request("wayside", b"lost")) == ("peer-left", Outcome.UNKNOWN)

    # A path that is down takes only a trickle, so a large request never leaves.
    await trio.sleep(2)
    sim.link("train-1", "wifi").cut()
    await trio.sleep(1)
    assert await failure(train.request("wayside", bytes(60_000))) == ("dropped", Outcome.DROPPED)


@on_a_pair
async def test_the_timeout_covers_the_wait_for_room(sim, train, wayside, tasks):
    sim.link("train-1", "wifi").set(bandwidth_kbps=100)
    await fill_queue(train, lifetime_ms=60_000)
    start_s = sim.now
    asking = train.request("wayside", bytes(60_000), lifetime_ms=60_000, timeout=0.2)
    assert await failure(asking) == ("timeout", Outcome.DROPPED)
    assert sim.now - start_s == pytest.approx(0.2, abs=0.02)


@on_a_pair
async def test_thousands_of_senders_at_once_all_learn_their_outcome(sim, train, wayside, tasks):
    outcomes = []

    async def confirm(payload):
        outcomes.append(await train.send_confirmed("wayside", payload, lifetime_ms=20_000))

    async with trio.open_nursery() as sending:
        for number in range(3100):
            sending.start_soon(confirm, b"%d" % number)
        await trio.sleep(2)
        for _ in range(3100):
            await wayside.receive()
    assert outcomes == [Outcome.READ] * 3100
    assert await train.send_confirmed("wayside", b"unread") is Outcome.DROPPED


def test_the_error_reads_well_and_survives_pickling():
    error = pickle.loads(pickle.dumps(RequestFailed("wayside", "timeout", Outcome.READ)))
    assert str(error) == "the request to wayside failed: no reply came in time"
    assert (error.peer, error.reason, error.outcome) == ("wayside", "timeout", Outcome.READ)


@on_a_pair
async def test_cancelling_ends_only_the_wait_and_leaves_nothing(sim, train, wayside, tasks):
    for call in train.send_confirmed, train.request:
        with trio.CancelScope() as scope:
            scope.cancel()
            await call("wayside", b"never sent")
        sim.link("train-1", "wifi").cut()
        with trio.move_on_after(0.01) as scope:
            await call("wayside", b"on its way")
        assert scope.cancelled_caught
        assert awaited_verdicts(train) == 0
        assert sim.checker.outcomes.open_tickets("train-1") == []
        sim.link("train-1", "wifi").restore()
        message = await wayside.receive()
        assert message.payload == b"on its way"
    wayside.reply(message, b"too late")
    await trio.sleep(0.5)
    for node in train, wayside:
        with pytest.raises(trio.WouldBlock):
            node.receive_nowait()


def test_closing_the_node_ends_every_wait(simulator):
    simulator.add_wayside().reading = False
    config, ended = simulator.add_train().config, []

    async def wait(call, *arguments):
        with pytest.raises(trio.ClosedResourceError, match="the node train-1 is closed"):
            await call(*arguments)
        ended.append(call)

    async def main():
        async with trio.open_nursery() as tasks, overlay.open_node(config) as node:
            await node.wait_for_peer("wayside")
            tasks.start_soon(wait, node.send_confirmed, "wayside", b"")
            tasks.start_soon(wait, node.request, "wayside", b"")
            tasks.start_soon(wait, node.subscribe("route").receive)
            await trio.sleep(0.1)
        await wait(node.send_confirmed, "wayside", b"")
        with pytest.raises(trio.ClosedResourceError):
            node.subscribe("route")
        with pytest.raises(trio.ClosedResourceError):
            node.reply(overlay.Message("wayside", b"", "wifi", 0), b"")

    simulator.run(main)
    assert len(ended) == 4


@on_a_pair
async def test_code_that_outlives_its_nodes_restart_is_told_unknown(sim, train, wayside, tasks):
    sim.apply([Restart("train-1", at_s=0.1)])
    assert await train.send_confirmed("wayside", b"before") is Outcome.UNKNOWN
    assert await train.send_confirmed("wayside", b"while it is down") is Outcome.UNKNOWN
    await train.wait_for_peer("wayside")
    tasks.start_soon(anext, wayside.subscribe("after"))
    assert await train.send_confirmed("wayside", b"", service="after") is Outcome.READ


async def use_up_tickets(train, wayside, tasks):
    """Return the subscription that leaves the messages unread."""
    unread = wayside.subscribe("logs")
    confirm = partial(train.send_confirmed, "wayside", b"", service="logs", lifetime_ms=60_000)
    for _ in range(2100):
        tasks.start_soon(confirm)
    await trio.sleep(5)
    return unread


@on_a_pair
async def test_a_service_that_awaits_many_outcomes_holds_up_no_other(sim, train, wayside, tasks):
    async with await use_up_tickets(train, wayside, tasks):
        tasks.start_soon(wayside.receive)
        start_s = sim.now
        assert await train.send_confirmed("wayside", b"limit 25", service="tsr") is Outcome.READ
        assert sim.now - start_s < 0.1


@on_a_pair
async def test_the_default_timeout_covers_the_wait_for_room(sim, train, wayside, tasks):
    async with await use_up_tickets(train, wayside, tasks):
        start_s = sim.now
        request = train.request("wayside", b"?", service="logs", lifetime_ms=300)
        assert await failure(request) == ("timeout", Outcome.DROPPED)
        assert sim.now - start_s == pytest.approx(0.6, abs=0.01)


@on_a_pair
async def test_none_means_no_service_as_it_does_for_send(sim, train, wayside, tasks):
    async with wayside.subscribe(None) as unnamed:
        await train.send("wayside", b"named", service="logs")
        tasks.start_soon(partial(train.send_confirmed, "wayside", b"unnamed", service=None))
        assert (await unnamed.receive()).payload == b"unnamed"
    assert set(train.statistics().services) == {"", "logs"}
