"""Child processes that end with the test."""

import re
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest


def udp_sockets(pid):
    """The inodes of a process's IPv4 UDP sockets, as Linux shows them."""
    links = set()
    for each in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            links.add(str(each.readlink()))
    inodes = [row.split()[9] for row in Path("/proc/net/udp").read_text().splitlines()]
    return {inode for inode in inodes if f"socket:[{inode}]" in links}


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
    return lambda *words: python("from overlay.cli.main import main; main()", "run", *words)
