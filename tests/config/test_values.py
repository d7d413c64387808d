import dataclasses
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from ipaddress import ip_address
from pathlib import Path

import numpy as np
import pytest

from overlay import Use, config
from overlay.config import Address, ConfigError, PathConfig, load_config
from overlay.config.validate import to_settings
from overlay.config.values import _convert_fields

HERE, THERE = Address("127.0.0.1", 47001), Address("::1", 47002)
PATH = PathConfig("wifi", "wayside", "udp", HERE, Use.PRIMARY)
LISTEN = config.ListenConfig("air", "adhoc", HERE)
FORWARD = config.ForwardConfig("cbtc")
REDIS = config.RedisConfig((HERE,))


@pytest.mark.parametrize(
    ("table", "given", "kept"),
    [
        (PATH, {"remote": "[::1]:47002"}, {"remote": THERE}),
        (PATH, {"remote": [THERE, str(HERE)]}, {"remote": THERE, "other_remotes": (HERE,)}),
        (PATH, {"interface": ["a", "b"]}, {"interface": "a", "other_interfaces": ("b",)}),
        (PATH, {"use": "Join_On_Failure"}, {"use": Use.JOIN_ON_FAILURE}),
        (PATH, {"transport": "ad-hoc", "misses": 4.0}, {"transport": "adhoc", "misses": 4}),
        # Release 0.1.0 took each of these, as far as `in_order`.
        (PATH, {"misses": 2.5, "dscp": True}, {"misses": 3, "dscp": 1}),
        (PATH, {"budget_mb": True, "budget_hours": None}, {"budget_mb": 1, "budget_hours": 24}),
        (PATH, {"round_trip_ms_max": np.float32(80.5)}, {"round_trip_ms_max": 81}),
        (PATH, {"misses": np.int64(4), "dscp": np.array(8)}, {"misses": 4, "dscp": 8}),
        (PATH, {"heartbeat_ms": Fraction(1000, 3)}, {"heartbeat_ms": 334}),
        (PATH, {"loss_percent_max": Decimal("12.5")}, {"loss_percent_max": 12.5}),
        (PATH, {"source": ip_address("::1"), "address": ""}, {"source": "::1", "address": None}),
        (config.HandoffConfig(), {"paths": None, "table": ""}, {"paths": (), "table": None}),
        (LISTEN, {"remotes": None}, {"remotes": ()}),
        (LISTEN, {"relay_kbps": 1000 / 3}, {"relay_kbps": 334}),
        (config.SpoolConfig("a.spool"), {"size_mb": 1.5}, {"size_mb": 2}),
        (PATH, {"round_trip_ms_max": 80.5}, {"round_trip_ms_max": 81}),
        (PATH, {"remote": Address("::1", "47002")}, {"remote": THERE}),
        (config.OverlayConfig(), {"dscp": None}, {"dscp": 0}),
        *(
            (config.OverlayConfig(), {"in_order": given}, {"in_order": bool(given)})
            for given in (None, "", 0, 1, 2, np.True_, "yes", "True", "on", "1")
        ),
        (FORWARD, {"sources": {"train-1": str(HERE)}}, {"sources": (("train-1", HERE),)}),
        (REDIS, {"addresses": str(THERE)}, {"addresses": (THERE,)}),
        (REDIS, {"tls_key": Path("a.key")}, {"tls_key": "a.key"}),
        (config.HandoffConfig(), {"paths": ["a", "b"]}, {"paths": ("a", "b")}),
        (config.TunRule(), {"ports": [22, "80-90"]}, {"ports": (22, "80-90")}),
    ],
)
def test_values_are_taken_as_a_file_gives_them(table, given, kept):
    made = replace(table, **given)
    assert repr({name: getattr(made, name) for name in kept}) == repr(kept)
    assert replace(made) == made


@pytest.mark.parametrize(
    ("table", "name", "value", "fix"),
    [
        (PATH, "remote", "127.0.0.1", "it has no port. Write host:port"),
        (PATH, "remote", None, 'such as "192.0.2.1:47001"'),
        (PATH, "remote", ("127.0.0.1", 47001), "Write host:port"),
        (PATH, "remote", Address("127.0.0.1", "70000"), "a port up to 65535"),
        (PATH, "remote", [], "at least one"),
        (PATH, "use", "stanby", 'Did you mean "standby"'),
        (PATH, "misses", "3", "a whole number"),
        (PATH, "misses", float("inf"), "a whole number"),
        (PATH, "heartbeat_ms", float("nan"), "a whole number"),
        (PATH, "dscp", 46.5, "a whole number"),
        (PATH, "budget_mb", "250", "a number"),
        (config.ServiceConfig("cctv"), "resend", None, "True or False"),
        (PATH, "name", 7, "a string"),
        (FORWARD, "sources", ["127.0.0.1:1"], "names with addresses"),
        (REDIS, "tls", "false", "True or False"),
        (REDIS, "password", b"secret", "is wrong, but must be a string"),
        (config.HandoffConfig(), "table", "missing.json", "cannot be used: missing.json"),
        (config.TunConfig(), "rules", [{"deny": True}], "of the type TunRule"),
    ],
)
def test_a_wrong_value_is_refused_with_its_field_and_the_fix(table, name, value, fix):
    with pytest.raises(ConfigError, match=f"^{name} in {type(table).__name__} .*{fix}"):
        replace(table, **{name: value})


def test_every_public_table_converts_its_fields():
    kinds = [getattr(config, name) for name in config.__all__ if name != "Address"]
    for kind in filter(dataclasses.is_dataclass, kinds):
        assert getattr(kind, "__post_init__", None) is _convert_fields, f"give {kind} @table()"


def test_a_path_to_a_new_peer_needs_only_public_names(fleet):
    train = load_config(fleet / "train-1.toml")
    path = PathConfig("direct", "train-2", "adhoc", "127.0.0.1:47009", "primary")
    longer = replace(train, paths=[*train.paths, path])
    with pytest.raises(ConfigError, match="with_peer"):
        to_settings(longer)
    known = longer.with_peer(fleet / "train-2.crt").with_peer(fleet / "wayside.crt")
    assert to_settings(known).paths[-1].peer == "train-2"
    assert [peer.name for peer in known.identity.peers] == ["train-2", "wayside"]
    assert [file.stem for file in known.files.peers] == ["train-2", "wayside"]
    with pytest.raises(ConfigError, match=r"with_peer: .*train-2\.key"):
        train.with_peer(fleet / "train-2.key")


@pytest.mark.parametrize("host", ["[::1]", "wayside\0", "192.0.2.1 "])
def test_an_address_whose_host_can_never_resolve_is_refused(host):
    with pytest.raises(ConfigError, match="neither a bare IP address"):
        replace(PATH, remote=Address(host, 47001))
