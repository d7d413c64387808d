"""A gateway's file. It names certificates only: a gateway has no key."""

import os
import re
from pathlib import Path

from overlay.config import keyfiles
from overlay.config.document import KEYS, Table, read_document
from overlay.config.errors import fail, place_of
from overlay.config.load import read_listens, read_monitor
from overlay.config.model import (
    GatewayConfig,
    GatewayKeys,
    ListenConfig,
)
from overlay.config.redis import read_redis
from overlay.config.validate import check_listens, check_monitor
from overlay.core.crypto.identity import NAME_RULE, Member, Role
from overlay.core.settings import NAME_PATTERN
from overlay_common.toml import show

TRANSPORTS = ("udp", "quic")
LISTENS_MAX = 64
_TABLES = ("version", "gateway", "redis", "listen", "monitor")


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
    keys = table.read(GatewayKeys)
    name = Path(source).stem if keys.name is None else keys.name
    if not re.fullmatch(NAME_PATTERN, name):
        table.fail("name", f"is {show(name)}, which is not allowed. Use {NAME_RULE}.")
    redis = read_redis(document)
    if redis is None:
        fail(source, "a gateway reaches the control server through [redis]. Add that table.")
    check_monitor(source, monitor := read_monitor(document))
    wayside = _read_wayside(table, keys)
    return GatewayConfig(source, name, wayside, redis, _listens(document), monitor)


def _read_wayside(table: Table, keys: GatewayKeys) -> Member:
    folder, key = Path(table.source).parent, "authority"
    try:
        authorities = keyfiles.read_authorities(folder / keys.authority.replace("\\", "/"))
        key = "wayside"
        wayside = keyfiles.read_member(folder / keys.wayside.replace("\\", "/"), authorities)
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
