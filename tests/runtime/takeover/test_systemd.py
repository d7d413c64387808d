"""What the shipped units rely on, with a socket of our own in systemd's place."""

import os
import re
import shlex
import signal
import socket
import sys
from pathlib import Path

import trio

from tests.support.waiting import PATIENCE_S

UNIT = Path(__file__).parents[3] / "deploy/systemd/overlay@.service"


async def test_a_signal_starts_the_successor_which_becomes_the_main_process(line):
    command = re.search('OVERLAY_TAKE_OVER_COMMAND=(.*)"', UNIT.read_text())[1]
    command = command.replace("/opt/railoverlay/bin", str(Path(sys.executable).parent))
    command = command.replace("/etc/railoverlay/%i.toml", shlex.quote(str(line.wayside)))
    name, notices, pid = f"railoverlay-test-{os.getpid()}", [], None

    async def notice(pattern):
        with trio.fail_after(PATIENCE_S):
            while True:
                notices.append((await manager.recv(4096)).decode())
                if found := re.search(pattern, notices[-1]):
                    return found

    with trio.socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        await manager.bind(f"\0{name}")
        environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "2000000"}
        old = line.command(
            "overlay", "run", line.wayside, OVERLAY_TAKE_OVER_COMMAND=command, **environment
        )
        await notice("READY=1")
        good = line.wayside.read_text()
        line.add(line.wayside, "nonsense")
        old.process.send_signal(signal.SIGUSR2)
        await notice("STATUS=.*not taken over.*status 2")
        line.wayside.write_text(good)
        old.process.send_signal(signal.SIGUSR2)
        try:
            pid = int((await notice(r"MAINPID=(\d+)"))[1])
            await old.ends(0)
            await notice("READY=1")
            await notice("WATCHDOG=1")
            assert "STOPPING=1" not in notices
        finally:
            if pid:
                os.kill(pid, signal.SIGKILL)
