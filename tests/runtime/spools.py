"""A fleet whose nodes have spools on disk."""

import pytest

from overlay import blocking
from overlay.fleet.create import init_fleet
from tests.support.fleets import free_ports

HOUR_MS = 3_600_000


@pytest.fixture
def fleet(tmp_path):
    folder = tmp_path / "fleet"
    init_fleet(folder, trains=2, ports=free_ports("127.0.0.1"))
    for file in folder.glob("*.toml"):
        text = file.read_text().replace("misses = 3", "misses = 100")
        file.write_text(f'{text}\n[spool]\nfile = "{file.stem}.spool"\n')
    return folder


def fill(fleet):
    with blocking.open_node(fleet / "train-1.toml") as node:
        for payload in (b"first message", b"second message"):
            node.send("wayside", payload, lifetime_ms=HOUR_MS)
    return fleet / "train-1.spool"
