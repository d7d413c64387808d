import itertools
import logging
import os
import socket
import threading
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
import trio
from click.testing import CliRunner

import overlay
import overlay.blocking
from overlay.cli.main import main
from overlay.fleet.create import add_wayside
from overlay.fleet.zones import zone_at
from overlay.runtime import reload
from tests.support.fleets import free_ports
from tests.support.waiting import until


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(trains=2)


def path(name, port, use="primary", transport="udp", more="", peer="wayside"):
    return (
        f'[[path]]\nname = "{name}"\npeer = "{peer}"\ntransport = "{transport}"\n'
        f'remote = "127.0.0.1:{port}"\nuse = "{use}"\n{more}\n'
    )


def listen(name, port, transport="udp"):
    return f'[[listen]]\nname = "{name}"\ntransport = "{transport}"\naddress = "127.0.0.1:{port}"\n'


def write(file, *tables):
    file.write_text(file.read_text().partition("[[")[0] + "".join(tables))


def change(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


def is_free(port):
    with socket.socket(type=socket.SOCK_DGRAM) as trial:
        try:
            trial.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


class Traffic:
    """Numbered messages, both ways."""

    def __init__(self, train, wayside):
        self.train, self.wayside = train, wayside
        self.sent, self.got = 0, {train: [], wayside: []}

    async def send(self):
        for number in itertools.count():
            assert self.train.send_nowait("wayside", b"%d" % number)
            assert self.wayside.send_nowait("train-1", b"%d" % number)
            self.sent = number + 1
            await trio.sleep(0.002)

    async def receive(self, node):
        async for message in node:
            self.got[node].append(message)

    async def flows_on(self, name):
        first = self.sent
        await until(
            lambda: all(
                any(m.path == name and int(m.payload) >= first for m in got[-20:])
                for got in self.got.values()
            )
        )


@asynccontextmanager
async def traffic(fleet):
    """At its end, every message must have arrived exactly once."""
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(fleet / "train-1.toml") as train,
        trio.open_nursery() as nursery,
    ):
        await train.wait_for_peer("wayside")
        await wayside.wait_for_peer("train-1")
        flow = Traffic(train, wayside)
        nursery.start_soon(flow.receive, train)
        nursery.start_soon(flow.receive, wayside)
        async with trio.open_nursery() as sender:
            sender.start_soon(flow.send)
            await until(lambda: flow.sent > 5)
            yield flow
            sender.cancel_scope.cancel()
        await until(lambda: all(len(got) >= flow.sent for got in flow.got.values()))
        for got in flow.got.values():
            assert sorted(int(message.payload) for message in got) == list(range(flow.sent))
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("transport", ["udp", "quic"])
async def test_paths_are_added_changed_and_removed_with_no_loss(fleet, free_port, transport):
    a, b, c, file = free_port(), free_port(), free_port(), fleet / "train-1.toml"
    other = "udp" if transport == "quic" else "quic"
    listens = listen("a", a, transport), listen("b", b, transport), listen("c", c, other)
    write(fleet / "wayside.toml", *listens)
    wifi, rear = path("wifi", a, transport=transport), path("rear", b, transport=transport)
    write(file, wifi)
    async with traffic(fleet) as flow:
        for tables, carrier in [
            ([wifi, path("rear", b, "standby", transport)], "wifi"),
            ([path("wifi", a, "standby", transport), rear], "rear"),
            ([rear], "rear"),
            ([path("rear", a, transport=transport)], "rear"),
            ([path("rear", c, transport=other)], "rear"),
            ([path("rear", c, transport=other, more="heartbeat_ms = 150")], "rear"),
            ([wifi], "wifi"),
        ]:
            write(file, *tables)
            await flow.train.reload()
            assert flow.train.config == overlay.load_config(file)
            await flow.flows_on(carrier)
        assert list(flow.train.statistics().peers["wayside"].paths) == ["wifi"]


async def test_a_moved_path_uses_its_new_address_and_leaks_no_socket(fleet, free_port, caplog):
    caplog.set_level(logging.INFO, "overlay")
    file, counts = fleet / "train-1.toml", []
    async with overlay.open_node(file) as train:
        for _ in range(4):
            with trio.socket.socket(type=socket.SOCK_DGRAM) as far:
                await far.bind(("127.0.0.1", 0))
                write(file, path("wifi", far.getsockname()[1]), path("new", free_port()))
                await train.reload()
                with trio.fail_after(60):
                    assert await far.recv(2048)
            counts.append(len(os.listdir("/dev/fd")))
        assert len(train._driver.links.callbacks) == 2
    assert counts[-1] <= counts[0]
    assert "event=reloaded node=train-1 added=new removed=lte changed=wifi" in caplog.messages


@pytest.mark.parametrize("transport", ["udp", "quic"])
async def test_a_line_moves_to_a_new_listener_with_no_loss(fleet, free_port, transport):
    old, new, file = free_port(), free_port(), fleet / "wayside.toml"
    write(file, listen("old", old, transport))
    paths = path("old", old, transport=transport), path("new", new, transport=transport)
    write(fleet / "train-1.toml", *paths)
    async with traffic(fleet) as flow:
        write(file, listen("old", old, transport), listen("new", new, transport))
        await flow.wayside.reload()
        write(file, listen("new", new, transport))
        await flow.wayside.reload()
        assert is_free(old)
        await flow.flows_on("new")

        write(file, listen("old", free_port()), listen("new", new, transport))
        with pytest.raises(overlay.ConfigError, match=r'removed \[\[listen\]\] "old"'):
            await flow.wayside.reload()
        write(file, listen("old", old, transport))
        await flow.wayside.reload()
        write(fleet / "train-1.toml", path("back", old, transport=transport))
        await flow.train.reload()
        await flow.flows_on("back")


@pytest.mark.parametrize("peers", ['["wayside.crt", "depot.crt"]', '["wayside.crt"]'])
async def test_a_train_gains_and_loses_a_wayside(fleet, peers):
    file, (port, other) = fleet / "train-1.toml", free_ports("127.0.0.1")
    depot = add_wayside(fleet, zone_at("depot", "127.0.0.1", [port, other]))
    before = file.read_text()
    async with overlay.open_node(depot) as node, traffic(fleet) as flow:
        file.write_text(before + path("yard", port, peer="depot"))
        change(file, '["wayside.crt"]', peers)
        await flow.train.reload()
        await until(lambda: node.peers() == ["train-1"])
        file.write_text(before)
        await flow.train.reload()
        await until(lambda: not node.peers())
        await flow.flows_on("wifi")


REFUSALS = [
    ("[overlay]", "[overlay", "line"),
    ("misses = 100", "mises = 100", "mises"),
    ("[overlay]", "[overlay]\nin_order = true", r"in_order in \[overlay\] needs a restart"),
    ("[overlay]", '[spool]\nfile = "a"\n[overlay]', r"\[spool\] needs a restart"),
    ("[identity]", "[identity]\ntrust_clock = true", r"\[identity\] needs a restart"),
    ('"udp"', '"adhoc"', '"adhoc", needs a restart'),
]


async def test_a_refused_file_changes_nothing_and_the_log_says_why(fleet, caplog):
    file = fleet / "train-1.toml"
    async with traffic(fleet) as flow:
        config, good = flow.train.config, file.read_text().replace('"wifi"', '"renamed"')
        for old, new, why in REFUSALS:
            file.write_text(good.replace(old, new, 1))
            with pytest.raises(overlay.ConfigError, match=rf"train-1\.toml.*{why}"):
                await flow.train.reload()
            assert flow.train.config is config
            await flow.flows_on("wifi")
        file.unlink()
        with pytest.raises(overlay.ConfigError):
            await flow.train.reload()
        assert flow.train.statistics().counters["reloads_refused"] == len(REFUSALS) + 1
    refusals = [line for line in caplog.messages if "event=reload_refused" in line]
    assert len(refusals) == len(REFUSALS) + 1
    assert all("train-1.toml" in line for line in refusals)


async def test_a_port_in_use_undoes_the_whole_reload(fleet, free_port):
    file, spare = fleet / "wayside.toml", free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        async with traffic(fleet) as flow:
            write(file, listen("spare", spare), listen("taken", taken.getsockname()[1]))
            with pytest.raises(overlay.ConfigError, match=r'"taken".*in use'):
                await flow.wayside.reload()
            assert is_free(spare)
            write(file, listen("wifi", spare))
            with pytest.raises(overlay.ConfigError, match='"wifi" needs a restart'):
                await flow.wayside.reload()
            await flow.flows_on("wifi")


async def test_a_refusal_by_the_core_closes_what_was_opened(fleet, free_port):
    file, port = fleet / "train-1.toml", free_port()
    async with traffic(fleet) as flow:
        write(file, *(path(f"p{number}", port) for number in range(16)))
        with pytest.raises(overlay.ConfigError, match="over 16 names"):
            await flow.train.reload()
        assert len(flow.train._driver.links.callbacks) == 2
        await flow.flows_on("wifi")


async def test_a_revocation_is_in_force_at_once_even_if_the_file_is_broken(fleet, monkeypatch):
    monkeypatch.setattr("overlay.runtime.key_watch.LOOK_INTERVAL_S", 3600)
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(fleet / "train-1.toml"),
    ):
        await wayside.wait_for_peer("train-1")
        assert CliRunner().invoke(main, ["revoke", str(fleet), "train-1"]).exit_code == 0
        (fleet / "wayside.toml").write_text("[")
        with pytest.raises(overlay.ConfigError):
            await wayside.reload()
        assert wayside.peers() == []


async def test_a_disk_that_hangs_holds_up_no_message_and_no_later_reload(fleet, monkeypatch):
    released = threading.Event()

    async def refused():
        with pytest.raises(overlay.ConfigError, match="was not read"):
            await flow.train.reload()

    async with traffic(fleet) as flow:
        with monkeypatch.context() as patch:
            patch.setattr(reload, "load_config", lambda _: released.wait(120) and 1 / 0)
            patch.setattr(reload, "READ_S_MAX", 0.2)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(refused)
                await flow.flows_on("wifi")
        await flow.train.reload()
    released.set()


async def test_closing_the_node_ends_a_reload(fleet, nursery, monkeypatch):
    ended, disk = trio.Event(), threading.Event()
    monkeypatch.setattr("overlay.runtime.reload.load_config", lambda _: disk.wait(60))

    async def interrupted():
        with pytest.raises(trio.ClosedResourceError):
            await train.reload()
        ended.set()

    async with overlay.open_node(fleet / "train-1.toml") as train:
        nursery.start_soon(interrupted)
        await trio.lowlevel.checkpoint()
    await ended.wait()
    disk.set()


async def test_a_configuration_made_in_code_has_nothing_to_reload(fleet):
    config = replace(overlay.load_config(fleet / "train-1.toml"), files=None)
    async with overlay.open_node(config) as train:
        with pytest.raises(overlay.ConfigError, match="made in code"):
            await train.reload()


def test_a_blocking_node_reloads_its_file_from_another_directory(fleet, monkeypatch):
    monkeypatch.chdir(fleet)
    with overlay.blocking.open_node("train-1.toml") as train:
        monkeypatch.chdir(fleet.parent)
        change(fleet / "train-1.toml", '"lte"', '"modem"')
        train.reload()
        assert [path.name for path in train.config.paths] == ["wifi", "modem"]
