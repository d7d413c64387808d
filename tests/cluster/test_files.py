import json
import shutil
from collections import Counter
from pathlib import Path

import pytest
from click.testing import CliRunner

from overlay import ConfigError, load_config
from overlay.cli.main import main
from overlay.config.gateway import load_gateway
from overlay_lab.bench.gateways.site import Site

EXAMPLES = Path(__file__).parents[2] / "configs" / "gateways"


def overlay(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


@pytest.fixture
def fleet(tmp_path):
    Site(tmp_path).make_fleet(trains=1)
    return tmp_path


def test_init_spreads_the_trains_and_ends_each_backup_at_another_gateway(tmp_path):
    hosts = "192.0.2.1,192.0.2.2,192.0.2.3"
    made = overlay("init", tmp_path, "--trains", 6, "--gateways", hosts, "--redis", "r1:1,r2:2")
    assert made.exit_code == 0, made.output
    trains = [load_config(tmp_path / f"train-{number}.toml") for number in range(1, 7)]
    ways = Counter(tuple(path.remote.host for path in train.paths) for train in trains)
    assert len(ways) == 6 and all(wifi != lte for wifi, lte in ways)
    gateway = load_gateway(tmp_path / "gateway-3.toml")
    assert (
        gateway.redis.addresses == (redis := load_config(tmp_path / "wayside.toml").redis).addresses
    )
    assert redis.lease_ms == 400
    assert str(gateway.listens[1].address) == "192.0.2.3:47002"
    assert "Use three" in overlay("check", tmp_path / "wayside.toml").output
    assert overlay("add-train", tmp_path).exit_code == 0


@pytest.mark.parametrize(
    "options",
    [
        ("--gateways", 0),
        ("--gateways", 999),
        ("--gateways", "a,,b"),
        ("--gateways", 2, "--ports", 65534, 65535),
        ("--gateways", 2, "--redis", "nowhere"),
        ("--gateways", 2, "--redis", "0.0.0.0:6379"),
        ("--gateways", 2, "--chain", 3),
        ("--redis", "127.0.0.1:6379"),
    ],
)
def test_init_refuses_and_writes_nothing(tmp_path, options):
    assert overlay("init", tmp_path / "fleet", *options).exit_code == 2
    assert not (tmp_path / "fleet").exists()


def test_a_gateway_needs_no_private_key_and_each_file_names_its_command(fleet):
    assert "overlay run" in overlay("gateway", fleet / "wayside.toml").output
    for name in ("authority", "wayside", "train-1"):
        (fleet / f"{name}.key").unlink()
    checked = overlay("check", fleet / "gateway-1.toml", "--json")
    assert json.loads(checked.stdout)["role"] == "gateway"
    with pytest.raises(ConfigError, match="overlay gateway"):
        load_config(fleet / "gateway-1.toml")


PASSWORD = 'password_file = "redis.key"'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (PASSWORD, "password = hunter2", "not valid TOML"),
        (PASSWORD, 'password = ["hunter2"]', "text in quotes"),
        (PASSWORD, f'{PASSWORD}\npassword = "hunter2"', "both set"),
        (PASSWORD, 'password_file = "absent"', "no such file"),
        (PASSWORD, 'password_file = "wayside.crt"', "one line"),
        ('[redis]\naddress = "', '[redis]\naddress = "redis://:hunter2@', "no URL"),
        ("# tls = true", 'tls_authority = "authority.crt"', "without tls = true"),
        ("# tls = true", 'tls = true\ntls_authority = "absent"', "tls_authority"),
        ("# tls = true", 'tls = true\ntls_certificate = "wayside.crt"', "tls_key"),
        ("# tls = true", "lease_ms = 10", "300 to 60000"),
        ('"wayside.crt"', '"train-1.crt"', "certificate of a train"),
        ('"udp"', '"adhoc"', '"udp" or "quic"'),
        ("[gateway]", "[overlay]\n[gateway]", "no place"),
    ],
)
def test_a_mistake_is_explained_and_no_password_is_shown(fleet, old, new, words):
    file = fleet / "gateway-1.toml"
    file.write_text(file.read_text().replace(old, new))
    refused = overlay("check", file)
    assert refused.exit_code == 2
    assert words in refused.output and "hunter2" not in refused.output


def test_a_password_file_reads_as_an_editor_saved_it(fleet):
    (fleet / "redis.key").write_text("hunter2\r\n", encoding="utf-16", newline="")
    assert load_config(fleet / "wayside.toml").redis.password == "hunter2"


def test_only_a_wayside_with_no_listener_may_have_redis(fleet):
    for name, more, words in (
        ("train-1", '[redis]\naddress = "127.0.0.1:1"', "is for a wayside"),
        ("wayside", '[[listen]]\nname = "a"\naddress = "127.0.0.1:1"', "Move each"),
    ):
        file = fleet / f"{name}.toml"
        file.write_text(f"{file.read_text()}\n{more}\n")
        with pytest.raises(ConfigError, match=words):
            load_config(file)


def test_the_examples_load(fleet):
    shutil.copytree(EXAMPLES, fleet, dirs_exist_ok=True)
    (fleet / "redis.password").write_text("hunter2")
    shutil.copy(fleet / "authority.crt", fleet / "redis-authority.crt")
    assert load_gateway(fleet / "gateway-1.toml").redis == load_config(fleet / "wayside.toml").redis
