import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from overlay.fleet.create import init_fleet
from overlay_lab.support.measuring import free_ports

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def free_port():
    return lambda: free_ports(1)[0]


@pytest.fixture
def fleet(tmp_path, free_port):
    """Its timings are so long that a loaded machine causes no switchover and no expiry."""
    folder = tmp_path / "fleet"
    init_fleet(folder, trains=2, ports=(free_port(), free_port()))
    for file in folder.glob("*.toml"):
        text = file.read_text().replace("lifetime_ms = 1000", "lifetime_ms = 60000")
        file.write_text(text.replace("misses = 3", "misses = 100"))
    return folder


@pytest.fixture
def forward(fleet):
    """Adds a [[forward]] to a node's file. A number is a port on loopback."""

    def written(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {written(item)}" for key, item in value.items()) + "}"
        return f'"127.0.0.1:{value}"' if isinstance(value, int) else f'"{value}"'

    def add(node, service="cbtc", **keys):
        lines = [f"{key} = {written(value)}" for key, value in {"service": service, **keys}.items()]
        with (fleet / f"{node}.toml").open("a") as file:
            file.write("\n[[forward]]\n" + "\n".join(lines) + "\n")
        return fleet / f"{node}.toml"

    return add


@pytest.fixture
def blocks():
    return lambda page, kind: re.findall(rf"```{kind}\n(.*?)```", (DOCS / page).read_text(), re.S)


class Process(subprocess.Popen):
    def wait_for(self, pattern):
        lines = []
        for line in self.stdout:
            if re.search(pattern, line):
                return line
            lines.append(line)
        pytest.fail(f"never printed {pattern}:\n{''.join(lines)}")

    def finish(self, signum=None):
        if signum:
            self.send_signal(signum)
        output = self.stdout.read()
        assert "Traceback" not in output
        assert self.wait() == 0, output
        return output


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def launch(*command):
            # A shell's background job ignores Ctrl-C, and its children would inherit that.
            before = signal.signal(signal.SIGINT, signal.default_int_handler)
            process = Process(
                command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            )
            signal.signal(signal.SIGINT, before)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield launch


@pytest.fixture
def python(start):
    return lambda code, *arguments: start(sys.executable, "-u", "-c", code, *arguments)


@pytest.fixture
def overlay_run(python):
    return lambda config: python("from overlay.cli.main import main; main()", "run", config)
