"""What a node learns of revocations is kept on disk."""

import errno
import logging
import shutil

import pytest

import overlay
from overlay.config import keyfiles
from overlay.runtime import learned_lists
from tests.support.security import identity, railway, run
from tests.support.waiting import until

pytestmark = pytest.mark.usefixtures("quick_looks")


@pytest.fixture
def fleet(make_fleet, monkeypatch, caplog):
    """Only the wayside reads the list, which revokes train-2."""
    caplog.set_level(logging.INFO)
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setattr(learned_lists, "LOOK_INTERVAL_S", 0.02)
    monkeypatch.setattr(learned_lists, "RETRY_S", 0.02)
    folder = make_fleet(trains=3)
    run("revoke", folder, "train-2")
    (folder / "revoked.crl").rename(folder / "given.crl")
    text = (folder / "wayside.toml").read_text()
    assert "[identity]\n" in text
    text = text.replace("[identity]\n", '[identity]\nrevoked = "given.crl"\n')
    (folder / "wayside.toml").write_text(text)
    return folder


def lines(caplog, text):
    return [line for line in caplog.messages if text in line]


def serials(fleet, file):
    lists = keyfiles.read_revocations(file, identity(fleet, "train-1").authorities, optional=False)
    return {serial for each in lists for serial in each.serials}


@pytest.mark.parametrize("state_directory", [False, True])
async def test_a_learned_list_is_kept(fleet, caplog, monkeypatch, tmp_path, state_directory):
    folder = tmp_path / "state" if state_directory else fleet
    if state_directory:
        folder.mkdir()
        monkeypatch.setenv("STATE_DIRECTORY", str(folder))
    (folder / "train-1.learned.crl").write_text("cut short by a power failure")
    async with railway(fleet):
        await until(lambda: lines(caplog, "revocations_kept node=train-1"))
    assert lines(caplog, "identity_file_ignored node=train-1")
    assert serials(fleet, folder / "train-1.learned.crl") == serials(fleet, fleet / "given.crl")
    assert not (fleet / "revoked.crl").exists() and not (folder / "wayside.learned.crl").exists()


async def test_a_wayside_refuses_from_its_start_what_it_learned_before(fleet, caplog):
    shutil.copy(fleet / "given.crl", fleet / "wayside.learned.crl")
    run("revoke", fleet, "train-3")
    (fleet / "revoked.crl").replace(fleet / "given.crl")
    async with overlay.open_node(fleet / "wayside.toml"), overlay.open_node(fleet / "train-2.toml"):
        await until(lambda: lines(caplog, "peer_refused node=wayside peer=train-2 reason=revoked"))
    assert not lines(caplog, "peer_joined")


async def test_a_full_disk_is_one_warning_and_is_tried_again(fleet, caplog, monkeypatch):
    tries = []

    def full(descriptor):
        tries.append(descriptor)
        raise OSError(errno.ENOSPC, "No space left on device")

    async with railway(fleet) as (_, polls):
        await until(lambda: lines(caplog, "revocations_kept node=train-1"))
        with monkeypatch.context() as patch:
            run("revoke", fleet, "train-3")
            patch.setattr(learned_lists.os, "fsync", full)
            (fleet / "revoked.crl").replace(fleet / "given.crl")
            await until(lambda: len(tries) > 6)
            await polls.go_on(10)
        await until(lambda: len(serials(fleet, fleet / "train-1.learned.crl")) == 2)
    assert len(lines(caplog, "revocations_not_kept node=train-1")) == 1
    assert not list(fleet.glob(".train-1.learned*"))


async def test_the_log_counts_what_is_kept_of_both_authorities(fleet, caplog):
    shutil.copy(fleet / "given.crl", fleet / "revoked.crl")
    run("add-authority", fleet)
    run("renew", fleet, "train-3")
    run("revoke", fleet, "train-3", "--superseded")
    (fleet / "revoked.crl").replace(fleet / "given.crl")
    shutil.copy(fleet / "given.crl", fleet / "train-1.learned.crl")
    shutil.copy(fleet / "given.crl", fleet / "revoked.crl")
    run("revoke", fleet, "train-3")
    (fleet / "revoked.crl").replace(fleet / "given.crl")
    async with railway(fleet):
        await until(lambda: lines(caplog, "revocations_kept node=train-1"))
    assert "certificates=3 " in lines(caplog, "revocations_kept node=train-1")[0]
