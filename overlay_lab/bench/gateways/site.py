"""A wayside of several processes on loopback, each of which can be killed and started again."""

import os
import secrets
import shutil
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import click

from overlay.fleet.create import init_gateways
from overlay.fleet.files import create_files
from overlay.fleet.layouts import GatewayLayout
from overlay.util.address import Address
from overlay_common.extras import install_command
from overlay_lab.support.measuring import LOOPBACK, free_ports
from overlay_lab.support.process import Program, python

PASSWORD_FILE = "redis.key"
_GATEWAY = "from overlay.cli.run import gateway; gateway()"


def why_no_gateways() -> str | None:
    """What this machine lacks to run gateways, with the fix."""
    if not find_spec("coredis"):
        return (
            "gateways need the extra 'gateway' (missing: coredis). "
            f"Run: {install_command('gateway')}"
        )
    if not shutil.which("redis-server"):
        return "redis-server is not installed. On Debian: apt install redis-server"
    return None


class Site:
    """Processes are named `redis-1`, `gateway-1`, `server-1` and so on. Each logs to NAME.log."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: dict[str, Program] = {}

    def make_fleet(self, *, trains: int, gateways: int = 2, servers: int = 1) -> GatewayLayout:
        """As `overlay init --gateways` does, with free ports and a password for each Redis."""
        ports = free_ports(2 * gateways)
        layout = GatewayLayout(
            (LOOPBACK,) * gateways,
            tuple(zip(ports[::2], ports[1::2], strict=True)),
            tuple(Address(LOOPBACK, port) for port in free_ports(servers)),
        )
        init_gateways(self.folder, trains=trains, layout=layout)
        password = secrets.token_hex(16)
        files = {
            f"redis-{number}.conf": f'bind {LOOPBACK}\nport {address.port}\nsave ""\n'
            f"include redis-password.key\n"
            for number, address in enumerate(layout.redis, 1)
        }
        files |= {PASSWORD_FILE: password, "redis-password.key": f"requirepass {password}\n"}
        create_files(self.folder, files)
        self.edit('# password_file = "redis.password"', f'password_file = "{PASSWORD_FILE}"')
        return layout

    def edit(self, old: str, new: str) -> None:
        """In the files of the wayside and of every gateway."""
        for file in (self.folder / "wayside.toml", *self.folder.glob("gateway-*.toml")):
            file.write_text(file.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")

    def start(self, *names: str) -> None:
        for name in names:
            command = {
                "redis": ["redis-server", f"./{name}.conf"],
                "gateway": python("-c", _GATEWAY, f"{name}.toml"),
                "server": python("-m", "server_app", "wayside.toml"),
            }[name.partition("-")[0]]
            self.launch(name, command)

    def launch(self, name: str, command: Sequence[str]) -> None:
        log = self.folder / f"{name}.log"
        self.processes[name] = Program(command, log=log, log_stdout=True, cwd=self.folder)

    def check(self) -> None:
        """Raises ClickException if a process has ended."""
        for name, process in self.processes.items():
            if process.poll() is not None:
                raise click.ClickException(process.death_message(name))

    def kill(self, name: str) -> None:
        self.processes.pop(name).close()

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(encoding="utf-8", errors="replace")

    def cpu_s(self) -> dict[str, float]:
        """What each process has used so far, as Linux counts it."""
        used = {}
        for name, process in self.processes.items():
            fields = Path(f"/proc/{process.pid}/stat").read_bytes().rpartition(b")")[2].split()
            used[name] = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        return used

    def close(self) -> None:
        for name in list(self.processes):
            self.kill(name)
