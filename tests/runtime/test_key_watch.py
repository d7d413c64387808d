"""Changes to a node's files while it runs, on real sockets."""

import logging
import os
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
import trio

import overlay
from overlay.config import keyfiles
from overlay.runtime import key_watch
from tests.support.inside import peer_of
from tests.support.security import identity, railway, run
from tests.support.waiting import PATIENCE_S, until

pytestmark = pytest.mark.usefixtures("quick_looks")


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(trains=2)


def lines(caplog, text):
    return [line for line in caplog.messages if text in line]


def known_as(node, peer):
    return peer_of(node, peer).member


async def test_a_revoked_trains_session_ends_and_another_keeps_its_polls(fleet, caplog):
    async with railway(fleet) as (wayside, _), overlay.open_node(fleet / "train-2.toml") as train:
        await until(lambda: "train-2" in wayside.peers())
        run("revoke", fleet, "train-2")
        await until(lambda: wayside.statistics().counters["handshakes_revoked"])
        assert wayside.peers() == ["train-1"] and train.peers() == []
        assert lines(caplog, "peer_left node=wayside peer=train-2 reason=revoked")

        run("renew", fleet, "train-2", "--new-key")
        await until(lambda: "train-2" in wayside.peers())


async def test_a_revocation_outlasts_a_restart_and_the_loss_of_the_list(fleet, caplog):
    run("revoke", fleet, "train-2")
    async with railway(fleet) as (wayside, _):
        (fleet / "revoked.crl").unlink()
        await until(lambda: lines(caplog, "revocations_missing node=wayside"))
        async with overlay.open_node(fleet / "train-2.toml"):
            await until(lambda: wayside.statistics().counters["handshakes_revoked"])
            assert wayside.peers() == ["train-1"]


@pytest.mark.parametrize("options", [[], ["--new-key"]])
async def test_a_train_is_renewed_under_traffic_with_no_loss(fleet, caplog, options):
    caplog.set_level(logging.INFO)
    async with railway(fleet) as (wayside, _):
        run("renew", fleet, "train-1", *options)
        renewed = identity(fleet, "train-1").member
        await until(lambda: known_as(wayside, "train-1") == renewed)
        run("revoke", fleet, "train-1", "--superseded")
        await until(lambda: lines(caplog, "revocations_loaded node=wayside"))


@pytest.mark.parametrize("options", [[], ["--new-key"]])
async def test_the_wayside_is_renewed_under_traffic_with_no_loss(fleet, caplog, options):
    caplog.set_level(logging.INFO)
    stale = replace(overlay.load_config(fleet / "train-2.toml"), files=None)
    async with railway(fleet):
        run("renew", fleet, "wayside", *options)
        await until(lambda: lines(caplog, "certificate_loaded node=wayside"))
        async with overlay.open_node(stale) as train:
            await until(train.peers)
            assert known_as(train, "wayside") == identity(fleet, "wayside").member


@pytest.mark.parametrize("name", ["wayside.key", "train-1.crt", "revoked.crl"])
@pytest.mark.parametrize("damage", ["cut", "another's", "pipe"])
async def test_a_broken_file_leaves_the_old_identity_with_one_warning(fleet, caplog, name, damage):
    other = (fleet / f"train-2.{'key' if name.endswith('key') else 'crt'}").read_text()
    async with railway(fleet) as (_, polls):
        if damage == "pipe":
            os.mkfifo(fleet / "draft")
        else:
            (fleet / "draft").write_text(other[:70] if damage == "cut" else other)
        (fleet / "draft").replace(fleet / name)
        warning = f"identity_file_ignored node={'train-1' if 'train' in name else 'wayside'}"
        await until(lambda: lines(caplog, warning))
        await polls.go_on(40)
    (line,) = lines(caplog, warning)
    assert name in line


async def test_a_broken_key_holds_up_no_revocation_and_can_be_mended(fleet, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.chdir(fleet.parent)
    async with railway(fleet.relative_to(fleet.parent)):
        monkeypatch.chdir(fleet)
        (fleet / "wayside.key").write_text("")
        await until(lambda: lines(caplog, "identity_file_ignored node=wayside"))
        run("revoke", "train-2")
        await until(lambda: lines(caplog, "revocations_loaded node=wayside"))
        run("renew", "wayside", "--new-key")
        await until(lambda: lines(caplog, "certificate_loaded node=wayside"))


async def test_a_disk_that_hangs_stops_neither_polls_nor_closing(fleet, monkeypatch):
    hanging, released, gave_up = threading.Event(), threading.Event(), threading.Event()

    def hang(*_, **__):
        hanging.set()
        if not released.wait(PATIENCE_S):
            gave_up.set()
        return ""

    try:
        async with railway(fleet):
            monkeypatch.setattr(keyfiles, "read_text", hang)
            (fleet / "wayside.key").touch()
            await until(hanging.is_set)
        assert not gave_up.is_set()
    finally:
        released.set()


async def test_expiry_is_logged_well_ahead_and_once_a_day(
    fleet, caplog, monkeypatch, autojump_clock
):
    monkeypatch.setattr(key_watch, "LOOK_INTERVAL_S", 600)
    run("renew", fleet, "train-1", "--days", 89)
    run("renew", fleet, "train-2", "--days", 91)
    config = replace(overlay.load_config(fleet / "wayside.toml"), files=None)
    members = {name: identity(fleet, name).member for name in ("train-1", "train-2")}
    engine = SimpleNamespace(
        identity=config.identity,
        inspect=SimpleNamespace(peer_names=members.keys, certificate=members.get),
    )
    with trio.move_on_after(2.5 * 86_400):
        await key_watch.IdentityWatch(config, engine, None, None).run()
    assert len(lines(caplog, "certificate_expires node=wayside holder=train-1")) == 3
    assert len(caplog.messages) == 3


async def test_a_running_node_warns_of_its_own_expiry(fleet, caplog):
    run("renew", fleet, "train-1", "--days", 10)
    async with railway(fleet):
        await until(lambda: lines(caplog, "certificate_expires node=train-1 holder=train-1"))
