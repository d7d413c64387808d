"""A gateway's file. It names certificates only: a gateway has no key."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from overlay.config import keyfiles
from overlay.config.keys import KEYS
from overlay.config.load import read_document, read_listens
from overlay.config.model import ListenConfig
from overlay.config.monitor import MonitorConfig, check_monitor, read_monitor
from overlay.config.redis import RedisConfig, read_redis
from overlay.config.table import Table, fail, place_of, show
from overlay.config.validate import check_listens
from overlay.core.crypto.identity import NAME_RULE, Member, Role
from overlay.core.settings import NAME_PATTERN

TRANSPORTS = ("udp", "quic")
LISTENS_MAX = 64
_TABLES = ("version", "gateway", "redis", "listen", "monitor")


@dataclass(frozen=True, slots=True)
class GatewayConfig:
    source: str
    name: str
    wayside: Member
    redis: RedisConfig
    listens: tuple[ListenConfig, ...]
    monitor: MonitorConfig | None = None


def is_gateway_file(path: str | os.PathLike[str]) -> bool:
    return "gateway" in read_document(path)


def load_gateway(path: str | os.PathLike[str]) -> GatewayConfig:
    """Read and check a gateway's configuration, or raise ConfigError."""
    document = read_document(path)
    source = document.source
    if "gateway" not in document:
        fail(source, "it has no [gateway]. Give a gateway's file, or run a node by `overlay run`.")
    for key in KEYS[""]:
        if key in document and key not in _TABLES:
            document.fail(key, "has no place in a gateway's file. Move it to the wayside's.")
    table = document.table("gateway")
    name = table.text("name", Path(source).stem)
    if not re.fullmatch(NAME_PATTERN, name):
        table.fail("name", f"is {show(name)}, which is not allowed. Use {NAME_RULE}.")
    redis = read_redis(document)
    if redis is None:
        fail(source, "a gateway reaches the control server through [redis]. Add that table.")
    check_monitor(source, monitor := read_monitor(document))
    return GatewayConfig(source, name, _read_wayside(table), redis, _listens(document), monitor)


def _read_wayside(table: Table) -> Member:
    folder, key = Path(table.source).parent, "authority"
    try:
        name = table.text(key, keyfiles.AUTHORITY_CERTIFICATE)
        authority = keyfiles.read_authority(folder / name.replace("\\", "/"))
        key = "wayside"
        name = table.text(key, "wayside.crt")
        wayside = keyfiles.read_member(folder / name.replace("\\", "/"), authority)
    except keyfiles.KeyFileError as error:
        table.fail(key, f"cannot be used: {error} Name {key}.crt, relative to this file.")
    if wayside.role is not Role.WAYSIDE:
        table.fail(key, f"is the certificate of a {wayside.role}. Name the wayside's.")
    return wayside


def _listens(document: Table) -> tuple[ListenConfig, ...]:
    source, listens = document.source, read_listens(document)
    if not 1 <= len(listens) <= LISTENS_MAX:
        fail(source, f"it has {len(listens)} [[listen]]. Give a gateway 1 to {LISTENS_MAX}.")
    for index, listen in enumerate(listens):
        place = place_of("listen", index, listen.name)
        if listen.transport not in TRANSPORTS:
            fail(source, f'transport in {place} must be "udp" or "quic" on a gateway.')
        if listen.remotes:
            fail(source, f"remote in {place} is only for a chain. Remove it.")
    check_listens(source, listens)
    return listens
