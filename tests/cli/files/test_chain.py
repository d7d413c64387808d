"""The commands that make and check the files of a trackside chain."""

import base64
import json
import shutil
import socket
import stat
import sys

import pytest
from click.testing import CliRunner

from overlay.cli.main import main
from overlay.config import load_config
from overlay.config.keyfiles import pem, read_pem
from tests.support.chain_line import make_chain
from tests.support.config_files import error_of

RADIOS = "--radios", "wlan0", "wlan1", "wlan2"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")


def overlay(*words, status=0):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture
def chain(tmp_path):
    overlay("init", tmp_path, "--chain", 3)
    return tmp_path


@linux_only
def test_check_accepts_each_file_beside_its_running_neighbours(tmp_path):
    port = make_chain(tmp_path, 3, trains=2, both_ends=True).port
    with socket.socket(type=socket.SOCK_DGRAM) as neighbour:
        neighbour.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        neighbour.bind(("127.255.255.255", port + 1))
        found = [json.loads(overlay("check", file, "--json")) for file in tmp_path.glob("*.toml")]
    assert sorted(each["role"] for each in found) == ["relay"] * 3 + ["train"] * 2 + ["wayside"]
    assert [(each["hop_key_epoch"], each["warnings"]) for each in found] == [(1, [])] * 6


@linux_only
def test_check_finds_a_taken_port_a_lone_radio_and_an_exposed_key(tmp_path):
    port, file = make_chain(tmp_path, 3).port, tmp_path / "train-1.toml"
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.255.255.255", port + 3))
        assert "already in use" in overlay("check", file, status=2)
    file.write_text(file.read_text().replace("127.255.255.255", "127.0.0.1"))
    (tmp_path / "fleet.hopkey").chmod(0o644)
    warnings = overlay("check", file)
    assert "Set both address and remote" in warnings
    assert "access to the hop key" in warnings


def test_on_real_hosts_all_relays_are_alike_and_more_nodes_can_be_added(tmp_path):
    overlay("init", tmp_path, "--chain", 2, *RADIOS)
    overlay("add-relay", tmp_path)
    overlay("add-train", tmp_path)
    assert len({load_config(tmp_path / f"relay-{n}.toml").listens for n in (1, 2, 3)}) == 1
    first, second = (load_config(tmp_path / f"train-{n}.toml").paths for n in (1, 2))
    assert first == second
    assert (first[0].interface, *first[0].other_interfaces) == RADIOS[1:]


def test_an_existing_fleet_gets_a_hop_key_and_relays(tmp_path):
    overlay("init", tmp_path)
    assert "overlay hop-key" in overlay("add-relay", tmp_path, *RADIOS, status=2)
    assert "overlay hop-key" in overlay("hop-key", tmp_path, "--rotate", status=2)
    assert "now at epoch 1" in overlay("hop-key", tmp_path)
    file = tmp_path / "fleet.hopkey"
    made = file.read_text()
    assert "is at epoch 1" in overlay("hop-key", tmp_path)
    assert file.read_text() == made
    assert "--radios" in overlay("add-relay", tmp_path, status=2)
    overlay("add-relay", tmp_path, "km-12.6", *RADIOS)
    before = load_config(tmp_path / "km-12.6.toml").hop_key
    overlay("hop-key", tmp_path, "--rotate")
    after = load_config(tmp_path / "km-12.6.toml").hop_key
    assert (after.epoch, after.previous, after.current) == (2, before.current, before.following)
    assert after.following not in before.by_epoch().values()
    assert sys.platform == "win32" or stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--both-ends"], "needs --chain"),
        (RADIOS, "needs --chain"),
        (["--chain", 3, "--host", "192.0.2.1"], "no effect with --chain"),
        (["--chain", 3, "--chain-port", 65532], "Use 1 to 65531"),
        (["--chain", 3, "--radios", "a", "a", "b"], "three interfaces"),
        (["--chain", 3, "--radios", "a", "b c", "d"], "three interfaces"),
        (["--chain", 3, "--both-ends", *RADIOS], "is for loopback"),
    ],
)
def test_init_refuses_what_cannot_work_and_writes_nothing(tmp_path, words, cause):
    assert cause in overlay("init", tmp_path, *words, status=2)
    assert list(tmp_path.iterdir()) == []


def test_a_bad_hop_key_is_explained_and_never_quoted_or_replaced(chain):
    file, config = chain / "fleet.hopkey", chain / "relay-1.toml"
    text, (body,) = file.read_text(), read_pem(file, "OVERLAY HOP KEY")
    overlay("init", chain / "other", "--chain", 1)
    for bad, cause in [
        (pem("OVERLAY HOP KEY", body[:50] + bytes([body[50] ^ 1]) + body[51:]), "damaged"),
        (pem("OVERLAY HOP KEY", b""), "damaged"),
        (pem("OVERLAY HOP KEY", b"\2" + body[1:]), "of version 2"),
        (text * 2, "Keep the newest"),
        ((chain / "other" / "fleet.hopkey").read_text(), "another fleet"),
    ]:
        file.write_text(bad)
        said = error_of(config) + overlay("hop-key", chain, "--rotate", status=2)
        assert said.count(cause) == 2
        assert base64.b64encode(body).decode()[20:40] not in said
        assert file.read_text() == bad
    file.write_text(text, encoding="utf-16", newline="\r\n")
    assert load_config(config).hop_key.epoch == 1
    assert "holds a key" in error_of(shutil.copy(file, chain / "mistaken.toml"))
