"""The take-over as a program sees it. Each blocking node has a thread, as if it were a process."""

import os
import socket
import sys
from contextlib import ExitStack

import pytest

import overlay
from overlay import blocking
from overlay.core.engine import Engine, SnapshotError
from overlay.runtime.takeover import channel, successor
from overlay_lab.support.measuring import free_ports
from tests.support.chain_line import make_chain, relays
from tests.support.processes import udp_sockets

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a take-over needs Linux")


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    monkeypatch.setattr(successor, "PAUSE_S_MAX", 30)


def take_over(old, file):
    new = blocking.open_node(file, take_over=True)
    with pytest.raises(blocking.ClosedResourceError):
        old.receive(timeout=30)
    with pytest.raises(overlay.TakenOver):
        old.close()
    return new


def test_state_and_any_number_of_any_descriptors_travel(line):
    with ExitStack() as stack:
        old = stack.enter_context(blocking.open_node(line.wayside))
        reader, writer = (
            stack.enter_context(open(fd, m, 0))
            for fd, m in zip(os.pipe(), ("rb", "wb"), strict=True)
        )
        udp = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        udp.bind(("127.0.0.1", 0))
        udp.setblocking(False)
        files = {"pipe": writer} | {f"udp {number}": udp for number in range(600)}
        old.on_take_over("mine", lambda: overlay.Handover(b"x" * 3_000_000, files))
        with take_over(old, line.wayside) as new:
            got = new.inherited("mine")
            for each in got.sockets.values():
                stack.enter_context(each)
            assert (got.state, list(got.sockets)) == (b"x" * 3_000_000, list(files))
            assert new.inherited("mine") is None
            last = got.sockets["udp 599"]
            assert (last.getsockname(), last.getblocking()) == (udp.getsockname(), False)
            assert not last.get_inheritable()
            got.sockets["pipe"].write(b"!")
            assert reader.read(1) == b"!"
            with pytest.raises(ValueError, match="reserved"):
                new.inherited("/engine")


def test_a_spooled_message_is_neither_lost_nor_read_again(line):
    for file in line.wayside, line.train:
        line.add(file, f'[spool]\nfile = "{file.stem}.spool"')
    with blocking.open_node(line.train) as train, blocking.open_node(line.wayside) as old:
        train.wait_for_peer("wayside", timeout=60)
        for payload in b"read", b"unread":
            train.send("wayside", payload, lifetime_ms=3_600_000)
        assert old.receive(timeout=60).payload == b"read"
        with blocking.open_node(line.wayside, take_over=True) as new:
            train.send("wayside", b"later", lifetime_ms=3_600_000)
            assert {new.receive(timeout=60).payload for _ in range(2)} == {b"unread", b"later"}
            with pytest.raises(TimeoutError):
                new.receive(timeout=0.3)
        with pytest.raises(overlay.TakenOver):
            old.close()


def test_ad_hoc_sockets_move(line):
    [port] = free_ports(1)
    line.add(
        line.train, f'[[listen]]\nname = "near"\ntransport = "adhoc"\naddress = "127.0.0.1:{port}"'
    )
    line.add(
        line.train,
        f'[[path]]\nname = "mesh"\npeer = "wayside"\ntransport = "adhoc"\n'
        f'remote = "127.0.0.1:{port}"\nuse = "join-on-failure"',
    )
    with blocking.open_node(line.train) as old, take_over(old, line.train) as new:
        assert not new.statistics().counters.get("socket_errors")


def test_each_node_of_a_chain_is_taken_over_and_keeps_its_sockets(tmp_path):
    make_chain(tmp_path, 2)
    with ExitStack() as stack:
        files = {
            name: tmp_path / f"{name}.toml" for name in ("wayside", *relays((1, 2)), "train-1")
        }
        nodes = {
            name: stack.enter_context(blocking.open_node(file)) for name, file in files.items()
        }
        nodes["train-1"].wait_for_peer("wayside", timeout=60)
        sockets = udp_sockets(os.getpid())
        for name, file in files.items():
            nodes[name] = stack.enter_context(take_over(nodes[name], file))
            nodes["train-1"].send("wayside", name.encode())
            assert nodes["wayside"].receive(timeout=60).payload == name.encode()
        assert udp_sockets(os.getpid()) == sockets


def fail(*_):
    raise SnapshotError("the snapshot has version 9")


@pytest.mark.parametrize(
    ("fault", "why"),
    [
        ("save", "refused: saving failed: ZeroDivisionError"),
        ("snapshot", "snapshot has version 9. Nothing was taken over"),
        ("owner", "runs as user 4242, and only that user"),
        ("stranger", "refused: only user"),
    ],
)
def test_a_take_over_that_cannot_be_says_why_and_can_be_tried_again(line, fault, why):
    real, calls = channel.credentials, []

    def credentials(connection):  # the new process asks first
        calls.append(connection)
        pid, uid = real(connection)
        return pid, 4242 if len(calls) == {"owner": 1, "stranger": 2}.get(fault) else uid

    with blocking.open_node(line.wayside) as old:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(channel, "credentials", credentials)
            if fault == "snapshot":
                patch.setattr(Engine, "restore", fail)
            if fault == "save":
                old.on_take_over("mine", lambda: 1 / 0)
            with pytest.raises(overlay.ConfigError, match=why):
                blocking.open_node(line.wayside, take_over=True)
        old.on_take_over("mine", overlay.Handover)
        take_over(old, line.wayside).close()
