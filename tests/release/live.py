"""Real nodes of two releases, each in a process of its own, with links that a test can cut.

README.md shows how to write a scenario.
"""

import io
import json
import os
import subprocess
import sys
import tomllib
import zipfile
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random

import trio

from overlay.testing.link import LinkModel
from overlay.util.address import Address
from overlay_lab.emulator.emulator import open_emulator
from overlay_lab.support.measuring import LOOPBACK, free_ports
from tests.support.waiting import PATIENCE_S

TODAY = Path(__file__).resolve().parents[2]
PROGRAM = Path(__file__).with_name("live_node.py")
TRAIN, WAYSIDE = "train-1", "wayside"
USES = {"wifi": "primary", "lte": "join-on-failure"}
# Two that fit in a frame, one of a few fragments, and the largest message that 0.1.0 takes.
SIZES_BYTES = (32, 500, 3000, 65_536)

# Both limits are generous, so that a loaded machine neither expires a message nor fails a path.
_SETTINGS = "[overlay]\nlifetime_ms = 120000\n"
_TRAIN_SETTINGS = "misses = 10\nfailback_ms = 200\n"
_PATH = '[[path]]\nname = "{}"\npeer = "wayside"\ntransport = "{}"\nremote = "{}"\nuse = "{}"\n'
_LISTEN = '[[listen]]\nname = "{}"\ntransport = "{}"\naddress = "{}"\n'


class HistoryMissingError(Exception):
    """The release cannot be had from this checkout. The message says why."""


def install(version, commit, folder):
    """Unpack a release from the history. It is pure Python, so it needs no build and no network."""
    packages = ["overlay"] if version == "0.1.0" else ["overlay", "overlay_common"]
    command = ["git", "-C", TODAY, "archive", "--format=zip", commit, *packages, "pyproject.toml"]
    try:
        done = subprocess.run(command, capture_output=True, check=False)
    except FileNotFoundError:
        raise HistoryMissingError("git is not installed") from None
    if done.returncode:
        raise HistoryMissingError(
            f"release {version} is commit {commit[:7]}, which git cannot read here "
            f"({done.stderr.decode(errors='replace').strip()}). "
            "Use a full clone, or run `git fetch --unshallow`"
        )
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    assert _project(folder)["version"] == version
    return folder


def _project(code):
    return tomllib.loads((code / "pyproject.toml").read_text("utf-8"))["project"]


def _python(code, *arguments):
    """The arguments of a process that imports `overlay` from the folder `code`."""
    environment = {**os.environ, "PYTHONPATH": str(code)}
    return {"command": [sys.executable, "-P", *arguments], "env": environment}


@dataclass(frozen=True)
class Received:
    sender: str
    payload: bytes
    path: str


class LiveNode:
    """A node in a child process. `messages` and `events` hold all that it has reported so far."""

    def __init__(self, name, code, process):
        self.name = name
        self.sent = []
        self.messages = []
        self.events = []
        self._code = code
        self._process = process
        self._answers = []
        self._started = self._ended = False
        self._changed = trio.Event()

    async def ask(self, order, **arguments):
        """Have the node carry out one of the `ORDERS` of live_node.py, and return the result."""
        line = json.dumps({"order": order, **arguments}) + "\n"
        await self._process.stdin.send_all(line.encode())
        await self.until(lambda: self._answers, f"an answer to {order}")
        return self._answers.pop()

    async def send(self, peer, sizes_bytes=SIZES_BYTES, **options):
        """Send a message of each size, unlike any other message, and return the payloads."""
        first = len(self.sent)
        for size in sizes_bytes:
            payload = Random(f"{self.name} {len(self.sent)}").randbytes(size)
            self.sent.append(payload)
            assert await self.ask("send", peer=peer.name, payload=payload.hex(), **options)
        return self.sent[first:]

    async def receive(self, payloads):
        """Wait for all of these messages, and return the names of the paths that they came by."""
        wanted = set(payloads)
        await self.until(
            lambda: wanted <= {message.payload for message in self.messages},
            f"messages of {[len(payload) for payload in payloads]} bytes",
        )
        return {message.path for message in self.messages if message.payload in wanted}

    def events_like(self, name, **fields):
        return [event for event in self.events if event.items() >= {"name": name, **fields}.items()]

    async def event(self, name, **fields):
        """Wait until the node has raised such an event. An earlier one counts."""
        await self.until(lambda: self.events_like(name, **fields), f"{name} {fields}")

    async def until(self, condition, what):
        """Check `condition` after each report. The deadline only turns a hang into a failure."""
        with trio.move_on_after(PATIENCE_S):
            while not condition() and not self._ended:
                await self._changed.wait()
        assert condition(), f"{self.name} of {self._code} never had {what}. Events: {self.events}"

    async def close(self):
        """Close the node in good order. After this, its messages and events are complete."""
        await self._process.stdin.aclose()
        await self.until(lambda: self._ended, "its end")
        assert await self._process.wait() == 0

    async def _read_reports(self):
        rest = b""
        async for chunk in self._process.stdout:
            *lines, rest = (rest + chunk).split(b"\n")
            for line in lines:
                self._take(**json.loads(line))
            self._changed.set()
            self._changed = trio.Event()
        self._ended = True
        self._changed.set()

    def _take(self, kind, **report):
        if kind == "message":
            self.messages.append(Received(**report | {"payload": bytes.fromhex(report["payload"])}))
        elif kind == "event":
            self.events.append(report)
        elif kind == "answer":
            self._answers.append(report["value"])
        else:
            files = [Path(file) for file in report["files"]]
            assert self._code / "overlay" / "__init__.py" in files
            assert [file for file in files if not file.is_relative_to(self._code)] == []
            self._started = True


@asynccontextmanager
async def open_live_node(code, config):
    """Run the release in the folder `code`. Its log goes to stderr, which pytest captures."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = await trio.lowlevel.open_process(**_python(code, PROGRAM, config), **pipes)
    try:
        async with trio.open_nursery() as tasks:
            node = LiveNode(config.stem, code, process)
            tasks.start_soon(node._read_reports)
            await node.until(lambda: node._started, "its start")
            yield node
            tasks.cancel_scope.cancel()
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.wait()
            await process.stdin.aclose()
            await process.stdout.aclose()


@dataclass(frozen=True)
class Pair:
    """`links` has a `Link` for each path, with `cut` and `restore`. "up" is towards the wayside."""

    train: LiveNode
    wayside: LiveNode
    links: dict

    async def exchange(self):
        """Send messages both ways, wait for them, and return the paths that they came by."""
        up, down = await self.train.send(self.wayside), await self.wayside.send(self.train)
        return await self.wayside.receive(up) | await self.train.receive(down)

    async def exchange_until_on(self, path):
        """Keep messages flowing until `path` is the train's active path and carries them all."""
        deadline_s = trio.current_time() + PATIENCE_S
        while True:
            paths = await self.exchange()
            if paths == {path} and await self.train.ask("active_path", peer=WAYSIDE) == path:
                return
            assert trio.current_time() < deadline_s, f"messages still come by {paths}, not {path}"

    async def close_and_check_delivery(self):
        """Each node must have received exactly what the other sent, with none lost or doubled."""
        await self.train.close()
        await self.wayside.close()
        for sender, receiver in (self.train, self.wayside), (self.wayside, self.train):
            numbers = {(sender.name, payload): number for number, payload in enumerate(sender.sent)}
            received = [numbers.get((each.sender, each.payload), -1) for each in receiver.messages]
            assert sorted(received) == list(range(len(sender.sent)))


async def make_fleet(code, folder):
    """Run `overlay init` of that release."""
    module, function = _project(code)["scripts"]["overlay"].split(":")
    program = f"from {module} import {function}; {function}()"
    await trio.run_process(**_python(code, "-c", program, "init", folder))


def _configure(file, *tables):
    """Keep the file's identity, and replace the rest."""
    identity, found, _ = file.read_text("utf-8").partition("[overlay]")
    assert found
    file.write_text(identity + "".join(tables), "utf-8")
    return file


@asynccontextmanager
async def open_pair(
    folder, *, train, wayside, transport, train_toml="", wayside_toml="", maker=None, prepare=None
):
    """A train and a wayside that have joined, with the paths of `USES`.

    `train` and `wayside` are each `TODAY` or the folder of a release. `train_toml` and
    `wayside_toml` go at the end of that node's `[overlay]`, and may add further tables. `maker` is
    the code that makes the keys. `prepare` is called with the folder before either node starts.
    """
    # By default the earlier release makes the keys, as in a fleet that is being upgraded.
    await make_fleet(maker or (wayside if train == TODAY else train), folder)
    if prepare:
        prepare(folder)
    async with AsyncExitStack() as stack:
        links, paths, listens = {}, [], []
        for (name, use), port in zip(USES.items(), free_ports(len(USES)), strict=True):
            address = Address(LOOPBACK, port)
            forwarder = await stack.enter_async_context(open_emulator(address, LinkModel()))
            links[name] = forwarder.link
            paths.append(_PATH.format(name, transport, forwarder.address, use))
            listens.append(_LISTEN.format(name, transport, address))
        file = _configure(folder / f"{WAYSIDE}.toml", _SETTINGS, f"{wayside_toml}\n", *listens)
        wayside_node = await stack.enter_async_context(open_live_node(wayside, file))
        settings = f"{_SETTINGS}{_TRAIN_SETTINGS}{train_toml}\n"
        file = _configure(folder / f"{TRAIN}.toml", settings, *paths)
        train_node = await stack.enter_async_context(open_live_node(train, file))
        await train_node.ask("wait_for_peer", peer=WAYSIDE)
        await wayside_node.ask("wait_for_peer", peer=TRAIN)
        yield Pair(train_node, wayside_node, links)
