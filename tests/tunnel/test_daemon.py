"""`overlay run` and `overlay check`, and programs that know nothing of the overlay."""

import json
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest
import trio
from click.testing import CliRunner

import overlay
from overlay.cli.main import main
from overlay.testing.link import LinkModel
from overlay_lab.emulator.emulator import open_emulator

EXAMPLES = Path(__file__).parents[2] / "configs" / "tunnel"
VOBC = Path(__file__).with_name("vobc.c")
# Grants the VOBC 100 m beyond each position that it reports.
SERVER = """
import socket

with socket.socket(type=socket.SOCK_DGRAM) as server:
    server.bind(("127.0.0.1", {port}))
    while True:
        report, train = server.recvfrom(64)
        server.sendto(b"authority %d" % (int(report.split()[1]) + 100), train)
"""


def invoke(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


@pytest.mark.parametrize(
    ("node", "keys", "cause"),
    [
        ("train-1", {"peer": "wayside"}, "needs either listen"),
        ("train-1", {"peer": "wayside", "listen": 5000, "target": 6000}, "Give exactly one"),
        ("train-1", {"listen": 5000}, 'peer in [[forward]] "cbtc" is missing'),
        ("train-1", {"peer": "waysid", "listen": 5000}, 'Did you mean "wayside"?'),
        ("train-1", {"peer": "wayside", "listen": 0}, "Give a port"),
        ("train-1", {"peer": "wayside", "listen": 5000, "client": 5000}, "as is listen in"),
        ("train-1", {"peer": "wayside", "listen": 5000, "client": "[::1]:5"}, "IPv4 and IPv6"),
        ("wayside", {"service": "a b", "target": 6000}, "is not allowed"),
        ("wayside", {"taget": 6000}, 'Did you mean "target"?'),
        ("wayside", {"target": "0.0.0.0:6000"}, "nothing can be sent to"),
        ("wayside", {"target": 6000, "client": 5001}, "no effect without listen"),
        ("wayside", {"target": 6000, "sources": 7001}, "must be names with addresses"),
        ("wayside", {"target": 6000, "sources": {"a.b": 7001}}, "has a dot in quotes"),
        ("wayside", {"target": 6000, "sources": {"a": 7001, "b": 7001}}, "in use by sources.a"),
    ],
)
def test_a_bad_forward_is_refused_with_its_place_and_a_fix(forward, node, keys, cause):
    result = invoke("check", forward(node, **keys))
    assert result.exit_code == 2
    assert cause in result.stderr
    assert f"{node}.toml" in result.stderr


def test_a_service_has_one_target(forward):
    forward("wayside", target=6000)
    assert "used twice" in invoke("check", forward("wayside", target=6001)).stderr


def test_a_port_in_use_is_bad_input(forward, overlay_run):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        train = forward("train-1", peer="wayside", listen=port)
        for config in (train, forward("wayside", target=6000, sources={"train-1": port})):
            result = invoke("check", config)
            assert (result.exit_code, f"port {port} is already" in result.stderr) == (2, True)
        process = overlay_run(train)
        process.wait_for(f"Error: .*listen in .* port {port} is already in use")
        assert process.wait() == 2
    assert json.loads(invoke("check", train, "--json").stdout)["forwards"][0]["peer"] == "wayside"
    assert f"forward cbtc: from 127.0.0.1:{port} to wayside" in invoke("check", train).stdout


def test_the_examples_load_and_agree(fleet, blocks):
    bare = (fleet / "train-1.toml").read_text()
    train, wayside = (
        overlay.load_config(shutil.copy(EXAMPLES / name, fleet / "example.toml"))
        for name in ("train.toml", "wayside.toml")
    )
    assert [row.service for row in train.forwards] == [row.service for row in wayside.forwards]
    *forwards, rules = blocks("guide/tunnel.md", "toml")
    for block in forwards:
        head = bare if "listen" in block else (fleet / "wayside.toml").read_text()
        (fleet / "example.toml").write_text(head + block)
        assert overlay.load_config(fleet / "example.toml").forwards[0].service == "cbtc"
    assert invoke("init", fleet / "ip", "--network", "10.78.0.0/16").exit_code == 0
    file = fleet / "ip" / "train-1.toml"
    file.write_text(file.read_text() + rules)
    assert [rule.deny for rule in overlay.load_config(file).tun.rules] == [True, False]


@pytest.mark.parametrize("signum", [signal.SIGTERM, signal.SIGINT])
async def test_a_plain_node_stops_with_a_goodbye(fleet, overlay_run, signum):
    async with overlay.open_node(fleet / "wayside.toml") as wayside:
        events = wayside.events()
        train = overlay_run(fleet / "train-1.toml")
        await wayside.wait_for_peer("train-1")
        assert "event=stopped" in await trio.to_thread.run_sync(train.finish, signum)
        while not isinstance(event := await anext(events), overlay.PeerLeft):
            pass
        assert event.reason == "goodbye"


def test_a_vobc_in_c_reaches_its_destination(
    system_tool, tmp_path, forward, free_port, overlay_run, python, start
):
    flags = ["-Wall", "-Wextra", "-Werror", "-o", "vobc", VOBC]
    subprocess.run([system_tool("gcc"), *flags], cwd=tmp_path, check=True)
    listen, target = free_port(), free_port()
    python(SERVER.format(port=target))
    overlay_run(forward("wayside", target=target))
    overlay_run(forward("train-1", peer="wayside", listen=listen)).wait_for("started")
    assert start(tmp_path / "vobc", str(listen), "10").finish().endswith("arrived at 10 m\n")


async def test_irtt_counts_no_loss_and_no_double_when_the_primary_is_cut(
    system_tool, tmp_path, forward, free_port, overlay_run, start
):
    irtt, listen, target = system_tool("irtt"), free_port(), free_port()
    wait = trio.to_thread.run_sync
    # With no least interval, since what a switchover rescues arrives all at once.
    server = start(irtt, "server", "-b", f"127.0.0.1:{target}", "-i", "0")
    wayside = overlay_run(forward("wayside", target=target))
    config = forward("train-1", peer="wayside", listen=listen)
    wifi = overlay.load_config(config).paths[0].remote
    server.wait_for("ListenerStart")
    wayside.wait_for("started")
    async with open_emulator(wifi, LinkModel(delay_ms=5)) as emulator:
        text = config.read_text().replace(f'"{wifi}"', f'"{emulator.address}"')
        config.write_text(text.replace("misses = 100", "misses = 10"))
        train = overlay_run(config)
        await wait(train.wait_for, "path=wifi state=up")
        options = ["-i", "20ms", "-d", "2s", "--wait=4s", "-o", "irtt.json"]
        client = start(irtt, "client", *options, f"127.0.0.1:{listen}")
        await wait(client.wait_for, "seq=")
        emulator.link.cut()
        await wait(client.finish)
    assert "path=wifi state=down" in train.finish(signal.SIGTERM)
    stats = json.loads((tmp_path / "irtt.json").read_text())["stats"]
    assert stats["packets_sent"] == stats["server_packets_received"] == stats["packets_received"]
    assert stats["packets_sent"] > 1
    assert (stats["packet_loss_percent"], stats["duplicates"]) == (0, 0)
