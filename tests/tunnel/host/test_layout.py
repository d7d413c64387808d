from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from overlay import ConfigError, Prefixes, load_config
from overlay.config import Address, RedisConfig, TunConfig
from overlay.tunnel.host import needs
from overlay.tunnel.host.layout import TCP, UDP, Bypass, PeerNetworks, lay_out
from tests.support.config_files import fleet

__all__ = ["fleet"]


def networks(*texts):
    return tuple(map(ip_network, texts))


FLEET = networks("10.78.0.0/16")
OWN = Prefixes(networks("10.78.1.0/24"), fleet=FLEET)
ZONE = Prefixes(networks("172.16.0.0/24"), networks("10.1.0.0/16"), FLEET)


def bypasses(config):
    rules = lay_out(config, TunConfig(), OWN, ()).rules
    return {rule for rule in rules if isinstance(rule, Bypass)}


@pytest.mark.parametrize(("name", "behind"), [("train-1", ZONE.networks), ("wayside", ())])
def test_only_a_train_routes_the_networks_behind_a_wayside(fleet, name, behind):
    config, peers = load_config(fleet / f"{name}.toml"), PeerNetworks({})
    assert peers.learn(config, ["zone-2"], lambda _: ZONE)
    assert peers.networks() == {*FLEET, *ZONE.own, *behind}


def test_a_peers_networks_outlast_its_session_and_a_take_over_but_not_a_renewal(fleet):
    config, old = load_config(fleet / "train-1.toml"), PeerNetworks({})
    old.learn(config, ["zone-2"], lambda _: ZONE)
    new = PeerNetworks(old.save())
    assert not new.learn(config, ["zone-2"], lambda _: None)
    assert new.networks() == old.networks()
    assert new.learn(config, ["zone-2"], lambda _: replace(ZONE, networks=()))
    assert old.networks() - new.networks() == {*ZONE.networks}


def test_a_name_is_passed_by_at_any_address_and_so_is_its_lookup(fleet):
    config = load_config(fleet / "train-1.toml")
    assert {rule.port for rule in bypasses(config)} == {47001, 47002}
    path = replace(config.paths[0], remote=Address("wayside.example", 47001))
    assert bypasses(replace(config, paths=(path,))) == {
        Bypass(4, UDP, 47001),
        Bypass(4, UDP, 53),
        Bypass(4, TCP, 53),
    }


def test_a_control_server_reaches_redis_outside_the_tunnel(fleet):
    redis = RedisConfig((Address("10.78.9.9", 6379),))
    config = replace(load_config(fleet / "wayside.toml"), listens=(), redis=redis)
    assert bypasses(config) == {Bypass(4, TCP, 6379, ip_address("10.78.9.9"))}


@pytest.mark.parametrize(
    ("platform", "said"),
    [("darwin", "needs Linux, and this system is darwin"), ("linux", "train-1 has no prefix")],
)
def test_what_no_host_can_mend_is_refused_by_name(fleet, monkeypatch, platform, said):
    config = load_config(fleet / "train-1.toml")
    monkeypatch.setattr("sys.platform", platform)
    with pytest.raises(ConfigError, match=said):
        needs.refuse_unfit(config)


def test_a_missing_clone_device_is_named(fleet, monkeypatch):
    monkeypatch.setattr(needs, "CLONE_PATH", str(fleet / "tun"))
    config = load_config(fleet / "train-1.toml")
    missing = needs.what_is_missing(config, TunConfig())
    assert "No such file or directory. Run `modprobe tun`." in missing
    for is_allowed in True, False:
        monkeypatch.setattr(needs, "may_administer", lambda is_allowed=is_allowed: is_allowed)
        assert ("CAP_NET_ADMIN" in needs.what_is_missing(config, TunConfig())) != is_allowed
