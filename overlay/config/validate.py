"""What a configuration must satisfy, whether it came from a file or was made in code."""

from __future__ import annotations

import importlib.util
import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from overlay.config.chain import CHAIN, check_chain
from overlay.config.forward import check_forwards
from overlay.config.table import fail, place_of, show, suggest
from overlay.core import settings
from overlay.core.crypto.identity import NAME_RULE, Role
from overlay.core.settings import NAME_PATTERN, PATHS_PER_PEER_MAX
from overlay.util.address import Address, ip_of
from overlay_common.extras import install_command

if TYPE_CHECKING:
    from overlay.config.model import Config, ListenConfig, PathConfig

TRANSPORTS = ("udp", "quic", "adhoc", CHAIN)
# What a DATAGRAM frame holds in a packet of 1,200 bytes, whatever the connection id.
QUIC_FRAME_BYTES_MAX = 1158
WHEN_SPENT = ("last-resort", "stop")
FAILBACK_MS_MAX = 3_600_000
REMOTES_MAX = 8
INTERFACE_PATTERN = r"[^\s/\x00]{1,15}"

# For each number: the least, the most, and what goes wrong below the least.
_LIMITS: dict[str, tuple[float, float, str]] = {
    "heartbeat_ms": (
        settings.HEARTBEAT_MS_MIN,
        settings.HEARTBEAT_MS_MAX,
        "no host keeps so short an interval",
    ),
    "misses": (
        settings.MISSES_MIN,
        settings.MISSES_MAX,
        "the ordinary wait for a heartbeat would take a path down",
    ),
    "lifetime_ms": (1, settings.LIFETIME_MS_MAX, "every message would expire before it left"),
    "failback_ms": (0, FAILBACK_MS_MAX, "a wait cannot be negative"),
    "frame_bytes": (
        settings.FRAME_BYTES_MIN,
        settings.FRAME_BYTES_MAX,
        "headers would leave too little for messages",
    ),
    "relays_max": (0, settings.RELAYS_MAX, "a count is not negative"),
    "relay_kbps": (16, 1_000_000, "not even one train could be polled"),
    "chain_gap_us": (0, 100_000, "a wait cannot be negative"),
    "dscp": (0, 63, "a code point is not negative"),
    "loss_percent_max": (1, 99, "it is in percent, and one lost frame would exceed it"),
    "round_trip_ms_max": (1, 60_000, "every round trip would exceed it"),
    "budget_mb": (0.001, 1_000_000_000, "joining alone would spend it"),
    "test_interval_s": (5, 30 * 86_400, "one test would run into the next"),
    "budget_hours": (1, 366 * 24, "a budget lasts an hour at least"),
}


def check(config: Config) -> None:
    """Raise ConfigError at the first thing that is wrong."""
    check_numbers(config.source, "[overlay]", config.overlay)
    _check_rows(config.source, "path", config.paths)
    check_listens(config.source, config.listens)
    _check_role(config)
    _check_paths(config)
    check_chain(config)
    check_forwards(config)


def check_numbers(source: str, place: str, values: object) -> None:
    for key, (least, most, harm) in _LIMITS.items():
        value = getattr(values, key, None)
        if value is None or least <= value <= most:
            continue
        cause = f"but {harm}" if value < least else "which is over the limit"
        fail(source, f"{key} in {place} is {show(value)}, {cause}. Use {least} to {most}.")


def _check_rows(source: str, kind: str, rows: Sequence[PathConfig | ListenConfig]) -> None:
    seen = set()
    for index, row in enumerate(rows):
        place = place_of(kind, index, row.name)
        if not re.fullmatch(NAME_PATTERN, row.name):
            fail(source, f"name in {place} is not allowed. Use {NAME_RULE}.")
        if row.name in seen:
            fail(source, f"name in {place} is used twice. Give each [[{kind}]] its own name.")
        if row.transport not in TRANSPORTS:
            choices = ", ".join(map(show, TRANSPORTS))
            fail(source, f"transport in {place} is {show(row.transport)}. Choose from {choices}.")
        for interface in (row.interface, *getattr(row, "other_interfaces", ())):
            if interface is not None and not re.fullmatch(INTERFACE_PATTERN, interface):
                fail(
                    source,
                    f"interface in {place} is {show(interface)}, which cannot name one. "
                    'Use a name that `ip link` shows, such as "wlan0".',
                )
        if row.transport == "quic" and not _has_aioquic():
            fail(
                source,
                f'transport in {place} is "quic", which '
                f"needs the extra 'quic'. Run: {install_command('quic')}",
            )
        for key in ("relays_max", "relay_kbps"):
            if getattr(row, key, None) is not None and row.transport != "adhoc":
                fail(source, f'{key} in {place} is only for transport = "adhoc". Remove it.')
        check_numbers(source, place, row)
        seen.add(row.name)


def _has_aioquic() -> bool:
    try:
        return importlib.util.find_spec("aioquic") is not None
    except ImportError:
        return False


def _check_role(config: Config) -> None:
    member = config.identity.member
    present = {"[[path]]": bool(config.paths), "[[listen]]": bool(config.listens)}
    if member.role is Role.TRAIN:
        present["[[listen]]"] = any(listen.transport != "adhoc" for listen in config.listens)
    needed, barred = (
        ("[[path]]", "[[listen]]") if member.role is Role.TRAIN else ("[[listen]]", "[[path]]")
    )
    who = f"by its certificate {member.name} is a {member.role}"
    if present[barred]:
        fail(
            config.source,
            f"{who}, which has no {barred}: trains open paths, and the wayside listens. "
            f"Use {needed}, or name another certificate. "
            'A train listens only with transport = "adhoc", to relay.',
        )
    if not present[needed] and not config.redis:
        fail(config.source, f"{who}, which reaches nobody without a {needed}. Add one.")


def _check_paths(config: Config) -> None:
    source = config.source
    peers = {member.name: member for member in config.identity.peers}
    counts = Counter(path.peer for path in config.paths)
    for index, path in enumerate(config.paths):
        place = place_of("path", index, path.name)
        peer_is = f"peer in {place} is {show(path.peer)}"
        if path.peer == config.identity.member.name:
            fail(source, f"{peer_is}, which is this node. Name the wayside.")
        if path.peer not in peers:
            advice = suggest(path.peer, peers) or " Add its certificate there."
            fail(source, f"{peer_is}, but peers in [identity] has no such certificate.{advice}")
        if counts[path.peer] > PATHS_PER_PEER_MAX:
            fail(
                source,
                f"{counts[path.peer]} paths lead to {path.peer}. "
                f"Keep at most {PATHS_PER_PEER_MAX}.",
            )
        if path.test_interval_s is not None and path.use != settings.Use.JOIN_ON_FAILURE:
            fail(
                source,
                f'test_interval_s in {place} is only for use = "join-on-failure", since heartbeats '
                "test every other path all the time. Remove it.",
            )
        if path.when_spent not in WHEN_SPENT:
            fail(source, f"when_spent in {place} must be {' or '.join(map(show, WHEN_SPENT))}.")
        frame_bytes = path.frame_bytes or config.overlay.frame_bytes
        if path.transport == "quic" and frame_bytes > QUIC_FRAME_BYTES_MAX:
            fail(
                source,
                f"frame_bytes for {place} is {frame_bytes}, more than a DATAGRAM frame of QUIC "
                f"holds. Give that path a frame_bytes of at most {QUIC_FRAME_BYTES_MAX}.",
            )
        _check_addresses(source, place, path)


def _check_addresses(source: str, place: str, path: PathConfig) -> None:
    if len(path.remotes) > REMOTES_MAX:
        fail(source, f"remote in {place} has {len(path.remotes)} addresses. Keep {REMOTES_MAX}.")
    for remote in path.remotes:
        if remote.is_wildcard or remote.port == 0:
            fail(
                source,
                f'remote in {place} is "{remote}", which nothing can be sent to. '
                f"Give the address and the port at which {path.peer} is reached.",
            )
    if path.source is None:
        return
    source_is, own = f"source in {place} is {show(path.source)}", ip_of(path.source)
    if own is None:
        fail(source, f"{source_is}, but must be an IP address of this machine, with no port.")
    if all((ip := ip_of(remote.host)) and ip.version != own.version for remote in path.remotes):
        fail(source, f"{source_is}, but no remote is IPv{own.version}. Use one kind for both.")


def check_listens(source: str, listens: Sequence[ListenConfig]) -> None:
    _check_rows(source, "listen", listens)
    owners: dict[tuple[Address, str | None], str] = {}
    for index, listen in enumerate(listens):
        place = place_of("listen", index, listen.name)
        # Radios may all use one address, each on its own interface.
        spot = listen.address, listen.interface if listen.transport == CHAIN else None
        # Port 0 asks the system for a free port, so it cannot clash.
        if listen.address.port and spot in owners:
            fail(
                source,
                f'address in {place} is "{listen.address}", already in use by '
                f"{owners[spot]}. Choose another port.",
            )
        owners[spot] = place
