"""Fleets in a temporary folder, on free ports of loopback."""

import socket

import pytest

from overlay.fleet.create import init_fleet
from overlay_lab.support import measuring


def free_ports(host):
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as s:
        s.bind((host, 0))  # raises where this machine has no such address
    return tuple(measuring.free_ports(2))


@pytest.fixture
def make_fleet(tmp_path):
    """Its timings are so long that a loaded machine causes no switchover and no expiry."""

    def make(host="127.0.0.1", trains=1):
        folder = tmp_path / "fleet"
        try:
            ports = free_ports(host)
        except OSError:
            pytest.skip(f"this machine has no {host}")
        init_fleet(folder, trains=trains, host=host, ports=ports)
        for file in folder.glob("*.toml"):
            text = file.read_text()
            assert "lifetime_ms = 1000" in text
            text = text.replace("lifetime_ms = 1000", "lifetime_ms = 60000")
            file.write_text(text.replace("misses = 3", "misses = 100"))
        return folder

    return make


@pytest.fixture
def free_port():
    return lambda: measuring.free_ports(1)[0]


@pytest.fixture
def quick_looks(monkeypatch):
    monkeypatch.setattr("overlay.runtime.key_watch.LOOK_INTERVAL_S", 0.02)
