"""Says what a host lacks for a tunnel, and which commands mend that. Every call blocks."""

import errno
import os
import re
import sys
from pathlib import Path

from overlay.config import Config, TunConfig
from overlay.config.errors import fail
from overlay.tunnel.host.layout import Layout, address_in, first_layout
from overlay.tunnel.host.netlink import open_netlink
from overlay.tunnel.ip.device import CLONE_PATH

_CAP_NET_ADMIN = 12
_GRANT = "Grant it, as AmbientCapabilities=CAP_NET_ADMIN does in a systemd unit"


def may_administer() -> bool:
    found = re.search(r"^CapEff:\s*(\w+)", Path("/proc/self/status").read_text(), re.MULTILINE)
    return bool(found and int(found[1], 16) >> _CAP_NET_ADMIN & 1)


def refuse_unfit(config: Config) -> None:
    """Raise ConfigError for what no setting of this host can mend."""
    member = config.identity.member
    if not sys.platform.startswith("linux"):
        fail(
            config.source,
            f"[tun] needs Linux, and this system is {sys.platform}. "
            "Remove it, and carry UDP with [[forward]].",
        )
    if not member.prefixes.own:
        fail(
            config.source,
            f"[tun] needs an address, but the certificate of {member.name} has no prefix. "
            f"Give it one with `overlay renew {member.name} --network PREFIX`.",
        )


def refuse_unusable(config: Config, tun: TunConfig, *, follows: bool) -> None:
    """Raises ConfigError. Only a node that `follows` another may find the device open."""
    refuse_unfit(config)
    if missing := what_is_missing(config, tun):
        fail(config.source, missing)
    with open_netlink(tun.name) as netlink:
        if not follows and (link := netlink.link()) and link.is_attached:
            fail(config.source, _explain_busy(tun.name))


def what_is_missing(config: Config, tun: TunConfig) -> str | None:
    """Why this process could not use the device, with the fix."""
    try:
        os.close(os.open(CLONE_PATH, os.O_RDWR))
    except OSError as error:
        if may_administer():
            return _explain_clone(error)
        # Say both at once, or the user mends one only to meet the other.
        return (
            f"{_explain_clone(error)} This process also lacks CAP_NET_ADMIN, which it needs "
            f"unless the device {tun.name} was made for it beforehand."
        )
    with open_netlink(tun.name) as netlink:
        link = netlink.link()
        present = netlink.addresses(link) if link else set()
    if link and not link.is_tun:
        return f'name in [tun] is "{tun.name}", but that is no TUN device. Choose another name.'
    if may_administer():
        return None
    if link is None:
        commands = "; ".join(commands_to_make(config, tun))
        return (
            f"[tun] needs CAP_NET_ADMIN to make the device {tun.name}, and this process lacks it. "
            f"{_GRANT}, or make the device beforehand as root: {commands}"
        )
    wanted = map(address_in, config.identity.member.prefixes.own)
    absent = tuple(each for each in wanted if each not in present)
    problems = [f"lacks the address {each}" for each in absent] + ["is down"] * (not link.is_up)
    if not problems:
        return None
    mend = Layout(absent).commands(tun.name) + [f"ip link set {tun.name} up"] * (not link.is_up)
    return (
        f"the device {tun.name} {' and '.join(problems)}, and this process lacks CAP_NET_ADMIN. "
        f"{_GRANT}, or run as root: {'; '.join(mend)}"
    )


def commands_to_make(config: Config, tun: TunConfig) -> list[str]:
    return [
        f"ip tuntap add {tun.name} mode tun user {_user()}",
        f"ip link set {tun.name} mtu {tun.mtu} up",
        *first_layout(config, tun).commands(tun.name),
    ]


def explain_refusal(name: str, error: OSError) -> str:
    """Why the kernel did not let us make the device, or attach to it."""
    if error.filename == CLONE_PATH:
        return _explain_clone(error)
    if error.errno == errno.EBUSY:
        return _explain_busy(name)
    if error.errno == errno.EPERM:
        return (
            f"the device {name} does not belong to user {_user()}, and this process lacks "
            f"CAP_NET_ADMIN. {_GRANT}, or make the device anew with "
            f"`ip tuntap add {name} mode tun user {_user()}`."
        )
    return (
        f"the device {name} cannot be opened: {error.strerror}. "
        "One that is made beforehand must have `mode tun`, and no `multi_queue`."
    )


def _explain_busy(name: str) -> str:
    return (
        f"another process has the device {name} open. To replace a running node use --take-over, "
        "and to run another beside it set name in [tun]."
    )


def _explain_clone(error: OSError) -> str:
    if isinstance(error, PermissionError):
        fix = (
            f"Run `chmod 666 {CLONE_PATH}`, which is its usual mode, "
            f"and in a systemd unit set DeviceAllow={CLONE_PATH}."
        )
    else:
        fix = (
            "Run `modprobe tun`. A systemd unit must not set PrivateDevices, "
            f"and a container needs `--device {CLONE_PATH}`."
        )
    return f"[tun] needs {CLONE_PATH}, which cannot be opened: {error.strerror}. {fix}"


def _user() -> int:
    assert sys.platform != "win32"
    return os.geteuid()
