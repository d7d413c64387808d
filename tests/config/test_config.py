import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from overlay.config import ConfigError, load_config
from overlay.config.document import KEYS
from overlay.config.validate import to_settings
from overlay.core.settings import PathSettings, Settings, Use
from overlay.fleet.create import init_fleet
from overlay.util.address import Address
from tests.support.config_files import error_of

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/reference/configuration.md").read_text(encoding="utf-8")

TRAIN = """
[overlay]
heartbeat_ms = 100
misses = 3
lifetime_ms = 1000
failback_ms = 1000

[[path]]
name = "wifi"
peer = "wayside"
transport = "udp"
remote = "127.0.0.1:47001"
use = "primary"

[[path]]
name = "lte"
peer = "wayside"
transport = "udp"
remote = "127.0.0.1:47002"
use = "join-on-failure"
"""
WAYSIDE = """
[[listen]]
name = "wifi"
transport = "udp"
address = "127.0.0.1:47001"

[[listen]]
name = "lte"
transport = "udp"
address = "127.0.0.1:47002"
"""


def test_a_new_train_has_wifi_and_a_cold_backup(fleet):
    config = load_config(fleet / "train-2.toml")
    assert config.identity.member.name == "train-2"
    assert [peer.name for peer in config.identity.peers] == ["wayside"]
    assert not config.identity.trust_clock
    assert to_settings(config) == Settings(
        (
            PathSettings("wifi", "wayside", Use.PRIMARY, 100, 3),
            PathSettings("lte", "wayside", Use.JOIN_ON_FAILURE, 100, 3),
        ),
        lifetime_ms=1000,
        failback_ms=1000,
    )


@pytest.mark.parametrize(("name", "text"), [("train-1.toml", TRAIN), ("wayside.toml", WAYSIDE)])
def test_identity_settings_may_be_left_out(fleet, name, text):
    generated = load_config(fleet / name)
    (fleet / name).write_text(text)
    assert load_config(fleet / name) == generated


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_load_like_clean_ones(fleet, encoding):
    clean = load_config(fleet / "train-1.toml")
    for path in fleet.glob("*.*"):
        path.write_text("# Zürich\n" + path.read_text(), encoding=encoding, newline="\r\n")
    assert load_config(fleet / "train-1.toml") == clean


@pytest.mark.parametrize("use", ["Join-On-Failure", "join_on_failure", " JOIN ON FAILURE "])
def test_a_use_may_be_spelt_in_any_style(edit, use):
    assert load_config(edit("join-on-failure", use)).paths[1].use is Use.JOIN_ON_FAILURE


def test_file_names_are_relative_to_the_file_with_either_slash(fleet, edit, monkeypatch):
    (fleet / "the keys").mkdir()
    (fleet / "train-1.key").rename(fleet / "the keys/train-1.key")
    edit('"train-1.key"', r"'the keys\train-1.key'")
    monkeypatch.chdir(fleet.parent)
    assert load_config("my fleet/train-1.toml").identity.member.name == "train-1"


def test_a_path_follows_the_overlay_unless_it_has_its_own_timing(edit):
    config = load_config(edit('use = "primary"', 'use = "primary"\nheartbeat_ms = 20'))
    config = replace(config, overlay=replace(config.overlay, heartbeat_ms=50, misses=4))
    assert [(p.heartbeat_ms, p.misses) for p in to_settings(config).paths] == [(20, 4), (50, 4)]


def test_values_changed_in_code_are_checked_too(fleet):
    config = load_config(fleet / "train-1.toml")
    with pytest.raises(ConfigError, match="misses in"):
        to_settings(replace(config, overlay=replace(config.overlay, misses=1)))


MISTAKES = [
    ("heartbeat_ms =", "hearbeat_ms =", '"hearbeat_ms" in [overlay]. Did you mean "heartbeat_ms"?'),
    ("lifetime_ms =", "Lifetime =", 'Did you mean "lifetime_ms"?'),
    ("remote =", "remot =", '"remot" in [[path]] "wifi". Did you mean "remote"?'),
    ("[[path]]", "[[paths]]", 'Did you mean "path"?'),
    ("certificate =", "cert =", 'Did you mean "certificate"?'),
    ("remote =", "address =", "belongs in [[listen]], or beside remote"),
    ("[overlay]", "", '"heartbeat_ms" in [identity]. It belongs in [overlay]'),
    ("[overlay]", "[[overlay]]", "Start it with the line [overlay]"),
    ("[[path]]", "[path]", "double brackets"),
    ("misses = 3", "misses = 3\nmisses = 4", "Set each key once"),
    ("misses = 3", "misses = 1", "misses in [overlay] is 1, but the ordinary wait"),
    ("misses = 3", "misses = true", "is true, but must be a whole number"),
    ("misses = 3", 'misses = "3"', "with no quotes"),
    ("misses = 3", "misses =\u00a03", "non-breaking"),
    ("misses = 3", "misses = " + "9" * 5000, "too long"),
    ("misses = 3", "misses = 0x" + "f" * 5000, "over the limit"),
    ("misses = 3", "misses = " + "[" * 5000, "not valid TOML"),
    ("heartbeat_ms = 100", "heartbeat_ms = 0", "Use 5 to 10000."),
    ("heartbeat_ms = 100", "heartbeat_ms = 100ms", "The line is `heartbeat_ms = 100ms`"),
    ("lifetime_ms = 1000", "lifetime_ms = 0", "would expire before it left"),
    ("failback_ms = 1000", "failback_ms = -1", "cannot be negative"),
    ('"primary"', '"primary"\nmisses = 0', 'misses in [[path]] "wifi" is 0'),
    ('"primary"', '"primery"', 'Did you mean "primary"?'),
    ('"primary"', "\u201cprimary\u201d", "straight quotes"),
    ('use = "primary"', "", 'use in [[path]] "wifi" is missing. Choose from "primary"'),
    ('"udp"', '"tcp"', 'Choose from "udp"'),
    ('"lte"', '"wifi"', "is used twice"),
    ('"lte"', '"\\u001b[2J\\u009b"', "is not allowed"),
    ('peer = "wayside"', 'peer = "waysid"', 'Did you mean "wayside"?'),
    ('peer = "wayside"', 'peer = "train-1"', "which is this node"),
    (":47001", "", 'remote in [[path]] "wifi" is "127.0.0.1", but it has no port'),
    (":47001", ":0", "nothing can be sent to"),
    ("127.0.0.1", "0.0.0.0", "nothing can be sent to"),
    ("version = 1", "version = 2\nnovelty = 1", "this release reads version 1"),
    ('"train-1.key"', '"gone.key"', "gone.key: no such file"),
    ('"train-1.key"', '"train-2.key"', "train-2.key does not match the certificate"),
    ('"train-1.key"', '"authority.key"', "not the key of a node"),
    ('"train-1.key"', '"train-1.crt"', "no whole private key"),
    ('"train-1.key"', '"C:\\keys"', "Write file names with /"),
    ('"train-1.crt"', '"authority.crt"', "not the certificate of a node"),
    ('"authority.crt"', '"wayside.crt"', "not the certificate of a fleet's authority"),
    ('["wayside.crt"]', '"wayside.crt"', "must be a list"),
]


@pytest.mark.parametrize(("old", "new", "cause"), MISTAKES, ids=lambda text: text[:20])
def test_a_mistake_gets_its_place_and_its_cause(edit, old, new, cause):
    assert cause in error_of(edit(old, new))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("train-1.toml", "", "no [[path]]"),
        ("train-1.toml", WAYSIDE, "train-1 is a train, which has no [[listen]]"),
        ("train-1.toml", "#" * 300_000, "larger than the limit"),
        ("wayside.toml", WAYSIDE.replace("47002", "47001"), 'in use by [[listen]] "wifi"'),
        ("wayside.toml", '[listen]\nname = "a"', "Start each with the line [[listen]]"),
    ],
    ids=lambda text: text[:20],
)
def test_a_file_of_the_wrong_shape_is_explained(fleet, name, text, cause):
    (fleet / name).write_text(text)
    assert cause in error_of(fleet / name)


def test_the_number_of_paths_to_a_peer_is_bounded(fleet):
    config = load_config(fleet / "train-1.toml")
    paths = tuple(replace(config.paths[0], name=f"radio-{n}") for n in range(17))
    assert len(to_settings(replace(config, paths=paths[:16])).paths) == 16
    with pytest.raises(ConfigError, match="at most 16"):
        to_settings(replace(config, paths=paths))


@pytest.mark.parametrize("name", ["train-1.crt", "wayside.crt"])
def test_a_certificate_of_another_fleet_is_refused(fleet, tmp_path, name):
    init_fleet(tmp_path / "other", trains=1)
    shutil.copy(tmp_path / "other" / name, fleet)
    assert f"{name}: it was not signed by the authority" in error_of(fleet / "train-1.toml")


def test_no_error_quotes_a_private_key(fleet, edit):
    secret = (fleet / "train-1.key").read_text().splitlines()[1]
    messages = error_of(fleet / "train-1.key")
    edit(secret, secret[:-8], "train-1.key")
    messages += error_of(fleet / "train-1.toml")
    assert "Name the node's .toml file" in messages
    assert "the private key is damaged" in messages
    assert secret[20:40] not in messages


def test_the_examples_load_and_show_every_use(fleet):
    configs = [load_config(shutil.copy(path, fleet)) for path in ROOT.glob("configs/*.toml")]
    paths = [path for config in configs for path in config.paths]
    listens = [listen for config in configs for listen in config.listens]
    assert {path.use for path in paths} == set(Use)
    assert {path.remote for path in paths} == {listen.address for listen in listens}


def test_the_manuals_example_loads(fleet):
    (fleet / "train-1.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert load_config(fleet / "train-1.toml").paths[1].remote == Address("2001:db8::10", 47002)


@pytest.mark.parametrize("kind", [kind for kind in KEYS if kind])
def test_the_manual_describes_every_key_under_its_table(kind):
    table = kind.partition(".")[0]
    section = re.split(rf"### `\[+{table}\]+`\n", MANUAL)[1].split("\n### ")[0]
    assert [key for key in KEYS[kind] if f"`{key}`" not in section] == []
