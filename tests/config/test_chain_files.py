"""What the configurations of a chain must satisfy."""

from dataclasses import replace

import pytest

from overlay.config import ConfigError, load_config
from overlay.config.validate import to_settings
from tests.cli.files.commands import run
from tests.support.config_files import error_of


@pytest.fixture
def chain(tmp_path):
    assert run("init", tmp_path, "--chain", 3).exit_code == 0
    return tmp_path


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("relay-1", '"left"', '"lfet"', 'Did you mean "left"?'),
        ("relay-1", '"chain"', '"udp"', 'needs transport = "chain"'),
        ("relay-1", '"top"', '"top"\nremote = "127.0.0.1:9"', "top only receives"),
        ("relay-1", "127.255.255.255", "0.0.0.0", "nothing can be sent to"),
        ("relay-1", "127.255.255.255", "255.255.255.255", "Add an interface"),
        ("relay-1", "127.255.255.255", "localhost", "Use an IP address"),
        ("relay-1", ":47100", ":0", "Give a port"),
        ("relay-1", ":47100", ":47101", "already in use"),
        ("relay-1", '"left"', '"left"\nremote = "[::1]:9"', "both IPv4 and IPv6"),
        ("relay-1", "[identity]", '[identity]\nhop_key = "gone"', "gone: no such file"),
        ("relay-1", "[identity]", '[identity]\nhop_key = "relay-1.key"', "no whole overlay hop"),
        ("wayside", '"chain"', '"udp"\nremote = "127.0.0.1:9"', 'only for transport = "chain"'),
        ("train-1", "misses = 3", "frame_bytes = 1147", "at most 1146"),
        ("train-1", '"primary"', '"primary"\nsource = "127.0.0.1"', "Use interface"),
        ("train-1", '"primary"', '"primary"\ninterface = []', "is empty"),
        ("train-1", '"primary"', '"primary"\ninterface = ["a", "b c"]', "cannot name one"),
        ("train-1", 'port = "chain"', 'port = "udp"\ninterface = ["a", "b"]', "is a list"),
        ("train-1", 'port = "chain"', 'port = "udp"\naddress = "127.0.0.1:9"', "only for"),
    ],
)
def test_a_mistake_gets_its_cause(chain, name, old, new, cause):
    file = chain / f"{name}.toml"
    file.write_text(file.read_text().replace(old, new, 1))
    assert cause in error_of(file)


def test_a_relay_needs_both_sides_but_no_top(chain):
    config = load_config(chain / "relay-1.toml")
    left, right, top = config.listens
    to_settings(replace(config, listens=(left, right)))
    with pytest.raises(ConfigError, match='named "right"'):
        to_settings(replace(config, listens=(left, top)))
