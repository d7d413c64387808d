"""Relaying over real sockets. Every broadcast is kept to loopback."""

import socket
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
import trio

import overlay
from overlay.config import ListenConfig, PathConfig
from overlay.core.settings import Use
from overlay.testing.fleet import Fleet
from overlay.transports import broadcast, socket_options
from overlay.util.address import Address
from tests.support.waiting import until
from tests.transports.nodes import HOME, exchange, free_address, linux_only, running

pytestmark = linux_only

GROUP = "239.255.47.1"
FLEET = Fleet(1)


def wayside_at(address, transport="udp"):
    listen = ListenConfig("all", transport, address, interface="lo")
    return replace(FLEET.wayside(lifetime_ms=60_000), listens=(listen,))


def train(name, *, uplink=None, calls=(), hears=None, radio=None):
    paths = [PathConfig("wifi", "wayside", "udp", uplink, Use.PRIMARY)] if uplink else []
    if calls:
        path = PathConfig("adhoc", "wayside", "adhoc", calls[0], Use.PRIMARY)
        paths.append(replace(path, other_remotes=calls[1:], **(radio or {"interface": "lo"})))
    listens = (ListenConfig("adhoc", "adhoc", hears, interface="lo"),) if hears else ()
    return replace(FLEET.train(name, lifetime_ms=60_000), paths=tuple(paths), listens=listens)


def relayed(node):
    return node.statistics().counters["relay_packets"]


@pytest.mark.parametrize(
    ("hears", "calls"),
    [
        (HOME, HOME),
        (HOME, "localhost"),
        ("0.0.0.0", "127.0.0.2"),
        ("0.0.0.0", "255.255.255.255"),
        ("0.0.0.0", "127.255.255.255"),
        ("127.255.255.255", "127.255.255.255"),
        ("255.255.255.255", "255.255.255.255"),
        (GROUP, GROUP),
        ("::1", "::1"),
        ("::", "::1"),
        ("::", HOME),
        ("::", "127.255.255.255"),
    ],
)
async def test_a_train_reaches_the_wayside_through_whoever_answers_its_call(hears, calls):
    uplink, port = free_address(), free_address("::").port
    async with running(
        wayside_at(uplink),
        train("relay", uplink=uplink, hears=Address(hears, port)),
        train("cut", calls=(Address(calls, port),)),
    ) as (wayside, relay, cut):
        assert await exchange(cut, wayside) == "adhoc"
        assert relayed(relay) > 0
        with pytest.raises(trio.WouldBlock):
            relay.receive_nowait()


@pytest.mark.parametrize("host", [GROUP, "255.255.255.255"])
async def test_a_source_address_chooses_the_radio(host):
    uplink, air = free_address(), Address(host, free_address().port)
    async with running(
        wayside_at(uplink),
        train("relay", uplink=uplink, hears=air),
        train("cut", calls=(air,), radio={"source": HOME}),
    ) as (wayside, _, cut):
        assert await exchange(cut, wayside) == "adhoc"


@pytest.mark.parametrize(
    ("hears", "calls"), [(GROUP, GROUP), ("0.0.0.0", GROUP), ("0.0.0.0", "127.255.255.255")]
)
async def test_trains_of_one_host_share_a_port_and_take_over_from_each_other(hears, calls):
    uplink, port = free_address(), free_address("0.0.0.0").port
    air = {"calls": (Address(calls, port),), "hears": Address(hears, port)}
    async with running(wayside_at(uplink), train("cut", **air)) as (wayside, cut):
        async with running(train("first", uplink=uplink, **air)):
            await exchange(cut, wayside)
        async with running(train("second", uplink=uplink, **air)) as (second,):
            await exchange(cut, wayside)
            assert relayed(second) > 0


async def test_a_list_of_neighbours_leads_through_two_relays():
    uplink, near, far, nobody = (free_address(f"127.0.0.{n}") for n in range(1, 5))
    async with running(
        wayside_at(uplink),
        train("far", uplink=uplink, hears=far),
        train("near", calls=(far,), hears=near),
        train("cut", calls=(nobody, near)),
    ) as (wayside, _, near, cut):
        assert await exchange(cut, wayside) == "adhoc"
        assert relayed(near) > 0


async def test_a_wayside_may_be_a_neighbour_itself():
    air = Address(GROUP, free_address().port)
    async with running(wayside_at(air, "adhoc"), train("cut", calls=(air,))) as (wayside, cut):
        assert await exchange(cut, wayside) == "adhoc"


@pytest.mark.parametrize("hears", [HOME, "0.0.0.0"])
async def test_a_proxy_that_takes_answers_from_one_address_only_carries_it_all(hears):
    uplink, port = free_address(), free_address().port
    with (
        trio.socket.socket(type=socket.SOCK_DGRAM) as front,
        trio.socket.socket(type=socket.SOCK_DGRAM) as back,
    ):
        await front.bind((HOME, 0))
        await back.connect((HOME, port))
        caller = None

        async def onward():
            nonlocal caller
            while True:
                datagram, caller = await front.recvfrom(2048)
                await back.send(datagram)

        async def backward():
            while True:
                await front.sendto(await back.recv(2048), caller)

        async with (
            running(
                wayside_at(uplink),
                train("relay", uplink=uplink, hears=Address(hears, port)),
                train("cut", calls=(Address(*front.getsockname()),)),
            ) as (wayside, _, cut),
            trio.open_nursery() as tasks,
        ):
            tasks.start_soon(onward)
            tasks.start_soon(backward)
            assert await exchange(cut, wayside) == "adhoc"
            tasks.cancel_scope.cancel()


@asynccontextmanager
async def line(*, with_wayside):
    """wayside - a - b - c"""
    uplink, at_a, at_b = (free_address(f"127.0.0.{n}") for n in range(1, 4))
    async with running(
        train("a", uplink=uplink, hears=at_a),
        train("b", calls=(at_a,), hears=at_b),
        train("c", calls=(at_b,)),
        *([wayside_at(uplink)] if with_wayside else []),
    ) as nodes:
        yield uplink, nodes


async def test_trains_with_no_wayside_talk_among_themselves_and_join_it_when_it_comes():
    async with line(with_wayside=False) as (uplink, (a, b, c)):
        assert await exchange(c, a) == "relayed"
        assert relayed(b) > 0
        async with running(wayside_at(uplink)) as (wayside,):
            assert await exchange(c, wayside) == "adhoc"


async def test_broadcast_reaches_everyone_and_multicast_the_members_once():
    async with line(with_wayside=True) as (_, (a, b, c, wayside)):
        a.join_group("northbound")
        for node in (a, b, wayside):  # a cast waits only 2 s for a train that is not yet met
            await exchange(c, node)
        await c.multicast("northbound", b"members")
        assert (await a.receive()).payload == b"members"
        await c.broadcast(b"all")
        for node in (a, b, wayside):
            assert (await node.receive()).payload == b"all"
        for node in (a, b, wayside):  # a second copy would come before this
            await exchange(c, node)


async def test_the_wayside_multicasts_to_a_member_behind_two_relays():
    async with line(with_wayside=True) as (_, (a, b, c, wayside)):
        c.join_group("northbound")
        await until(lambda: len(wayside.peers()) == 3)
        while not await wayside.multicast("northbound", b"members"):  # noqa: ASYNC110
            await trio.sleep(0.01)
        assert (await c.receive()).payload == b"members"
        for node in (a, b, c):
            await exchange(wayside, node)


async def test_a_listener_for_one_address_does_not_share_its_port():
    config = train("a", uplink=free_address(), hears=free_address())
    async with running(config):
        with pytest.raises(overlay.ConfigError, match="already in use"):
            async with running(config):
                pass


async def test_windows_refuses_to_listen_on_a_broadcast_address_by_name(monkeypatch):
    monkeypatch.setattr(socket_options.sys, "platform", "win32")
    listen = ListenConfig("air", "adhoc", Address("255.255.255.255", 47010))
    config = replace(train("a", uplink=free_address()), listens=(listen,))
    with pytest.raises(overlay.ConfigError, match=r'address in .*"air".*Use 0\.0\.0\.0:47010'):
        async with running(config):
            pass


def test_a_subnet_that_comes_up_just_as_a_listener_binds_is_still_known_for_broadcast(monkeypatch):
    answers = iter([False])
    monkeypatch.setattr(broadcast, "is_broadcast", lambda host: next(answers, True))
    with broadcast.open_listening_socket(
        socket.AF_INET, ("127.255.255.255", 0), socket_options.UNBOUND
    ) as opened:
        assert opened.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)
