"""The manual's Python that opens nodes: on real sockets, or as a fragment on the simulator."""

import ast
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import trio

import overlay
from overlay.fleet.create import init_fleet
from overlay_lab.support.measuring import free_ports
from tests.docs.manual import blocks, python_in


def code(page):
    return [block.text for block in blocks(page, "python")]


@pytest.fixture(autouse=True)
def fleet(tmp_path, monkeypatch):
    """As from `overlay init fleet`, but on free ports, and too patient to mind a loaded host."""
    monkeypatch.chdir(tmp_path)
    init_fleet("fleet", trains=1, ports=free_ports(2))
    for file in Path("fleet").glob("*.toml"):
        text = file.read_text().replace("lifetime_ms = 1000", "lifetime_ms = 60000")
        file.write_text(text.replace("misses = 3", "misses = 100"))


@contextmanager
def running(program):
    # A shell starts its background jobs with Ctrl-C ignored.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-u", "-c", heed + program]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


async def run_fragment(text, **names):
    await eval(compile(text, "the manual", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names)


def test_the_readmes_program_prints_what_the_readme_says(capsys):
    (block,) = blocks("README.md", "python")
    exec(block.text, {})
    assert f"`{capsys.readouterr().out.strip()}`" in block.lead_in


def test_the_apis_train_hears_its_echo():
    wayside_program, train_program = code("guide/api.md")[:2]
    with running(wayside_program), running(train_program) as train:
        assert re.fullmatch(r"wayside b'position 1520' \w+ [\d.e-]+\n", train.stdout.readline())
        train.send_signal(signal.SIGINT)
        assert train.wait(timeout=60) == 0


def test_the_apis_train_gets_its_route_and_the_wayside_its_confirmation():
    wayside_program, train_program = python_in("guide/api.md", "Outcomes and requests")
    with running(wayside_program) as wayside, running(train_program) as train:
        assert train.stdout.readline() == "platform 2, limit 25\n"
        assert wayside.stdout.readline() == "train-1 read\n"


async def test_the_served_wayside_echoes():
    (program,) = code("operate/deploy.md")
    with running(program.replace("/etc/railoverlay/", "fleet/")):
        async with overlay.open_node("fleet/train-1.toml") as train:
            await train.wait_for_peer("wayside")
            await train.send("wayside", b"hello")
            assert (await train.receive()).payload == b"hello"


@pytest.fixture
def spools(fleet):
    (table,) = (block for block in blocks("guide/relays.md", "toml") if "[spool]" in block.text)
    for name in ("train-1", "wayside"):
        with Path(f"fleet/{name}.toml").open("a") as file:
            file.write(table.text.replace("train-1", name))


async def test_a_stored_message_waits_for_a_wayside_that_starts_later(spools):
    await run_fragment(*python_in("guide/relays.md", "Messages that can wait"), overlay=overlay)

    async with (
        overlay.open_node("fleet/wayside.toml") as wayside,
        overlay.open_node("fleet/train-1.toml"),
    ):
        message = await wayside.receive()
    assert (message.payload, message.stored) == (b"axle 3 is warm", True)


def test_a_train_reaches_another_a_group_and_all(simulator):
    simulator.add_wayside()
    one, other = simulator.add_train(), simulator.add_train("train-2")
    simulator.advance(1)
    other.join_group("northbound")

    async def main():
        async with overlay.open_node(one.config) as node:
            await run_fragment(
                *python_in("guide/relays.md", "Ad hoc: trains relay for trains"), node=node
            )
            await trio.sleep(3)

    simulator.run(main)
    assert set(other.payloads) == {b"braking", b"slippery rail at km 12", b"obstacle"}


def test_a_reported_fade_brings_the_backup_in(simulator):
    simulator.add_wayside()
    train, names = simulator.add_train(), {}
    exec(*code("guide/paths.md"), names)
    simulator.advance(1)

    names["on_scan"](train, {"wifi": -90})
    simulator.advance(0.5)

    assert [event.reason for event in train.events(overlay.Switchover)] == ["degraded"]
