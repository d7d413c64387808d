"""Binding, notices of links, marking and metering, held against what the kernel saw."""

import json
import socket
import subprocess
from collections import Counter

import pytest
import trio

from overlay.transports import link_watch
from overlay.transports.socket_options import Binding
from overlay.transports.udp import UdpListener
from overlay.util.address import Address
from overlay_lab.support.netns import NamespaceError, Namespaces
from tests.netns.railway import BY_SOURCE, NO_HEARTBEATS, PORTS, SERVICE, SERVICE_6
from tests.support.waiting import until


@pytest.fixture(autouse=True)
def only_notices(monkeypatch):
    monkeypatch.setattr(link_watch, "REVIEW_INTERVAL_S", 3600)


def counter(host, name, match):
    """Returns a function that gives the IP bytes that have matched on their way in."""
    host.nft(
        f"add counter inet faults {name}", f"add rule inet faults input {match} counter name {name}"
    )

    def read():
        listing = json.loads(host.run("nft", "-j", f"list counter inet faults {name}"))
        return listing["nftables"][-1]["counter"]["bytes"]

    return read


@pytest.mark.parametrize("bound_by", ["interface", "source"])
async def test_a_path_keeps_to_its_link_against_the_best_route(railway, bound_by):
    astray = counter(railway.wayside, "astray", f'iifname "wan" udp dport {PORTS["wifi"]}')
    proper = counter(railway.wayside, "proper", f'iifname "wifi" udp dport {PORTS["wifi"]}')
    async with railway.ride(wifi=BY_SOURCE if bound_by == "source" else {}):
        assert proper() > astray() == 0


@pytest.mark.parametrize("bound_by", ["interface", "source", "route"])
@pytest.mark.parametrize("loss", ["carrier", "down", "deleted"])
async def test_the_kernels_word_switches_with_no_heartbeat_missed(railway, bound_by, loss):
    wifi = BY_SOURCE if bound_by == "source" else {}
    if bound_by == "route":  # only Wi-Fi has IPv6
        wifi = {"interface": None, "remote": Address(SERVICE_6, PORTS["wifi"])}
    listen = {"address": Address("::", PORTS["wifi"])}
    for host in (railway.train, railway.wayside):
        host.sysctl("ipv6/conf/wifi/keep_addr_on_down", 1)
    async with railway.ride(wifi=wifi, listen=listen, **NO_HEARTBEATS) as ride:
        host = railway.wayside if loss == "carrier" else railway.train
        host.ip("link del wifi" if loss == "deleted" else "link set wifi down")
        await ride.flows_on("lte")
        assert ride.reasons_down("wifi")[-1] == "link-lost"
        if loss == "deleted":
            railway.plug_wifi()
        else:
            host.ip("link set wifi up")
            railway.route_wifi()
        await ride.flows_on("wifi")


@pytest.mark.parametrize("bound_by", ["interface", "source"])
async def test_a_link_that_is_absent_at_the_start_is_picked_up(railway, bound_by):
    wifi = BY_SOURCE if bound_by == "source" else {}
    railway.train.ip("link del wifi")
    async with railway.ride(on="lte", wifi=wifi, **NO_HEARTBEATS) as ride:
        railway.plug_wifi()
        await ride.flows_on("wifi")


async def test_of_several_remotes_the_one_that_answers_is_used(railway):
    port = PORTS["wifi"]
    wifi = {"other_remotes": (Address(SERVICE_6, port),)}
    railway.train.ip("link del lte")
    over_6 = counter(railway.wayside, "six", "meta nfproto ipv6 meta l4proto udp")
    railway.wayside.drop("meta nfproto ipv6 meta l4proto udp")
    async with railway.ride(wifi=wifi, listen={"address": Address("::", port)}) as ride:
        await until(over_6)
        railway.wayside.mend()
        railway.wayside.drop("meta nfproto ipv4")
        await ride.flows_on("wifi")


@pytest.mark.parametrize(
    ("wildcard", "host"), [("0.0.0.0", SERVICE), ("::", SERVICE), ("::", SERVICE_6)]
)
async def test_answers_leave_from_the_address_written_to_and_all_is_marked(railway, wildcard, host):
    ip, port = "ip6" if ":" in host else "ip", PORTS["wifi"]
    wrong = [
        counter(railway.train, "source", f"udp sport {port} {ip} saddr != {host}"),
        counter(railway.train, "unmarked", f"udp sport {port} {ip} dscp != 34"),
        counter(railway.wayside, "unmarked", f"udp dport {port} {ip} dscp != 46"),
    ]
    listen = {"address": Address(wildcard, port), "dscp": 34}
    async with railway.ride(wifi={"remote": Address(host, port)}, listen=listen, dscp=46):
        assert [read() for read in wrong] == [0, 0, 0]


@pytest.mark.parametrize("host", [SERVICE, SERVICE_6])
async def test_the_meter_agrees_with_the_kernel(railway, host):
    port = PORTS["wifi"]
    up = counter(railway.wayside, "up", f"udp dport {port}")
    down = counter(railway.train, "down", f"udp sport {port}")
    wifi, listen = {"remote": Address(host, port)}, {"address": Address("::", port)}
    async with railway.ride(wifi=wifi, listen=listen, **NO_HEARTBEATS) as ride:
        await ride.finish()
        # They differ while a datagram waits in a socket.
        await until(lambda: ride.path("wifi").metered_bytes == up() + down() > 0)


async def test_a_listener_waits_for_its_interface_and_hears_no_other(railway):
    railway.train.ip("link del wifi")
    watch, heard = link_watch.LinkWatch(), []
    listener = UdpListener(Counter(), binding=Binding("wifi"), links=watch)

    def send(payload, host):
        with railway.train.entered(), socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(payload, (host, 47001))
        return payload in heard

    with railway.wayside.entered():
        await listener.open(Address("0.0.0.0", 47001))
        assert not listener.listening
        async with trio.open_nursery() as tasks:
            tasks.start_soon(watch.run)
            tasks.start_soon(listener.watch, lambda: heard.extend(d for d, _ in listener.read()))
            for word in (b"first", b"second"):
                railway.plug_wifi()
                await until(lambda word=word: send(b"lte", SERVICE) or send(word, "192.0.2.1"))
                railway.train.ip("link del wifi")
            tasks.cancel_scope.cancel()
        listener.close()
    assert set(heard) == {b"first", b"second"}


async def test_a_source_on_loopback_is_left_to_the_routes(railway):
    railway.train.ip("addr add 203.0.113.77/32 dev lo")
    railway.carrier.ip("route add 203.0.113.77 via 100.64.0.2")
    async with railway.ride(wifi={"interface": None, "source": "203.0.113.77"}) as ride:
        assert ride.count("send_errors") == 0


async def test_a_link_local_remote_and_source(railway):
    railway.train.ip("addr add fe80::2/64 dev wifi")
    railway.wayside.ip("addr add fe80::1/64 dev wifi")
    port = PORTS["wifi"]
    wifi = {"interface": None, "source": "fe80::2%wifi", "remote": Address("fe80::1%wifi", port)}
    async with railway.ride(wifi=wifi, listen={"address": Address("::", port)}) as ride:
        assert ride.path("wifi").frames_received


def test_namespaces_are_deleted_after_an_error(namespaces):
    with pytest.raises(NamespaceError, match="nonsense"), Namespaces() as others:
        host = others.add("train")
        assert host.name in subprocess.check_output(["ip", "netns"], text=True)
        host.ip("nonsense")
    assert host.name not in subprocess.check_output(["ip", "netns"], text=True)
