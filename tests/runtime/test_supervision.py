import os
import signal
import socket
import sys
import tempfile
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from overlay import load_config
from overlay.runtime.supervision import supervise
from overlay_lab.support.measuring import free_ports

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd runs on Linux")

OVERLAY = ["-c", "from overlay.cli.main import main; main()"]


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(trains=2)


class Manager(socket.socket):
    def expect(self, wanted):
        while wanted not in (notice := self.recv(4096).decode()).split("\n"):
            pass
        return notice

    def waiting(self):
        self.setblocking(False)
        notices = []
        while True:
            try:
                notices.append(self.recv(4096).decode())
            except BlockingIOError:
                return notices


@pytest.fixture
def manager(request, monkeypatch):
    """Stands where systemd would."""
    before = signal.getsignal(signal.SIGHUP)
    with Manager(socket.AF_UNIX, socket.SOCK_DGRAM) as ours, tempfile.TemporaryDirectory() as home:
        address = getattr(request, "param", "") + f"{home}/notify"
        ours.bind(address.replace("@", "\0"))
        ours.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        monkeypatch.setenv("WATCHDOG_USEC", "4000000")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        yield ours
    signal.signal(signal.SIGHUP, before)


def supervise_for(seconds, meanwhile=lambda clock: None):
    clock = trio.testing.MockClock(autojump_threshold=0)

    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(supervise, SimpleNamespace(name="train-1"))
            await trio.sleep(seconds)
            meanwhile(clock)
            nursery.cancel_scope.cancel()

    trio.run(main, clock=clock)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ([*OVERLAY, "run"], "train-1"),
        (["-m", "server_app"], "wayside"),
        (["-m", "vobc_app"], "train-1"),
    ],
)
def test_each_program_reports_to_systemd_and_reloads(manager, fleet, start, command, name):
    file = fleet / f"{name}.toml"
    good = file.read_text()
    process = start(sys.executable, *command, file)
    manager.expect("READY=1")
    manager.expect("WATCHDOG=1")

    file.write_text(good + "\n[broken")
    process.send_signal(signal.SIGHUP)
    assert "MONOTONIC_USEC=" in manager.expect("RELOADING=1")
    assert f"STATUS=Running the old configuration: {file}" in manager.expect("READY=1")
    process.wait_for("reload_refused")

    file.write_text(good.rpartition("[[")[0])
    process.send_signal(signal.SIGHUP)
    assert manager.expect("READY=1") == "READY=1\nSTATUS=Running"
    process.wait_for("reloaded.*removed=lte")

    process.send_signal(signal.SIGTERM)
    manager.expect("STOPPING=1")
    process.send_signal(signal.SIGHUP)
    process.finish()


def test_a_node_that_cannot_start_is_never_ready(manager, fleet, start):
    assert start(sys.executable, "-m", "server_app", fleet / "train-1.toml").wait() == 2
    assert manager.waiting() == []


@pytest.mark.parametrize("manager", ["", "@"], indirect=True)
def test_the_watchdog_is_fed_four_times_in_its_limit(manager):
    supervise_for(3.5)
    assert manager.waiting().count("WATCHDOG=1") == 4


def test_a_hung_loop_starves_the_watchdog(manager, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "40000")

    def hang(clock):
        assert "WATCHDOG=1" in manager.waiting()
        manager.settimeout(0.2)
        with pytest.raises(TimeoutError):
            manager.recv(4096)

    supervise_for(0.015, hang)


@pytest.mark.parametrize(
    ("name", "value"),
    [("WATCHDOG_PID", str(os.getpid() + 1)), ("WATCHDOG_USEC", "0"), ("WATCHDOG_USEC", "soon")],
    ids=["another process", "off", "no number"],
)
def test_a_watchdog_that_is_not_ours_is_not_fed(manager, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    supervise_for(3.5)
    assert manager.waiting() == ["READY=1\nSTATUS=Running", "STOPPING=1"]


def test_a_manager_that_reads_nothing_costs_one_log_line(manager, caplog):
    supervise_for(2000)
    assert ["notify_failed" in line for line in caplog.messages] == [True]


@pytest.fixture
def control_server(fleet, start, system_tool):
    """The wayside's file, for a Redis of this test's own."""
    [port] = free_ports(1)
    redis = start(system_tool("redis-server"), "--bind", "127.0.0.1", "--port", str(port))
    redis.wait_for("Ready to accept")
    file = fleet / "wayside.toml"
    table = f'[redis]\naddress = "127.0.0.1:{port}"\n'
    file.write_text(file.read_text().partition("[[")[0] + table)
    return file


def wait_for_claim(file):
    (address,) = load_config(file).redis.addresses
    with socket.create_connection((address.host, address.port), timeout=60) as redis:
        redis.sendall(b"PSUBSCRIBE *claims*\r\n")
        with redis.makefile("rb") as lines:
            assert b"pmessage\r\n" in lines


@pytest.mark.parametrize(
    ("command", "working"),
    [([*OVERLAY, "run"], "event=started"), (["-m", "server_app"], "polling")],
)
def test_a_standby_is_ready_and_a_deposed_server_stands_by(
    manager, control_server, start, command, working
):
    first = start(sys.executable, *command, control_server)
    first.wait_for(working)
    manager.expect("READY=1")
    second = start(sys.executable, *command, control_server)
    manager.expect("READY=1")
    first.wait_for("standby_joined")
    wait_for_claim(control_server)  # only a standby that has heard the holder is sure to outrank it
    first.send_signal(signal.SIGSTOP)
    second.wait_for(working)
    first.send_signal(signal.SIGCONT)
    first.wait_for("lease_awaited")
    first.send_signal(signal.SIGHUP)
    first.wait_for("reload_refused.*standby")
    second.finish(signal.SIGTERM)
    first.wait_for(working)
    first.finish(signal.SIGTERM)


def test_a_standby_stops_when_it_is_told_to(manager, fleet, start):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        file = fleet / "wayside.toml"
        table = f'[redis]\naddress = "127.0.0.1:{silent.getsockname()[1]}"\n'
        file.write_text(file.read_text().partition("[[")[0] + table)
        standby = start(sys.executable, *OVERLAY, "run", file)
        manager.expect("READY=1")
        manager.expect("WATCHDOG=1")
        assert "event=stopped" in standby.finish(signal.SIGTERM)
