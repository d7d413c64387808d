import os
import re
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
import trio
from click.testing import CliRunner

import overlay
from overlay.cli.main import main
from overlay_lab.support.measuring import free_ports
from tests.support.waiting import PATIENCE_S, until

PROGRAM = Path(__file__).with_name("program.py")


class Child:
    """A process whose output goes to a file, so that it never waits for a reader."""

    def __init__(self, command, log, environment):
        with log.open("w") as file:
            self.process = subprocess.Popen(
                command, stdout=file, stderr=file, env=os.environ | environment
            )
        self.pid, self._log = self.process.pid, log

    @property
    def output(self):
        return self._log.read_text()

    async def says(self, pattern):
        with trio.move_on_after(PATIENCE_S):
            await until(lambda: re.search(pattern, self.output) or self.process.poll() is not None)
        assert re.search(pattern, self.output), self.output
        return self

    async def ends(self, status):
        await until(lambda: self.process.poll() is not None)
        assert (self.process.returncode, "Traceback" in self.output) == (status, False), self.output


class Line:
    """A fleet's files, and the processes that run from them."""

    def __init__(self, folder):
        self.folder, self.children = folder, []
        self.wayside, self.train = folder / "wayside.toml", folder / "train-1.toml"
        assert CliRunner().invoke(main, ["init", str(folder)]).exit_code == 0
        self.ports = free_ports(2)
        for file in self.wayside, self.train:
            self.edit(file, ":47001", f":{self.ports[0]}")
            self.edit(file, ":47002", f":{self.ports[1]}")
            self.edit(file, "lifetime_ms = 1000", "lifetime_ms = 120000")
        self.edit(self.train, "misses = 3", "misses = 20")

    def edit(self, file, old, new):
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def add(self, file, text):
        file.write_text(f"{file.read_text()}\n{text}\n")

    def command(self, name, *arguments, **environment):
        command = [Path(sys.executable).with_name(name), *arguments]
        log = self.folder / f"{len(self.children)}.log"
        self.children.append(Child(command, log, environment))
        return self.children[-1]

    def start(self, file, mode="plain", *fault, **environment):
        return self.command(Path(sys.executable).name, PROGRAM, file, mode, *fault, **environment)

    async def serve(self, file, mode="plain", *fault, **environment):
        return await self.start(file, mode, *fault, **environment).says("serving")

    @asynccontextmanager
    async def stream(self, file, peer):
        """Open the other end, which sends a numbered message every 10 ms."""
        async with overlay.open_node(file) as node, trio.open_nursery() as nursery:
            stream = Stream(node, peer)
            nursery.start_soon(stream.send)
            nursery.start_soon(stream.receive)
            yield stream
            nursery.cancel_scope.cancel()


class Stream:
    def __init__(self, node, peer):
        self.node, self._peer = node, peer
        self._sent, self._sending = 0, True
        # The number of each message, the application's count, and the process that answered.
        self.answers = []

    async def send(self):
        await self.node.wait_for_peer(self._peer)
        while self._sending:
            self._sent += 1
            await self.node.send(self._peer, b"%d" % self._sent)
            await trio.sleep(0.01)

    async def receive(self):
        async for message in self.node:
            self.answers.append(tuple(map(int, message.payload.split())))

    async def answered_by(self, child):
        seen = len(self.answers)
        await until(lambda: [pid for _, _, pid in self.answers[seen:]].count(child.pid) >= 3)

    def check_none_doubled(self):
        numbers = [number for number, _, _ in self.answers]
        assert len(numbers) == len(set(numbers))

    async def check_whole(self):
        """Each message was answered once, and the count ran on through every process."""
        self._sending = False
        await until(lambda: len(self.answers) >= self._sent)
        numbers, counts, _ = zip(*self.answers, strict=True)
        assert sorted(numbers) == sorted(counts) == list(range(1, self._sent + 1))


@pytest.fixture
def line(tmp_path):
    if sys.platform != "linux":
        pytest.skip("a take-over needs Linux")
    line = Line(tmp_path / "fleet")
    yield line
    for child in line.children:
        child.process.kill()
        child.process.wait()
