import sqlite3
import threading
from contextlib import closing

import pytest
import trio

import overlay
from overlay.core.spool.store import ROWS_AT_ONCE, Store
from overlay.runtime import spool_keeper
from overlay.runtime.spool_file import SpoolFile
from tests.runtime.spools import HOUR_MS, fill, fleet
from tests.support.security import invoke

__all__ = ["fleet"]

UNWRITABLE = overlay.Alarm("train-1", "spool-unwritable")


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(spool_keeper, "REOPEN_S", 0.02)


def hang(monkeypatch, method):
    released, real = threading.Event(), getattr(SpoolFile, method)

    def hung(*arguments):
        released.wait(60)
        return real(*arguments)

    monkeypatch.setattr(SpoolFile, method, hung)
    monkeypatch.setattr(spool_keeper, "PATIENCE_S", 0.05)
    return released.set


def hanging(file, monkeypatch):
    return hang(monkeypatch, "_open")


def missing_folder(file, monkeypatch):
    config, disk = file.with_suffix(".toml"), file.parent / "disk"
    config.write_text(config.read_text().replace(file.name, f"mounted/{file.name}"))
    disk.mkdir()
    file.rename(disk / file.name)
    return lambda: disk.rename(file.parent / "mounted")


def zeroed_sector(file, monkeypatch):
    whole = file.read_bytes()
    file.write_bytes(damaged := bytes(512) + whole[512:])
    assert "damaged header" in invoke("check", file.with_suffix(".toml")).stderr

    def mend():
        assert file.read_bytes() == damaged
        file.with_suffix(".mended").write_bytes(whole)
        file.with_suffix(".mended").replace(file)

    return mend


def read_only(file, monkeypatch):
    connect, mode = sqlite3.connect, ["ro"]

    def connect_in_mode(path, **options):
        uri = f"{path.as_uri()}?mode={mode[0] if path == file else 'rw'}"
        return connect(uri, uri=True, **options)

    with closing(connect(file)) as db:  # in this mode SQLite can read without writing anything
        db.execute("PRAGMA journal_mode = DELETE")
    monkeypatch.setattr(sqlite3, "connect", connect_in_mode)
    return lambda: mode.insert(0, "rw")


@pytest.mark.parametrize("fault", [hanging, missing_folder, zeroed_sector, read_only])
async def test_polls_pass_without_the_spool_and_it_opens_once_the_disk_works(
    fleet, monkeypatch, fault
):
    file = await trio.to_thread.run_sync(fill, fleet)
    async with overlay.open_node(fleet / "wayside.toml") as wayside:
        mend = fault(file, monkeypatch)
        async with overlay.open_node(fleet / "train-1.toml") as train:
            with trio.fail_after(60):
                assert await anext(train.events()) == UNWRITABLE
                with pytest.raises(trio.WouldBlock):
                    train.send_nowait("wayside", b"no", lifetime_ms=HOUR_MS)
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(lambda: train.send("wayside", b"new", lifetime_ms=HOUR_MS))
                    await train.wait_for_peer("wayside")
                    await train.send("wayside", b"poll", lifetime_ms=60_000)
                    assert (await wayside.receive()).payload == b"poll"
                    mend()
                payloads = [(await wayside.receive()).payload for _ in range(3)]
    assert payloads == [b"first message", b"second message", b"new"]


@pytest.mark.parametrize("method", ["_open", "write", "close"])
async def test_a_node_closes_while_its_disk_hangs_and_frees_the_file_later(
    fleet, monkeypatch, method
):
    with monkeypatch.context() as patch:
        release = hang(patch, method)
        before = set(threading.enumerate())
        async with overlay.open_node(fleet / "train-1.toml") as train:
            (thread,) = [t for t in set(threading.enumerate()) - before if "spool" in t.name]
            if method != "close":
                with trio.fail_after(60):
                    assert await anext(train.events()) == UNWRITABLE
        assert thread.is_alive()
        release()
        await trio.to_thread.run_sync(thread.join)
    async with overlay.open_node(fleet / "train-1.toml") as train:
        assert await train.send("wayside", b"log", lifetime_ms=HOUR_MS)


async def test_a_foreign_file_that_appears_later_is_left_alone_and_stops_nothing(fleet, caplog):
    file = await trio.to_thread.run_sync(fill, fleet)
    mend = missing_folder(file, None)
    (fleet / "disk" / file.name).write_text("somebody's notes")
    async with overlay.open_node(fleet / "train-1.toml") as train:
        mend()
        with trio.fail_after(60):
            while "is not a spool" not in caplog.text:  # noqa: ASYNC110
                await trio.sleep(0.01)
        assert await anext(train.events()) == UNWRITABLE
    assert (fleet / "mounted" / file.name).read_text() == "somebody's notes"


def test_setting_a_spool_aside_overwrites_no_other_file(fleet):
    file = fill(fleet)
    file.write_bytes(damaged := file.read_bytes()[:5000])
    (fleet / "train-1.spool.damaged").write_text("somebody's notes")
    SpoolFile(overlay.load_config(fleet / "train-1.toml"), file).close()
    assert (fleet / "train-1.spool.damaged").read_text() == "somebody's notes"
    assert (fleet / "train-1.spool.damaged-1").read_bytes() == damaged


async def test_other_tasks_run_while_a_large_spool_is_loaded(fleet, monkeypatch):
    async with overlay.open_node(fleet / "train-1.toml") as train:
        for _ in range(3 * ROWS_AT_ONCE):
            train.send_nowait("wayside", b"log", lifetime_ms=HOUR_MS)
    turn, turns, hold = 0, [], Store._hold
    monkeypatch.setattr(Store, "_hold", lambda *args: turns.append(turn) or hold(*args))

    async def count_turns():
        nonlocal turn
        while True:
            turn += 1
            await trio.lowlevel.checkpoint()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(count_turns)
        async with overlay.open_node(fleet / "train-1.toml"):
            nursery.cancel_scope.cancel()
    assert len(turns) == 3 * ROWS_AT_ONCE
    assert len(set(turns)) > 1
