"""A fleet changes its authority while it runs, on real sockets."""

import logging
import shutil
import time

import pytest

import overlay
from overlay.core.crypto.identity import DAY_S
from tests.support.inside import peer_of
from tests.support.security import identity, railway, run
from tests.support.waiting import until

pytestmark = pytest.mark.usefixtures("quick_looks")


@pytest.mark.parametrize("key_lost", [False, True])
async def test_the_authority_changes_node_by_node_while_polls_flow(
    make_fleet, tmp_path, caplog, key_lost
):
    caplog.set_level(logging.INFO)
    field = make_fleet(trains=2)
    office = shutil.copytree(field, tmp_path / "office")

    async def hand_out(files, *lines):
        caplog.clear()
        for file in files:
            shutil.copy(office / file, field / file)
        await until(lambda: all(line in caplog.text for line in lines))
        await polls.go_on()

    loaded = [f"authorities_loaded node={name}" for name in ("wayside", "train-1")]
    async with railway(field) as (wayside, polls), overlay.open_node(field / "train-2.toml"):
        if key_lost:
            (office / "authority.key").unlink()
        run("add-authority", office, *["--key-lost"] * key_lost)
        await hand_out(["authority.crt"], *loaded)

        for name in ("train-1", "train-2"):
            run("renew", office, name, "--new-key")
        await hand_out(["train-1.key", "train-1.crt"], "certificate_loaded node=train-1")
        renewed = identity(office, "train-1").member
        await until(lambda: peer_of(wayside, "train-1").member == renewed)
        run("renew", office, "wayside")
        await hand_out(["wayside.crt"], "certificate_loaded node=wayside")

        # The new certificate of train-2 never reached it.
        await until(lambda: "train-2" in wayside.peers())
        run("retire-authority", office)
        await hand_out(["authority.crt"], *loaded, "node=wayside peer=train-2 reason=revoked")
        await until(lambda: wayside.statistics().counters["handshakes_foreign"])
        assert wayside.peers() == ["train-1"]

        await hand_out(["train-2.key", "train-2.crt"])
        await until(lambda: "train-2" in wayside.peers())


async def test_a_stored_message_outlasts_the_change(make_fleet):
    fleet = make_fleet()
    for file in fleet.glob("*.toml"):
        file.write_text(f'{file.read_text()}\n[spool]\nfile = "{file.stem}.spool"\n')
    async with overlay.open_node(fleet / "train-1.toml") as train:
        assert await train.send("wayside", b"log", lifetime_ms=3_600_000)
    run("add-authority", fleet)
    run("renew", fleet, "train-1")
    run("renew", fleet, "wayside")
    run("retire-authority", fleet)
    run("check", fleet / "train-1.toml")
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(fleet / "train-1.toml") as train,
    ):
        await until(lambda: train.statistics().counters["spool_confirmed"])
        assert (await wayside.receive()).payload == b"log"
        assert not train.statistics().counters["spool_damaged"]


async def test_a_node_is_reminded_of_its_authoritys_end(make_fleet, caplog, monkeypatch):
    fleet = make_fleet()
    late_s = identity(fleet, "wayside").authority.not_after_s - 300 * DAY_S
    monkeypatch.setattr(time, "time", lambda: late_s)
    async with railway(fleet):
        pass
    assert caplog.text.count("authority_expires node=wayside") == 1
