import socket
from contextlib import ExitStack
from random import Random

import pytest
import trio

from overlay.testing.link import Link, LinkModel
from overlay.util.address import Address
from overlay_lab.emulator import emulator as emulator_module
from overlay_lab.emulator.emulator import EmulatorError, open_emulator
from overlay_lab.emulator.link_schedule import FaultType, run_faults
from tests.support.waiting import until


@pytest.fixture
def bind():
    with ExitStack() as stack:

        def bind(host="127.0.0.1", port=0):
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            plain = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            plain.bind((host, port))
            return trio.socket.from_stdlib_socket(plain)

        yield bind


def address_of(sock):
    return Address(*sock.getsockname()[:2])


async def send(sock, payload, emulator):
    await sock.sendto(payload, (emulator.address.host, emulator.address.port))


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_each_client_gets_its_own_answer_and_never_early(bind, host):
    try:
        server, *clients = bind(host), bind(host), bind(host)
    except OSError:
        pytest.skip(f"this machine has no {host}")
    async with open_emulator(address_of(server), LinkModel(delay_ms=20)) as emulator:
        start_s = trio.current_time()
        for number, client in enumerate(clients):
            await send(client, bytes(number), emulator)
        for _ in clients:
            await server.sendto(*await server.recvfrom(99))
        assert [await client.recv(99) for client in clients] == [b"", b"\0"]
        assert trio.current_time() - start_s >= 0.04


async def test_a_cut_swallows_datagrams_until_it_is_restored(bind):
    server, client = bind(), bind()
    async with open_emulator(address_of(server), LinkModel()) as emulator:
        emulator.link.cut("up")
        await send(client, b"lost", emulator)
        await until(lambda: emulator.link.up.dropped)
        emulator.link.restore()
        await send(client, b"kept", emulator)
        assert await server.recv(99) == b"kept"


async def test_a_quick_datagram_does_not_wait_for_a_slow_one(bind):
    server, client = bind(), bind()
    async with open_emulator(address_of(server), LinkModel(delay_ms=3_600_000)) as emulator:
        await send(client, b"slow", emulator)
        await until(lambda: emulator.link.up.datagrams)
        emulator.link.up.model = LinkModel(delay_ms=5)
        await send(client, b"quick", emulator)
        assert await server.recv(99) == b"quick"


async def test_the_longest_silent_client_makes_room(bind, monkeypatch):
    monkeypatch.setattr(emulator_module, "CLIENTS_MAX", 2)
    server, steady, *others = (bind() for _ in range(5))
    async with open_emulator(address_of(server), LinkModel()) as emulator:
        sources = set()
        for other in others:
            await send(steady, b"steady", emulator)
            sources.add((await server.recvfrom(99))[1])
            await send(other, b"other", emulator)
            assert await server.recv(99) == b"other"
        assert len(sources) == 1
        assert len(emulator._clients) == 2


async def test_an_error_in_the_body_comes_out_as_itself(bind):
    with pytest.raises(KeyError):
        async with open_emulator(address_of(bind()), LinkModel()):
            raise KeyError


async def test_a_port_in_use_and_a_loop_are_refused(bind):
    target, taken = address_of(bind()), address_of(bind())
    for listen, message in ((taken, "already in use"), (target, "forward to itself")):
        with pytest.raises(EmulatorError, match=message):
            async with open_emulator(target, LinkModel(), listen=listen):
                pass


async def test_scheduled_cuts_overlap_and_stalls_hold(autojump_clock):
    faults = [FaultType("cut").convert(text, None, None) for text in ("1+2:up", "2+3")]
    faults.append(FaultType("stall").convert("6+4:down", None, None))
    link = Link(LinkModel(), Random(1))
    fates = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_faults, link, faults, lambda text: None)
        for at_s in (0.5, 1.5, 3.5, 6.5):
            await trio.sleep_until(at_s)
            fates.append([[s for s, _ in way.transmit(at_s, b"")] for way in (link.up, link.down)])
    assert fates == [[[0.5], [0.5]], [[], [1.5]], [[], []], [[6.5], [10]]]
