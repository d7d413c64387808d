"""Whole nodes of a chain, on real sockets."""

import logging
import os
import select
import shutil
import socket
import sys
from collections import Counter, defaultdict
from contextlib import ExitStack
from dataclasses import replace

import pytest
import trio
import trio.testing

import overlay
from overlay.config import ListenConfig, PathConfig
from overlay.core.chain.forwarding import End
from overlay.core.settings import Use
from overlay.core.wire.chain import HopKeys, address_of
from overlay.fleet.create import add_train
from overlay.fleet.hop_key import ensure_hop_key
from overlay.runtime.chain_radios import open_chain_listens
from overlay.transports.link_watch import LinkWatch
from overlay.transports.stock import SocketStock
from overlay.util.address import Address
from tests.support.chain_line import Nodes, make_chain, relays
from tests.support.waiting import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
EVERYONE = "127.255.255.255"


@pytest.fixture
def nodes(tmp_path, nursery):
    return Nodes(tmp_path, nursery)


async def open_channel(host, port):
    opened = trio.socket.socket(type=socket.SOCK_DGRAM)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    await opened.bind((host, port))
    return opened


async def test_the_files_of_init_work_as_written_and_so_does_a_train_added_later(nodes):
    make_chain(nodes.folder, 5, trains=2)
    add_train(nodes.folder)
    await nodes.start("wayside", *relays(range(1, 6)), "train-1", "train-2", "train-3")
    for train in ("train-1", "train-2", "train-3"):
        assert await nodes.exchange(train, size=3000) == {"chain"}
    assert nodes["relay-3"].role == "relay"
    assert nodes["relay-3"].peers() == []
    assert nodes.count("relay-3", "chain_forwarded") > 0
    assert nodes.count("relay-3", "chain_duplicates") > 0
    assert nodes.count("train-1", "chain_too_large") == 0


async def test_a_train_moves_from_node_to_node_with_no_handover(nodes, nursery):
    port = make_chain(nodes.folder, 6).port
    aerial, train_hears = Address("127.0.0.1", port + 8), Address("127.0.0.1", port + 9)
    beside = 6

    async def up():
        with await open_channel(aerial.host, aerial.port) as air:
            while True:
                await air.sendto(await air.recv(2048), (EVERYONE, port + beside))

    async def down(channel):
        with await open_channel(EVERYONE, port + channel) as air:
            while True:
                datagram = await air.recv(2048)
                if channel == beside:
                    await air.sendto(datagram, (train_hears.host, train_hears.port))

    nursery.start_soon(up)
    for channel in range(2, 7):
        nursery.start_soon(down, channel)
    config = overlay.load_config(nodes.folder / "train-1.toml")
    path = replace(config.paths[0], remote=aerial, other_remotes=(), address=train_hears)
    await nodes.start("wayside", *relays(range(1, 7)))
    await nodes.start_from(replace(config, paths=(path,)))
    await nodes.exchange()
    streams = [nodes[name].events() for name in ("train-1", "wayside")]
    for beside in (5, 4, 3, 2):
        await nodes.kill(f"relay-{beside + 1}")  # so that only the new place can work
        await nodes.exchange()
    assert [list(stream.waiting) for stream in streams] == [[], []]


async def test_a_wayside_at_both_ends_has_one_path_and_outlasts_a_break(nodes):
    make_chain(nodes.folder, 7, trains=2, both_ends=True)
    await nodes.start("wayside", *relays(range(1, 8)), "train-2")  # beside relay-4
    await nodes.exchange("train-2")
    for broken in (relays([1, 2]), relays([6, 7])):
        await nodes.kill(*broken)
        await nodes.exchange("train-2")
        await nodes.start(*broken)
    assert list(nodes["wayside"].statistics().peers["train-2"].paths) == ["chain"]
    assert nodes.count("wayside", "chain_delivered") <= nodes.count("train-2", "chain_sent")


@pytest.mark.parametrize("kind", ["multicast", "lists"])
async def test_radios_need_no_broadcast(nodes, kind):
    port = make_chain(nodes.folder, 4).port
    configs = [overlay.load_config(file) for file in sorted(nodes.folder.glob("*.toml"))]
    hearers = defaultdict(list)  # by channel: a loopback address for each node on it
    for number, config in enumerate(configs, 1):
        for address in [row.address for row in config.listens] or [config.paths[0].remote]:
            hearers[address.port].append(Address(f"127.0.0.{number}", address.port))

    def radio(number, channel):
        if kind == "multicast":
            group = Address("239.255.47.1", channel)
            return {"address": group, "interface": "lo"}, [group]
        own = Address(f"127.0.0.{number}", channel)
        return {"address": own}, [each for each in hearers[channel] if each != own] or [own]

    for number, config in enumerate(configs, 1):
        listens, paths = [], []
        for row in config.listens:
            keys, remotes = radio(number, row.address.port)
            listens.append(replace(row, remotes=() if row.name == "top" else remotes, **keys))
        for row in config.paths:
            keys, remotes = radio(number, port + 3)
            paths.append(replace(row, remote=remotes[0], other_remotes=remotes[1:], **keys))
        await nodes.start_from(replace(config, listens=tuple(listens), paths=tuple(paths)))
    await nodes.exchange()
    await nodes.kill("relay-1", "relay-3")
    await nodes.exchange()


async def test_a_restarted_train_or_wayside_has_a_new_run_and_is_heard(nodes, nursery):
    air, sources = await open_channel(EVERYONE, make_chain(nodes.folder, 4).port + 2), set()

    async def overhear():
        with air:
            while True:
                sources.add((await air.recv(2048))[6:22])  # origin and run

    nursery.start_soon(overhear)
    await nodes.start("wayside", *relays(range(1, 5)), "train-1")
    await nodes.exchange()
    for name in ("train-1", "wayside"):
        await nodes.kill(name)
        await nodes.start(name)
        await nodes["wayside"].wait_for_peer("train-1")
        await nodes.exchange()
    await until(lambda: len(sources) == 4)


async def test_a_strangers_frame_is_not_forwarded(nodes):
    port = make_chain(nodes.folder, 2).port
    await nodes.start("relay-1")
    ours = nodes["relay-1"].config.hop_key

    def frame(keys, epoch):
        end = End("train-1", HopKeys(keys, epoch), os.urandom(8))
        return end.wrap(address_of("wayside"), b"frame")[0][1]

    good = frame(ours.by_epoch(), 1)
    bad = [frame({1: bytes(32)}, 1), frame({9: bytes(32)}, 9), good[:-1], good[:9], b"\xff"]
    with await open_channel(EVERYONE, port + 2) as right:
        for datagram in (*bad, good):
            await right.sendto(datagram, (EVERYONE, port + 1))
        with trio.fail_after(60):
            first = await right.recv(2048)
    assert first[2:-16] == good[2:-16]  # all but its direction and tag
    counters = nodes["relay-1"].statistics().counters
    assert {name: count for name, count in counters.items() if count} == {
        "chain_forged": 2,
        "chain_unknown_epoch": 1,
        "chain_malformed": 1,
        "chain_unknown_version": 1,
        "chain_forwarded": 1,
    }


@pytest.mark.parametrize("use", list(Use))
async def test_the_chain_is_one_path_in_any_use(nodes, use):
    wifi = Address("127.0.0.1", make_chain(nodes.folder, 4).port + 7)
    wayside, train = (
        overlay.load_config(nodes.folder / f"{n}.toml") for n in ("wayside", "train-1")
    )
    # Nobody listens for Wi-Fi, whose detection time is short.
    paths = (
        PathConfig("wifi", "wayside", "udp", wifi, Use.PRIMARY, 20, 3),
        replace(train.paths[0], use=use),
    )
    await nodes.start(*relays(range(1, 5)))
    await nodes.start_from(wayside)
    await nodes.start_from(replace(train, paths=paths))
    assert await nodes.exchange() == {"chain"}


async def test_a_train_switches_from_a_broken_chain_to_lte(nodes):
    lte = Address("127.0.0.1", make_chain(nodes.folder, 4).port + 7)
    wayside, train = (
        overlay.load_config(nodes.folder / f"{n}.toml") for n in ("wayside", "train-1")
    )
    backup = PathConfig("lte", "wayside", "udp", lte, Use.JOIN_ON_FAILURE)
    await nodes.start(*relays(range(1, 5)))
    await nodes.start_from(
        replace(wayside, listens=(*wayside.listens, ListenConfig("lte", "udp", lte)))
    )
    await nodes.start_from(replace(train, paths=(replace(train.paths[0], misses=3), backup)))
    await until(lambda: nodes["train-1"].statistics().peers["wayside"].active_path == "chain")
    await nodes.kill("relay-1", "relay-2")
    assert await nodes.exchange() == {"lte"}


async def test_front_and_rear_radios_are_two_paths(nodes):
    make_chain(nodes.folder, 4)
    train = overlay.load_config(nodes.folder / "train-1.toml")
    paths = tuple(replace(train.paths[0], name=name) for name in ("front", "rear"))
    await nodes.start("wayside", *relays(range(1, 5)))
    await nodes.start_from(replace(train, paths=paths))
    await nodes.exchange()
    states = lambda: nodes["train-1"].statistics().peers["wayside"].paths.values()  # noqa: E731
    await until(lambda: [path.state for path in states()] == ["up", "up"])
    assert nodes.count("train-1", "frames_unknown_path") == 0


async def test_the_hop_key_rotates_node_by_node_while_messages_flow(nodes, caplog, monkeypatch):
    monkeypatch.setattr("overlay.runtime.key_watch.LOOK_INTERVAL_S", 0.01)
    caplog.set_level(logging.INFO, "overlay")
    folder, names = nodes.folder, ["relay-2", "train-1", "wayside", "relay-4"]
    make_chain(folder, 4)
    for name in names:  # each has a copy of its own, as on a host of its own
        shutil.copy(folder / "fleet.hopkey", folder / f"{name}.hopkey")
        file = folder / f"{name}.toml"
        line = f'[identity]\nhop_key = "{name}.hopkey"'
        file.write_text(file.read_text().replace("[identity]", line))
    await nodes.start(*names)
    first = nodes["wayside"].config.hop_key

    (folder / "relay-2.hopkey").write_text("half a file")
    await until(lambda: "identity_file_ignored" in caplog.text)
    await nodes.exchange()
    for epoch in (2, 3, 4):
        assert ensure_hop_key(folder, rotate=True) == (epoch, True)
        for name in names:
            shutil.copy(folder / "fleet.hopkey", folder / f"{name}.hopkey")
            line = f"event=hop_key_loaded node={name} epoch={epoch}"
            await until(lambda line=line: line in caplog.text)
            await nodes.exchange(count=1)
        names.reverse()
    assert [nodes.count(name, "chain_unknown_epoch") for name in names] == [0] * 4
    assert "out_of_step" not in caplog.text

    # Whoever kept the first file is now shut out, under each of its keys.
    with await open_channel("127.0.0.1", 0) as air:
        top = nodes["relay-2"].config.listens[2].address
        for epoch in first.by_epoch():
            end = End("stolen", HopKeys(first.by_epoch(), epoch), os.urandom(8))
            await air.sendto(end.wrap(bytes(8), b"")[0][1], (top.host, top.port))
    await until(lambda: nodes.count("relay-2", "chain_unknown_epoch") == 3)

    shown = caplog.text + repr([node.config for node in nodes.values()])
    assert not any(
        key.hex() in shown or repr(key)[2:-1] in shown for key in first.by_epoch().values()
    )

    (folder / "relay-2.hopkey").write_text(
        first.pem(nodes["wayside"].config.identity.member.overlay_id)
    )
    await until(lambda: "event=hop_key_out_of_step node=relay-2" in caplog.text)


async def test_an_end_keeps_its_frames_apart_and_sends_the_rest_as_it_closes(tmp_path, mock_clock):
    port = make_chain(tmp_path, 1).port
    config, counters = overlay.load_config(tmp_path / "wayside.toml"), Counter()
    config = replace(config, overlay=replace(config.overlay, chain_gap_us=5000))

    async def heard():
        await trio.testing.wait_all_tasks_blocked(0.02)
        datagrams = []
        while select.select([air], [], [], 0)[0]:
            datagrams.append(await air.recv(2048))
        return [datagram[-17] for datagram in datagrams]

    with await open_channel(EVERYONE, port) as air:
        with ExitStack() as cleanup:
            end = await open_chain_listens(config, counters, LinkWatch(), SocketStock(), cleanup)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(end.watch, end.read)
                for number in range(4):
                    end.write(bytes([number]), bytes(8))
                assert await heard() == [0]
                mock_clock.jump(0.004)
                assert await heard() == []
                mock_clock.jump(0.002)
                assert await heard() == [1]
                nursery.cancel_scope.cancel()
        assert await heard() == [2, 3]
