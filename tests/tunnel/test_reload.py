"""Forwards change under the programs that use them."""

import socket
from contextlib import closing

import pytest
import trio

import overlay
from overlay.tunnel import udp
from overlay.tunnel.local import is_in_use
from overlay.util import names
from tests.support.waiting import until


def in_use(port):
    return is_in_use(socket.AF_INET, ("127.0.0.1", port))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


async def test_a_new_source_moves_one_client_and_leaves_the_others(
    daemon, forward, program, port, free_port, caplog
):
    caplog.set_level("INFO")
    server, vobc, other, fixed = program(), program(), program(), free_port()
    file = forward("wayside", target=server.port)
    async with daemon("wayside") as wayside, daemon("train-1"):
        before = [await each.source_at(server, port) for each in (vobc, other)]
        file.write_text(file.read_text() + f'sources = {{ train-1 = "127.0.0.1:{fixed}" }}\n')
        await wayside.node.reload()
        await server.send(b"unasked", before[1])
        assert await other.receive() == (b"unasked", port)
        assert await vobc.source_at(server, port) == fixed
        assert not in_use(before[0])
        # Pinning the address that a client has already keeps its socket.
        edit(file, f"127.0.0.1:{fixed}", f"127.0.0.1:{before[1]}")
        await wayside.node.reload()
        assert (
            await vobc.source_at(server, port) == before[1] != await other.source_at(server, port)
        )
        assert not in_use(fixed)
    assert any("event=reloaded" in line and "forwards=cbtc" in line for line in caplog.messages)


async def test_forwards_come_and_go_and_a_busy_one_loses_nothing(
    daemon, forward, program, port, free_port
):
    server, vobc, camera, extra = program(), program(), program(), free_port()
    files = (
        forward("wayside", target=server.port),
        forward("train-1", "x", peer="wayside", listen=free_port()),
    )
    plain, recorder = [file.read_text() for file in files], program()
    async with daemon("wayside") as wayside, daemon("train-1") as train:
        source, done = await vobc.source_at(server, port), trio.Event()

        async def converse():
            count = 0
            while not done.is_set():
                await vobc.send(datagram := b"%d" % (count := count + 1), port)
                assert await server.receive() == (datagram, source)
                await server.send(datagram, source)
                assert await vobc.receive() == (datagram, port)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(converse)
            for _ in range(3):
                forward("wayside", "cctv", target=recorder.port)
                forward("train-1", "cctv", peer="wayside", listen=extra)
                await wayside.node.reload()
                await train.node.reload()
                camera_source = await camera.source_at(recorder, extra)
                for file, text, end in zip(files, plain, (wayside, train), strict=True):
                    file.write_text(text)
                    await end.node.reload()
                assert not in_use(extra) and not in_use(camera_source)
            done.set()


async def test_a_moved_target_sees_the_same_sources(daemon, forward, program, port):
    server, successor, vobc = program(), program(), program()
    file = forward("wayside", target=server.port)
    async with daemon("wayside") as wayside, daemon("train-1"):
        source = await vobc.source_at(server, port)
        edit(file, f":{server.port}", f":{successor.port}")
        await wayside.node.reload()
        assert await vobc.source_at(successor, port) == source


@pytest.mark.parametrize("fault", ["forward", "listener", "own port"])
async def test_a_port_in_use_undoes_the_whole_reload(
    daemon, forward, program, port, free_port, fault
):
    server, vobc, taken, spare, fixed = program(), program(), program(), free_port(), free_port()
    file = forward("wayside", target=server.port, sources={"train-1": fixed})
    async with daemon("wayside") as wayside, daemon("train-1"):
        edit(file, f":{server.port}", f":{free_port()}")
        forward("wayside", "spare", target=free_port(), sources={"train-1": spare})
        if fault == "forward":
            forward("wayside", "taken", target=free_port(), sources={"train-1": taken.port})
        elif fault == "listener":
            rest = f'name = "taken"\ntransport = "udp"\naddress = "127.0.0.1:{taken.port}"\n'
            file.write_text(f"{file.read_text()}\n[[listen]]\n{rest}")
        else:
            edit(file, f"127.0.0.1:{fixed}", f"0.0.0.0:{fixed}")
        why = "this node holds port" if fault == "own port" else '"taken".*in use'
        with pytest.raises(overlay.ConfigError, match=why):
            await wayside.node.reload()
        assert not in_use(spare)
        assert await vobc.source_at(server, port) == fixed


async def test_a_reload_needs_no_name_server_for_what_stays(
    daemon, forward, program, port, free_port, monkeypatch
):
    async def unreachable(address):
        raise OSError("no name server")

    server, vobc, fixed = program(), program(), free_port()
    forward("wayside", target=f"localhost:{server.port}", sources={"train-1": f"localhost:{fixed}"})
    async with daemon("wayside") as wayside, daemon("train-1"):
        await until(lambda: in_use(fixed))
        await wayside.look_up()
        monkeypatch.setattr(names, "_getaddrinfo", unreachable)
        forward("wayside", "more", target=free_port())
        await wayside.node.reload()
        assert await vobc.source_at(server, port) == fixed


async def test_a_successor_waits_for_a_port_that_is_still_held(fleet, forward, program):
    holder = program()
    config = overlay.load_config(forward("train-1", peer="wayside", listen=holder.port))
    with closing(udp.Forwarder(config, patient=True)) as forwarder:
        async with overlay.open_node(config) as node, trio.open_nursery() as nursery:
            nursery.start_soon(forwarder.run, node)
            await trio.sleep(0.03)
            holder.close()
            await until(lambda: in_use(holder.port))
            nursery.cancel_scope.cancel()
