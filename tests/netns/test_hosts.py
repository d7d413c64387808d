"""Hosts as they come: names that move, addresses that appear late, and stock kernel settings."""

import re
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path

import pytest
import trio

import overlay
from overlay.cluster.gateway import Gateway
from overlay.cluster.status import serve_status
from overlay.config import ForwardConfig
from overlay.config.gateway import load_gateway
from overlay.config.model import MonitorConfig
from overlay.fleet.lint_host import host_warnings
from overlay.transports import socket_options
from overlay.transports.udp import UdpListener
from overlay.tunnel import main_client
from overlay.tunnel.udp import Forwarder
from overlay.util.address import Address
from overlay_lab.bench.gateways.site import Site
from tests.netns.railway import PORTS, SERVICE
from tests.support.names import names
from tests.support.waiting import PATIENCE_S, until

__all__ = ["names"]

GUIDE = Path(__file__).parents[2] / "docs/operate/deploy.md"
LATE = "203.0.113.9"


def program(host, ip="0.0.0.0", port=0):
    with host.entered():
        opened = socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET, socket.SOCK_DGRAM)
    opened.bind((ip, port))
    opened.setblocking(False)
    return opened


def heard(opened):
    try:
        return opened.recvfrom(2048)
    except BlockingIOError:
        return None


async def passes(sender, address, receiver, source=None):
    """Send until a datagram arrives, from the host `source` if that is given."""

    def has_arrived():
        sender.sendto(b"hello", address)
        arrived = list(iter(lambda: heard(receiver), None))
        return any(source in (None, origin[0]) for _, origin in arrived)

    await until(has_arrived)


def listens_at(host, address):
    return f"{address} " in host.run("ss", "-Hlntu")


def run_sysctl(host, command):
    for setting, value in re.findall(r"net\.(\S+)=(\d+)", command):
        host.sysctl(setting.replace(".", "/"), int(value))


@asynccontextmanager
async def tunnel(railway, at_train, at_wayside):
    """Both nodes run on the wayside's host, so the train's host is another machine to them."""
    local = {"interface": None}
    train, wayside = railway.configs(wifi=local, lte=local)
    with railway.wayside.entered(), ExitStack() as stack:
        async with (
            overlay.open_node(wayside) as far,
            overlay.open_node(train) as near,
            trio.open_nursery() as tasks,
        ):
            for node, config, keys in ((far, wayside, at_wayside), (near, train, at_train)):
                config = replace(config, forwards=(ForwardConfig(service="cbtc", **keys),))
                forwarder = stack.enter_context(closing(Forwarder(config)))
                await forwarder.look_up()
                tasks.start_soon(forwarder.run, node)
            yield
            tasks.cancel_scope.cancel()


async def test_a_cold_backup_follows_its_name_and_carries_no_byte(railway, names):
    names["wayside.test"] = "203.0.113.66"
    railway.train.sysctl("ipv6/conf/lte/disable_ipv6", 1)
    sent = lambda: railway.train.run("ip", "-s", "link", "show", "lte").split()[-6]  # noqa: E731
    before = sent()
    lte = {"remote": Address("wayside.test", PORTS["lte"])}
    async with railway.ride(lte=lte, misses=25) as ride:
        names["wayside.test"] = SERVICE
        await trio.sleep(0.1)  # several lookups, on the loop that runs this test
        await ride.flows_on("wifi")
        names.clear()  # the name server was behind the link that now fails
        assert sent() == before
        railway.wayside.cut("wifi")
        await ride.flows_on("lte")


async def test_a_wayside_serves_with_the_addresses_it_has_and_picks_up_the_rest(railway, caplog):
    late = Address(LATE, PORTS["wifi"])
    _, wayside = railway.configs(listen={"address": late})
    arguments = railway.train.command(str(Path(sys.executable).with_name("overlay")), "run")
    file = railway.folder / "train-1.toml"
    file.write_text(file.read_text().replace(f"{SERVICE}:{late.port}", str(late)))
    with railway.wayside.entered():
        async with (
            overlay.open_node(replace(wayside, monitor=MonitorConfig(Address(LATE, 9100)))) as node,
            trio.open_nursery() as tasks,
        ):
            assert sum("event=address_awaited" in line for line in caplog.messages) == 2
            tasks.start_soon(trio.run_process, [*arguments, file])
            await until(node.peers)
            railway.wayside.ip(f"addr add {LATE}/32 dev lo")
            await until(lambda: "wifi" in node.statistics().peers["train-1"].paths)
            await until(lambda: listens_at(railway.wayside, f"{LATE}:9100"))
            tasks.cancel_scope.cancel()


async def test_a_listener_and_the_monitor_follow_their_name(railway, names):
    host, (_, config) = railway.wayside, railway.configs()
    addresses = Address("wayside.test", 47001), Address("hangs.test", 47002)
    listens = [replace(row, address=to) for row, to in zip(config.listens, addresses, strict=True)]
    monitor = MonitorConfig(Address("wayside.test", 9100))
    with host.entered():
        async with overlay.open_node(replace(config, listens=tuple(listens), monitor=monitor)):
            for ip in ("127.0.0.2", "127.0.0.3"):
                names["wayside.test"] = ip
                await until(lambda ip=ip: listens_at(host, f"{ip}:47001"))
                await until(lambda ip=ip: listens_at(host, f"{ip}:9100"))
                with trio.fail_after(PATIENCE_S):
                    async with await trio.open_tcp_stream(ip, 9100) as stream:
                        await stream.send_all(b"GET /status HTTP/1.0\r\n\r\n")
                        assert b" 200" in await stream.receive_some()
            await until(lambda: "127.0.0.2" not in host.run("ss", "-Hlntu"))


async def test_a_gateway_waits_for_its_addresses_and_follows_redis(
    railway, names, tmp_path, system_tool
):
    host = railway.wayside
    with closing(Site(tmp_path / "site")) as site:
        site.make_fleet(trains=1, gateways=1)
    config = load_gateway(site.folder / "gateway-1.toml")
    late = replace(config.listens[0], address=Address(LATE, 47001))
    redis = replace(config.redis, addresses=(Address("redis.test", 6379),), password=None)
    gateway = Gateway(replace(config, listens=(late, *config.listens[1:]), redis=redis))
    command = host.command(system_tool("redis-server"), "--save", "", "--protected-mode", "no")
    with host.entered(), ExitStack() as cleanup:
        server = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))  # noqa: ASYNC220
        cleanup.callback(server.kill)
        await gateway.open(cleanup)
        monitor = await serve_status(gateway, "gateway-1.toml", Address(LATE, 9100), cleanup)
        async with trio.open_nursery() as tasks:
            tasks.start_soon(gateway.run)
            tasks.start_soon(monitor.follow)
            for ip in ("127.0.0.2", "127.0.0.3"):
                names["redis.test"] = ip
                await until(lambda ip=ip: ip in host.run("ss", "-Hnt", "state", "established"))
                await until(lambda: gateway.connections[0].up)
            host.ip(f"addr add {LATE}/32 dev lo")
            await until(lambda: all(listens_at(host, f"{LATE}:{port}") for port in (47001, 9100)))
            tasks.cancel_scope.cancel()


async def test_every_name_of_a_forward_is_awaited_and_followed(railway, names):
    at_train = {
        "peer": "wayside",
        "listen": Address("listen.test", 5000),
        "client": Address("client.test", 5001),
    }
    at_wayside = {
        "target": Address("target.test", 6000),
        "sources": (("train-1", Address("source.test", 7001)),),
    }
    async with tunnel(railway, at_train, at_wayside):
        for subnet in (1, 2):
            listen, client, target, source = ips = [f"127.0.{subnet}.{n}" for n in range(1, 5)]
            for name, ip in zip(("listen", "client", "target", "source"), ips, strict=True):
                names[f"{name}.test"] = ip
            with (
                program(railway.wayside, client, 5001) as vobc,
                program(railway.wayside, target, 6000) as server,
            ):
                await passes(server, (source, 7001), vobc, listen)
                await passes(vobc, (listen, 5000), server, source)


async def test_a_vobc_on_another_machine_restarts_at_once_and_is_polled(railway, monkeypatch):
    monkeypatch.setattr(main_client, "REMOTE_SILENCE_S", 0.5)
    listen, source = (LATE, 5000), ("127.0.0.1", 7001)
    at_train = {"peer": "wayside", "listen": Address(*listen)}
    at_wayside = {"target": Address("127.0.0.1", 6000), "sources": (("train-1", Address(*source)),)}
    with (
        program(railway.wayside, "127.0.0.1", 6000) as server,
        program(railway.train) as first,
        program(railway.train) as second,
    ):
        async with tunnel(railway, at_train, at_wayside):
            railway.wayside.ip(f"addr add {LATE}/32 dev lo")
            await passes(first, listen, server)
            first.close()
            second.sendto(b"hello", listen)
            await passes(server, source, second)


@pytest.mark.parametrize(
    ("listen", "subnet", "behind_a_router"),
    [
        ("0.0.0.0", "192.0.2.", False),
        ("::", "192.0.2.", False),
        ("2001:db8:1::1", "2001:db8:1::", False),
        ("192.0.2.1", "192.0.2.", True),
    ],
)
async def test_trains_that_vanish_cost_a_healthy_train_no_poll(
    railway, monkeypatch, listen, subnet, behind_a_router
):
    """Waysides and gateways listen with the same class."""
    monkeypatch.setattr(socket_options, "BUFFER_BYTES", 212_992)
    railway.wayside.ip(
        "route add 198.18.0.0/25 via 192.0.2.99", "route add 198.18.0.128/25 via 192.0.2.98"
    )
    counters = Counter()
    with (
        railway.wayside.entered(),
        closing(UdpListener(counters)) as listener,
        program(railway.train, f"{subnet}2") as healthy,
    ):
        await listener.open(Address(listen, 47001))
        healthy.sendto(b"hello", (f"{subnet}1", 47001))
        batch = []
        await until(lambda: batch.extend(listener.read()) or batch)
        host, *rest = train = batch[0][1]
        prefix = "198.18.0." if behind_a_router else host[:-1]
        for _ in range(48):  # 6 s of 8 kB a second, in less time than ARP takes to give up
            for vanished in range(120, 135):
                listener.write(bytes(1000), (f"{prefix}{vanished}", *rest))
            listener.write(b"poll", train)
            assert not counters["send_blocked"]
            await until(lambda: heard(healthy))
    assert counters["send_unresolved"]


@pytest.fixture
def radios(namespaces):
    """A train with two radios on the wayside's subnet, and its paths."""
    train, wayside = namespaces.add("cab"), namespaces.add("trackside")
    wayside.ip("link add air type bridge", "addr add 192.0.2.1/24 dev air", "link set air up")
    for number in (0, 1):
        train.link(f"wlan{number}", [f"192.0.2.1{number}/24"], wayside, f"ap{number}", [])
        wayside.ip(f"link set ap{number} master air")
    return train, wayside


async def test_two_radios_on_one_subnet_work_when_set_up_as_the_guide_says(radios):
    train, wayside = radios
    run_sysctl(train, "".join(re.findall(r"(?m)^sysctl -w net\.ipv4.*\n", GUIDE.read_text())))
    with program(wayside) as server:
        for number in (0, 1):
            with program(train, port=5000) as radio:
                radio.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"wlan%d" % number)
                wayside.ip("neigh flush all")
                await passes(server, (f"192.0.2.1{number}", 5000), radio)


async def test_check_names_the_commands_that_mend_a_host(radios, railway, monkeypatch):
    train, _ = radios
    template = railway.configs()[0].paths[0]
    paths = [replace(template, name=name, interface=name) for name in ("wlan0", "wlan1")]

    def warnings():
        with train.entered():
            return list(host_warnings(paths, ()))

    monkeypatch.setattr("overlay.fleet.lint_host.BUFFER_BYTES", 1 << 30)
    assert "sysctl -w net.core.rmem_max=1073741824 net.core.wmem_max=" in warnings()[0]
    monkeypatch.setattr("overlay.fleet.lint_host.BUFFER_BYTES", 4096)
    for setting, value in (("rp_filter", 1), ("arp_ignore", 0)):
        train.sysctl(f"ipv4/conf/all/{setting}", value)
    await until(lambda: train.run("ip", "link").count("state UP") == 2)
    commands = []
    while found := warnings():
        command = found[0].split("`")[1]
        assert command not in commands
        commands.append(command)
        if command.startswith("ip "):
            train.ip(command.removeprefix("ip ").replace("GATEWAY", "192.0.2.1"))
        run_sysctl(train, command)
    assert commands == [
        f"ip route append {SERVICE} via GATEWAY dev wlan0",
        f"ip route append {SERVICE} via GATEWAY dev wlan1",
        "sysctl -w net.ipv4.conf.all.rp_filter=2",
        "sysctl -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2",
    ]
