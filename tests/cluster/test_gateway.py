"""What a gateway and the backend let through, and what they keep out."""

import datetime
import ipaddress
import json
import logging
import socket
import subprocess
from contextlib import ExitStack
from urllib.request import ProxyHandler, build_opener

import pytest
import trio
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from overlay.cluster import messages
from overlay.cluster.backend import Backend
from overlay.cluster.gateway import Gateway
from overlay.cluster.messages import Batch, Claim
from overlay.cluster.redis import QUEUE_FRAMES_MAX
from overlay.cluster.status import serve_status
from overlay.config.gateway import load_gateway
from overlay.core.wire import frames, structs
from overlay.util.address import Address
from overlay.util.handover import Handovers
from overlay_lab.bench.gateways.site import PASSWORD_FILE, Site
from overlay_lab.support.measuring import free_ports
from tests.cluster.scene import Scene, config_of, exchange, open_scene
from tests.support.waiting import until

A, B = b"A" * 8, b"B" * 8


def rewrite(file, old, new):
    file.write_text(file.read_text().replace(old, new))


async def test_a_gateway_ends_quic_and_drops_junk(site):
    layout = site.make_fleet(trains=1, gateways=1)
    for name in ("gateway-1", "train-1"):
        file = site.folder / f"{name}.toml"
        file.write_text(file.read_text().replace('"udp"', '"quic"', 1))
    site.start("redis-1")
    async with open_scene(site) as scene:
        gateway = await scene.gateway()
        wayside, train = await scene.joined_pair()
        await until(lambda: train.node.statistics().peers["wayside"].paths["wifi"].carrying)
        await exchange(wayside, train, bytes(5000))
        assert gateway.counters["quic_handshakes"] >= 1
        junk = b"", b"GET / HTTP/1.1", bytes([frames.DATA]) * 9, bytes([frames.DATA]) * 2000
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            for datagram in junk:
                stranger.sendto(datagram, ("127.0.0.1", layout.ports[0][1]))
        await until(lambda: gateway.counters["frames_malformed"] == len(junk))
        assert wayside.count("frames_malformed") == 0


async def test_two_fleets_share_one_redis_and_keep_apart(site):
    other = Site(site.folder / "other")
    ours, theirs = site.make_fleet(trains=1, gateways=1), other.make_fleet(trains=1, gateways=1)
    other.edit(str(theirs.redis[0]), str(ours.redis[0]))
    other.edit(PASSWORD_FILE, f"../{PASSWORD_FILE}")
    site.start("redis-1")
    async with open_scene(site) as scene:
        pairs = []
        for each in (scene, Scene(other, scene.nursery)):
            await each.gateway()
            pairs.append(await each.joined_pair())
        for number, pair in enumerate(pairs):
            await exchange(*pair, bytes([number]))
        for number, (wayside, train) in enumerate(pairs):
            assert wayside.payloads == train.payloads == [bytes([number])]
            assert wayside.count("gateways_up") <= 1 and not wayside.lease_lost


def write_certificate(file):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=redis")
    dates = datetime.datetime(2000, 1, 1), datetime.datetime(2100, 1, 1)
    host = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
    certificate = builder.add_extension(host, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    file.write_bytes(certificate.public_bytes(pem) + private)


async def test_tls_and_a_user_work_and_the_wrong_ones_are_explained(site, caplog):
    caplog.set_level(logging.DEBUG)
    site.make_fleet(trains=1, gateways=3)
    folder = site.folder
    write_certificate(folder / "redis.pem")
    write_certificate(folder / "other.pem")
    password = (folder / PASSWORD_FILE).read_text()
    (folder / "redis-password.key").write_text(
        f"user default off\nuser overlay on >{password} &railoverlay:* +publish +subscribe\n"
    )
    files = "".join(f"tls-{kind}-file redis.pem\n" for kind in ("cert", "key", "ca-cert"))
    rewrite(folder / "redis-1.conf", "port ", f"{files}port 0\ntls-port ")
    site.edit(
        "# tls = true",
        'tls = true\nusername = "overlay"\n'
        'tls_authority = "redis.pem"\ntls_certificate = "redis.pem"',
    )
    rewrite(folder / "gateway-2.toml", 'authority = "redis.pem"', 'authority = "other.pem"')
    rewrite(folder / "gateway-3.toml", f'password_file = "{PASSWORD_FILE}"', 'password = "hunter2"')
    site.start("redis-1")
    async with open_scene(site) as scene:
        gateways = [await scene.gateway(f"gateway-{number}") for number in (1, 2, 3)]
        wayside, train = await scene.joined_pair()
        await exchange(wayside, train, b"sealed twice")
        await until(lambda: "certificate verify failed" in caplog.text)
        await until(lambda: "invalid username-password pair" in caplog.text)
        assert [gateway.connections[0].up for gateway in gateways[1:]] == [False, False]
        shown = (
            caplog.text + repr(wayside.node.config) + repr(load_gateway(folder / "gateway-3.toml"))
        )
    assert password not in shown and "hunter2" not in shown and "Traceback" not in shown


async def test_the_metrics_say_whether_a_gateway_has_redis(site, system_tool):
    layout = site.make_fleet(trains=1, gateways=1)
    [port] = free_ports(1)

    async def get(page):
        def fetch():
            with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}{page}") as answer:
                return answer.read().decode()

        return await trio.to_thread.run_sync(fetch)

    with ExitStack() as cleanup:
        async with open_scene(site) as scene:
            gateway = await scene.gateway()
            await serve_status(gateway, "gateway-1.toml", Address("127.0.0.1", port), cleanup)
            assert json.loads(await get("/status"))["redis"] == {str(layout.redis[0]): False}
            site.start("redis-1")
            await until(lambda: gateway.connections[0].up)
            text = await get("/metrics")
    assert f'redis_up{{address="{layout.redis[0]}",gateway="gateway-1"}} 1.0' in text
    assert 'control_server_up{gateway="gateway-1"} 0.0' in text
    check = [system_tool("promtool"), "check", "metrics"]
    await trio.run_process(check, stdin=text.encode(), stdout=subprocess.DEVNULL)


async def test_a_gateway_sends_only_for_the_holder_and_only_where_it_has_heard(site):
    site.make_fleet(trains=1, gateways=1)
    async with open_scene(site) as scene:
        gateway = await scene.gateway()
        gateway.hear(0, Claim(A, 1, 60_000))
        for sender in (A, B):
            gateway.hear(0, Batch(sender, [("", b"a made-up route", b"frame")]))
        await until(lambda: gateway.counters["redis_malformed"] == 1)
        assert gateway.counters["frames_fenced"] == 1


async def test_full_queues_drop_the_oldest_and_count(site):
    site.make_fleet(trains=1, gateways=1)
    items = [("127.0.0.1", b"", str(number).encode()) for number in range(QUEUE_FRAMES_MAX + 3)]
    config = config_of(site, "wayside")
    backend = Backend(config, config.redis, Handovers())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(backend.wait_for_lease)
        while not backend.taken.is_set():
            backend.round_trip(0)
            await trio.lowlevel.checkpoint()
    backend.hear(0, Batch(A, items))
    assert (backend.read()[0][0], backend.counters["redis_receive_overflows"]) == (b"3", 3)

    gateway = Gateway(load_gateway(site.folder / "gateway-1.toml"))
    [connection] = gateway.connections
    connection.up = True
    for item in items:
        connection.send(b"channel", item)
    assert connection._take_batches()[0][1].items[0] == items[3]
    assert gateway.counters["redis_send_overflows"] == 3


def test_version_1_keeps_its_bytes():
    data = b"\x01\x93\x00\xc4\x08AAAAAAAA\x91\x93\xa1h\xc4\x01r\xc4\x01f"
    # The batch's number is a fourth field, which release 0.1.0 skips.
    assert messages.encode(Batch(A, [("h", b"r", b"f")], 7)) == b"\x01\x94" + data[2:] + b"\x07"
    assert messages.decode_untrusted(data) == Batch(A, [("h", b"r", b"f")])


@pytest.mark.parametrize(
    ("data", "counter"),
    [
        (b"", "redis_other_version"),
        (b"\x02" + messages.encode(Claim(A, 1, 1))[1:], "redis_other_version"),
        (b"\x01junk", "redis_malformed"),
        (messages.encode(Claim(b"short", 1, 1)), "redis_malformed"),
        (messages.encode(Batch(A, [("h", b"r", b"")])), "redis_malformed"),
    ],
)
def test_what_is_not_ours_is_counted(data, counter):
    with pytest.raises(structs.Rejected, match=counter):
        messages.decode_untrusted(data)
