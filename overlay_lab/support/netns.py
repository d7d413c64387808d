"""Hosts, links and faults made of Linux's network namespaces. Needs root, iproute2 and nftables.

    with Namespaces() as namespaces:
        train, wayside = namespaces.add("train"), namespaces.add("wayside")
        train.link("wifi", ["192.0.2.2/24"], wayside, "wifi", ["192.0.2.1/24"])
        subprocess.Popen(train.command("overlay", "run", "train-1.toml"))

Nothing is joined to the machine's own network, so no datagram can leave.
"""

import ctypes
import os
import secrets
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

_CLONE_NEWNET = 0x40000000
_HOOKS = ("input", "forward", "output")
_TABLES = (
    "table inet faults {\n"
    + "".join(f"chain {hook} {{ type filter hook {hook} priority 0; }}\n" for hook in _HOOKS)
    + "}"
)
_SYSCTLS = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv6/conf/all/forwarding": 1,
    # A new address would be of no use for its first second or two.
    "ipv6/conf/default/accept_dad": 0,
}


class NamespaceError(Exception):
    """A system command failed. The message has the command, and what it said."""


def _run(*command: str, script: str = "") -> str:
    done = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
    if done.returncode:
        raise NamespaceError(f"{' '.join(command)}: {script}\n{done.stderr.strip()}")
    return done.stdout


def _enter(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise NamespaceError(f"setns: {os.strerror(ctypes.get_errno())}")


class Host:
    """One namespace. It forwards, so it can be a router too."""

    def __init__(self, name: str) -> None:
        self.name = name

    def command(self, *command: str) -> list[str]:
        """The arguments that run `command` on this host, as the same process."""
        return ["ip", "netns", "exec", self.name, *command]

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets, threads and processes that this thread starts meanwhile are on this host.

        Threads stay there, and Trio reuses its own: start processes with `command` instead.
        """
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            _enter(there.fileno())
            try:
                yield
            finally:
                _enter(home.fileno())

    def run(self, *command: str, script: str = "") -> str:
        with self.entered():
            return _run(*command, script=script)

    def ip(self, *lines: str) -> None:
        self.run("ip", "-batch", "-", script="\n".join(lines))

    def nft(self, *lines: str) -> None:
        """All the lines take effect at one instant."""
        self.run("nft", "-f", "-", script="\n".join(lines))

    def sysctl(self, name: str, value: int) -> None:
        """`name` is a path below /proc/sys/net."""
        with self.entered():
            Path("/proc/sys/net", name).write_text(str(value))

    def interface_bytes(self, interface: str) -> int:
        """Received and sent so far, from the Ethernet header on."""
        with self.entered():
            lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        figures = dict(line.strip().split(":") for line in lines[2:])[interface].split()
        return int(figures[0]) + int(figures[8])

    def link(
        self,
        interface: str,
        addresses: Sequence[str],
        other: Host,
        other_interface: str,
        other_addresses: Sequence[str],
    ) -> None:
        """A veth pair. `ip("link del NAME")` at either end removes both."""
        pair = f"link add {interface} type veth peer name {other_interface} netns {other.name}"
        self.ip(pair, *_bring_up(interface, addresses))
        other.ip(*_bring_up(other_interface, other_addresses))

    def drop(self, match: str, hook: str = "input") -> None:
        """Silently, but on the "output" hook, where a local sender gets EPERM."""
        self.nft(f"add rule inet faults {hook} {match} drop")

    def cut(self, interface: str) -> None:
        """Nothing that arrives on `interface` gets further, and no sender is told."""
        self.nft(
            *(f'add rule inet faults {hook} iifname "{interface}" drop' for hook in _HOOKS[:2])
        )

    def mend(self) -> None:
        """Undo every `drop` and `cut`."""
        self.nft("flush table inet faults")

    def masquerade(self, interface: str, ports: str = "20000-29999") -> None:
        """Source NAT of UDP that leaves by `interface`. Flows keep the port that they have."""
        self.nft(
            "add table inet nat",
            "add chain inet nat out { type nat hook postrouting priority 100; }",
            "flush chain inet nat out",
            f'add rule inet nat out oifname "{interface}" meta l4proto udp masquerade to :{ports}',
        )


def _bring_up(interface: str, addresses: Sequence[str]) -> list[str]:
    return [*(f"addr add {each} dev {interface}" for each in addresses), f"link set {interface} up"]


class Namespaces:
    """Makes hosts under names of its own, and deletes them all on leaving `with`."""

    def __init__(self) -> None:
        self._prefix = f"overlay-{os.getpid()}-{secrets.token_hex(3)}"
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def add(self, name: str) -> Host:
        host = Host(f"{self._prefix}-{name}")
        _run("ip", "netns", "add", host.name)
        self._cleanup.callback(_run, "ip", "netns", "del", host.name)
        host.ip("link set lo up")
        host.nft(_TABLES)
        for setting, value in _SYSCTLS.items():
            host.sysctl(setting, value)
        return host


def why_unavailable() -> str | None:
    """None if this machine and this user can make namespaces."""
    if not sys.platform.startswith("linux"):
        return "network namespaces need Linux"
    for program, package in (("ip", "iproute2"), ("nft", "nftables")):
        if not shutil.which(program):
            if os.geteuid():  # it may well be installed, in a folder that only root's PATH has
                return f"network namespaces need root, and {package}"
            return f"{package} is not installed"
    try:
        with Namespaces() as namespaces:
            namespaces.add("trial").masquerade("lo")
    except (NamespaceError, OSError) as error:
        return f"network namespaces with nftables cannot be made (root is needed): {error}"
    return None
