"""Real sockets, with the nodes in this process."""

import random

import pytest

import overlay
from overlay.tunnel import ends, forwards
from tests.support.waiting import until


@pytest.mark.parametrize(("host", "largest"), [("127.0.0.1", 65_507), ("::1", 65_527)])
async def test_boundaries_are_kept_both_ways(daemon, forward, program, free_port, host, largest):
    try:
        server, vobc, port = program(host=host), program(host=host), free_port()
    except OSError:
        pytest.skip(f"this machine has no {host}")
    forward("wayside", "s" * 48, target=f"[{host}]:{server.port}")
    forward("train-1", "s" * 48, peer="wayside", listen=f"[{host}]:{port}")
    async with daemon("wayside"), daemon("train-1"):
        await program(host=host).source_at(server, port)  # so that the VOBC's service is longest
        for size in (0, 1, 1200, largest, 0):
            datagram = random.Random(size).randbytes(size)
            await vobc.send(datagram, port)
            arrived, source = await server.receive()
            assert arrived == datagram
            await server.send(datagram[::-1], source)
            assert await vobc.receive() == (datagram[::-1], port)


async def test_each_program_of_each_train_and_service_gets_its_own_answers(
    daemon, forward, program, free_port
):
    servers, clients = {"cbtc": program(), "doors": program()}, []
    for service, server in servers.items():
        forward("wayside", service, target=server.port)
        for train in ("train-1", "train-2"):
            forward(train, service, peer="wayside", listen=(port := free_port()))
            clients += [(program(), server, port) for _ in range(3)]
    async with daemon("wayside"), daemon("train-1"), daemon("train-2"):
        sources = [await client.source_at(server, port) for client, server, port in clients]
        assert len(set(sources)) == 12
        for (client, server, port), source in zip(clients, sources, strict=True):
            await server.send(b"%d" % client.port, source)
            assert await client.receive() == (b"%d" % client.port, port)
            assert await client.source_at(server, port) == source


async def test_only_the_target_is_reached_and_heard(daemon, forward, program, port):
    server, vobc = program(), program()
    forward("wayside", target=server.port)
    async with daemon("wayside") as wayside, daemon("train-1") as train:
        for service in ("", "doors", "cbtc.1", "doors.0123456789ab"):
            await train.node.send("wayside", b"stray", service=service)
        await until(lambda: wayside.counters["unknown_service"] == 4)
        source = await vobc.source_at(server, port)
        await program().send(b"stray", source)
        await server.send(b"answer", source)
        assert await vobc.receive() == (b"answer", port)
        assert wayside.counters["not_from_target"] == 1


async def test_the_server_sends_first_across_restarts_of_both_nodes(
    daemon, forward, program, free_port
):
    server, vobc, port, source = program(), program(), free_port(), free_port()
    forward("wayside", target=server.port, sources={"train-1": source})
    forward("train-1", peer="wayside", listen=port, client=vobc.port)
    for _ in range(2):
        async with daemon("wayside"), daemon("train-1"):
            assert await program().source_at(server, port) != source
            await server.send(b"poll", source)
            assert await vobc.receive() == (b"poll", port)
            assert await vobc.source_at(server, port) == source


async def test_a_restarted_vobc_keeps_the_address_and_a_second_program_does_not_take_it(
    daemon, forward, program, port, free_port
):
    server, first, visitor, second, source = *(program() for _ in range(4)), free_port()
    forward("wayside", target=server.port, sources={"train-1": source})
    async with daemon("wayside") as wayside:
        await server.send(b"before the train", source)
        await until(lambda: wayside.counters["no_peer"] == 1)
        async with daemon("train-1") as train:
            await server.send(b"before the VOBC", source)
            await until(lambda: train.counters["no_client"] == 1)
            assert await first.source_at(server, port) == source
            assert await visitor.source_at(server, port) != source
            first.close()
            assert await visitor.source_at(server, port) != source
            assert await second.source_at(server, port) == source
            await server.send(b"poll", source)
            assert await second.receive() == (b"poll", port)


async def test_a_server_that_starts_late_gets_the_very_next_datagram(
    daemon, forward, program, port, free_port
):
    forward("wayside", target=(target := free_port()))
    vobc = program()
    async with daemon("wayside") as wayside, daemon("train-1"):
        await vobc.send(b"unheard", port)
        await until(lambda: wayside.counters["delivered"] == 1)
        await vobc.source_at(program(port=target), port)


@pytest.mark.parametrize(
    ("bound", "value", "forgotten_on_train"),
    [("CLIENTS_MAX", 3, 6), ("SOCKETS_MAX", 4, 0)],
)
async def test_a_full_table_forgets_old_clients_and_spares_the_main_one(
    daemon, forward, program, port, monkeypatch, bound, value, forgotten_on_train
):
    monkeypatch.setattr(ends if bound == "CLIENTS_MAX" else forwards, bound, value)
    server, clients = program(), [program() for _ in range(10)]
    forward("wayside", target=server.port)
    async with daemon("wayside") as wayside, daemon("train-1") as train:
        sources = [await client.source_at(server, port) for client in clients]
        assert wayside.counters["clients_forgotten"] == 6
        assert train.counters["clients_forgotten"] == forgotten_on_train
        for index in (0, 7, 8, 9):
            await server.send(b"answer", sources[index])
            assert await clients[index].receive() == (b"answer", port)


async def test_one_trains_full_queue_holds_up_no_other(
    daemon, fleet, forward, program, port, free_port
):
    server, vobc, deaf = program(), program(), free_port()
    forward("wayside", target=server.port, sources={"train-2": deaf})
    async with (
        daemon("wayside") as wayside,
        daemon("train-1"),
        overlay.open_node(fleet / "train-2.toml"),  # which reads nothing
    ):
        await wayside.node.wait_for_peer("train-2")
        while not wayside.counters["queue_full"]:
            handled = wayside.counters.total()
            await server.send(bytes(60_000), deaf)
            await until(lambda handled=handled: wayside.counters.total() > handled)
        await server.send(b"answer", await vobc.source_at(server, port))
        assert await vobc.receive() == (b"answer", port)


async def test_all_clients_share_their_forwards_rules_and_a_reload_changes_them(
    daemon, forward, program, port, free_port, caplog
):
    caplog.set_level("INFO", "overlay")
    server, clients, vobc = program(), [program() for _ in range(3)], program()
    for service in ("cbtc", "doors"):
        forward("wayside", service, target=server.port)
    file = forward("train-1", "doors", peer="wayside", listen=(doors := free_port()))
    plain = file.read_text().replace("misses = 3", "misses = 100")
    # The backup is cold and stays so, and therefore this rule lets nothing through.
    file.write_text(plain + '[[service]]\nname = "cbtc"\npaths = ["lte"]\nlifetime_ms = 50')
    async with daemon("wayside") as wayside, daemon("train-1") as train:
        for client in clients:
            await client.send(b"held back", port)
        await until(lambda: train.counters["expired"] == 3)
        await vobc.source_at(server, doors)
        file.write_text(plain)
        await train.node.reload()
        assert "event=reloaded node=train-1 services=cbtc" in caplog.messages
        for client in clients:
            await client.source_at(server, port)
        sent, read = (end.node.statistics().services for end in (train, wayside))
    assert (sent["cbtc"].sent, sent["cbtc"].expired, read["cbtc"].delivered) == (6, 3, 3)
    assert sent.keys() - {""} == read.keys() - {""} == {"cbtc", "doors"}
