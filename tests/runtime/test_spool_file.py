import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, contextmanager

import pytest
import trio

import overlay
from overlay import blocking
from overlay.runtime.spool_file import SpoolFile
from tests.runtime.spools import HOUR_MS, fill, fleet
from tests.support.fleets import free_ports
from tests.support.security import contents, invoke

__all__ = ["fleet"]

# Obeys one line at a time, and answers each with one.
PROGRAM = """
import sys, time, overlay.blocking
node = overlay.blocking.open_node(sys.argv[1])
for line in sys.stdin:
    verb, *words = line.split()
    if verb == "send":
        print(node.send("wayside", words[0].encode(), lifetime_ms=3_600_000), flush=True)
    elif verb == "read":
        print(node.receive(timeout=60).payload.decode(), flush=True)
    else:
        for _ in range(6000):
            if (value := node.statistics().counters[words[0]]) == int(words[1]):
                break
            time.sleep(0.01)
        print(value, flush=True)
"""


@contextmanager
def killed_after(config):
    command = [sys.executable, "-c", PROGRAM, config]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:

        def ask(line):
            print(line, file=run.stdin, flush=True)
            return run.stdout.readline().strip()

        try:
            yield ask
        finally:
            run.kill()


def test_messages_survive_kill_9_at_each_end_and_are_delivered_once(fleet):
    with killed_after(fleet / "train-1.toml") as train:
        assert [train(f"send {word}") for word in ("one", "two", "three")] == ["True"] * 3
        with pytest.raises(overlay.ConfigError, match="is in use"):
            blocking.open_node(fleet / "train-1.toml")
    before = {file: file.read_bytes() for file in fleet.glob("train-1.spool*")}
    with (
        killed_after(fleet / "wayside.toml") as wayside,
        killed_after(fleet / "train-1.toml") as train,
    ):
        assert train("await spool_confirmed 3") == "3"
        assert wayside("read") == "one"
    for file in fleet.glob("train-1.spool*"):  # the train forgets that they arrived
        file.write_bytes(before.get(file, b""))
    with (
        blocking.open_node(fleet / "wayside.toml") as wayside,
        blocking.open_node(fleet / "train-1.toml") as train,
    ):
        train.send("wayside", b"four", lifetime_ms=HOUR_MS)
        assert [wayside.receive(60).payload for _ in range(3)] == [b"two", b"three", b"four"]
        assert wayside.statistics().counters["spool_duplicate"] == 3


def test_a_carrier_that_is_killed_still_delivers_for_a_sender_that_is_gone(fleet):
    address = f'"127.0.0.1:{free_ports("127.0.0.1")[0]}"'
    for train, table in (
        ("train-1", f'[[path]]\npeer = "wayside"\nuse = "primary"\nremote = {address}'),
        ("train-2", f"[[listen]]\naddress = {address}"),
    ):
        with (fleet / f"{train}.toml").open("a") as file:
            file.write(f'{table}\nname = "air"\ntransport = "adhoc"\n')
    with killed_after(fleet / "train-2.toml") as carrier:
        with blocking.open_node(fleet / "train-1.toml") as sender:
            sender.send("wayside", b"axle 3 is warm", lifetime_ms=HOUR_MS)
            assert carrier("await spool_carrying 1") == "1"
        assert carrier("send own") == "True"  # so all before it is on disk too
    assert not any(b"axle" in file.read_bytes() for file in fleet.glob("train-2.spool*"))
    with (
        blocking.open_node(fleet / "wayside.toml") as wayside,
        blocking.open_node(fleet / "train-2.toml"),
    ):
        messages = {(m.sender, m.payload) for m in (wayside.receive(60), wayside.receive(60))}
    assert messages == {("train-1", b"axle 3 is warm"), ("train-2", b"own")}


async def test_polls_pass_while_the_disk_hangs(fleet, monkeypatch):
    released, write = threading.Event(), SpoolFile.write
    monkeypatch.setattr(SpoolFile, "write", lambda *args: released.wait(60) and write(*args))
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(fleet / "train-1.toml") as train,
    ):
        await train.wait_for_peer("wayside")
        train.send_nowait("wayside", b"log", lifetime_ms=HOUR_MS)
        await train.send("wayside", b"poll", lifetime_ms=60_000)
        first = await wayside.receive()
        released.set()
        assert [first.payload, (await wayside.receive()).payload] == [b"poll", b"log"]


async def test_a_message_whose_reader_went_away_is_there_after_closing(fleet):
    async with overlay.open_node(fleet / "wayside.toml") as wayside:
        async with overlay.open_node(fleet / "train-1.toml") as train:
            await train.send("wayside", b"log", lifetime_ms=HOUR_MS)
            with trio.fail_after(60):
                while train.statistics().counters["spool_waiting"]:  # noqa: ASYNC110
                    await trio.sleep(0.01)
        with pytest.raises(trio.WouldBlock):
            wayside.receive_nowait()
    async with overlay.open_node(fleet / "wayside.toml") as wayside:
        with trio.fail_after(60):
            assert (await wayside.receive()).payload == b"log"


def reopened(fleet):
    with blocking.open_node(fleet / "train-1.toml") as node:
        assert node.send("wayside", b"new", lifetime_ms=HOUR_MS)
        counters = node.statistics().counters
        return counters["spool_waiting"], counters["alarms"]


def test_a_damaged_row_is_dropped_with_an_alarm_and_the_rest_is_kept(fleet):
    file = fill(fleet)
    assert sys.platform == "win32" or file.stat().st_mode & 0o077 == 0
    file.write_bytes(file.read_bytes().replace(b"first message", b"first massage"))
    assert reopened(fleet) == (2, 1)


@pytest.mark.parametrize("keep_bytes", [100, 4096, 9000])
def test_a_damaged_file_is_set_aside_and_the_node_runs(fleet, keep_bytes):
    file = fill(fleet)
    damaged = file.read_bytes()[:keep_bytes].ljust(file.stat().st_size, b"\xff")
    file.write_bytes(damaged)
    assert reopened(fleet) == (1, 1)
    assert (fleet / "train-1.spool.damaged").read_bytes() == damaged


def test_a_file_whose_schema_is_no_text_is_set_aside(fleet):
    file = fill(fleet)
    file.write_bytes(file.read_bytes().replace(b"autoindex_items", b"autoindex_item\xdd"))
    assert reopened(fleet) == (1, 1)


def test_damage_is_told_to_a_reader_that_comes_late_and_is_counted(fleet):
    file = fill(fleet)
    file.write_bytes(file.read_bytes()[:5000])
    with blocking.open_node(fleet / "train-1.toml") as node:
        node.send("wayside", b"new", lifetime_ms=HOUR_MS)
        assert node.events().receive(timeout=20) == overlay.Alarm("train-1", "spool-damaged")
        assert node.statistics().counters["spool_damaged"] == 1


def test_no_service_is_stored_as_it_is_sent(fleet):
    with (
        blocking.open_node(fleet / "wayside.toml") as wayside,
        blocking.open_node(fleet / "train-1.toml") as train,
    ):
        assert train.send("wayside", b"log", lifetime_ms=HOUR_MS, service=None)
        message = wayside.receive(timeout=20)
    assert (message.payload, message.service) == (b"log", "")


@pytest.mark.parametrize(
    ("file", "status", "said"),
    [
        ("train-1.spool", 0, ""),
        ("new.spool", 0, ""),
        ("missing/spool", 0, "its folder does not exist"),
        (".", 2, "is not a spool"),
        ("train-1.key", 2, "is not a spool"),
    ],
)
def test_check_looks_at_the_spool_and_changes_nothing(fleet, file, status, said):
    fill(fleet)
    config = fleet / "train-1.toml"
    config.write_text(config.read_text().replace("train-1.spool", file))
    before = contents(fleet)
    result = invoke("check", config)
    assert (result.exit_code, "[spool]" in result.stderr) == (status, bool(said))
    assert said in result.stderr
    assert contents(fleet) == before


def test_a_full_database_fails_a_write_whole_and_recovers(fleet):
    config = overlay.load_config(fleet / "train-1.toml")
    with closing(SpoolFile(config, config.spool.file)) as file:
        file._db.execute("PRAGMA max_page_count = 8")
        assert not file.write({b"small": b"1", b"large": bytes(100_000)})
        assert file.write({b"later": b"2"})
    with closing(SpoolFile(config, config.spool.file)) as file:
        assert file.rows == {b"later": b"2"}


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ('file = "train-1.spool"', "another node"),
        ('file = "train-2.toml"', "is not a spool"),
        ('file = "other.db"', "is not a spool"),
        ('file = "later.spool"', "has version 2"),
        ('file = "."', "cannot be used"),
        ('file = ""', "Name one"),
        ("size_mb = 5", "file in .spool. is missing"),
        ('file = "x"\nsize_mb = 0', "from 1 to 300"),
    ],
)
def test_a_wrong_file_is_refused_and_left_as_it_was(fleet, line, error):
    (fleet / "later.spool").write_bytes(fill(fleet).read_bytes())
    for name, statement in (
        ("other.db", "CREATE TABLE t (x)"),
        ("later.spool", "PRAGMA user_version=2"),
    ):
        with closing(sqlite3.connect(fleet / name)) as db:
            db.execute(statement)
    config = fleet / "train-2.toml"
    config.write_text(config.read_text().replace('file = "train-2.spool"', line))
    before = {file: file.read_bytes() for file in fleet.iterdir() if file.is_file()}
    with pytest.raises(overlay.ConfigError, match=error):
        blocking.open_node(config)
    assert before == {file: file.read_bytes() for file in fleet.iterdir() if file.is_file()}
