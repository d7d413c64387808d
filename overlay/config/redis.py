"""`[redis]`: the servers through which gateways and the control server reach each other."""

from __future__ import annotations

import importlib.util
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from overlay.config.table import ConfigError, Table, fail, show
from overlay.core.crypto.identity import Role
from overlay.util.address import Address
from overlay_common.extras import install_command
from overlay_common.text import TextFileError, read_text

if TYPE_CHECKING:
    import ssl

    from overlay.config.model import Config

SERVERS_MAX = 7
LEASE_MS_MIN = 300
LEASE_MS_MAX = 60_000
PASSWORD_BYTES_MAX = 4096
_TLS_FILES = ("tls_authority", "tls_certificate", "tls_key")


@dataclass(frozen=True, slots=True)
class RedisConfig:
    """In the file, `addresses` is `address`: one, or a list."""

    addresses: tuple[Address, ...]
    _: KW_ONLY
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: bool = False
    tls_authority: str | None = None
    tls_certificate: str | None = None
    tls_key: str | None = None
    lease_ms: int = 1000


def read_redis(document: Table) -> RedisConfig | None:
    if "redis" not in document:
        return None
    table, folder = document.table("redis"), Path(document.source).absolute().parent
    redis = RedisConfig(
        _read_addresses(table),
        password=_read_password(table, folder),
        tls=table.boolean("tls", False),
        **table.present(table.text, "username"),
        **table.present(table.integer, "lease_ms"),
        **table.present(lambda key: str(folder / table.text(key)), *_TLS_FILES),
    )
    check_redis(document.source, redis)
    tls_context(document.source, redis)
    return redis


def _read_addresses(table: Table) -> tuple[Address, ...]:
    try:
        return table.addresses("address")
    except ConfigError as error:
        # The usual message quotes the value, and a URL may hold a password.
        if "://" in str(error) or "@" in str(error).removeprefix(table.source):
            table.fail("address", 'is no URL. Write "host:port", with password and tls beside it.')
        raise


def _read_password(table: Table, folder: Path) -> str | None:
    if "password_file" not in table:
        try:
            return table.text("password") if "password" in table else None
        except ConfigError:
            table.fail("password", "must be text in quotes.")
    if "password" in table:
        table.fail("password", "and password_file are both set. Keep one.")
    try:
        text = read_text(folder / table.text("password_file"), bytes_max=PASSWORD_BYTES_MAX).strip()
    except TextFileError as error:
        table.fail("password_file", f"cannot be used: {error}")
    if not text or "\n" in text:
        table.fail("password_file", "must name a file of one line, which is the password.")
    return text


def check_control_server(config: Config) -> None:
    if config.redis is None:
        return
    check_redis(config.source, config.redis)
    member = config.identity.member
    if member.role is not Role.WAYSIDE:
        fail(config.source, f"[redis] is for a wayside, but {member.name} is a {member.role}.")
    if config.listens:
        fail(
            config.source,
            "a wayside with [redis] has no [[listen]], since only a gateway can keep two control "
            "servers from both answering. Move each [[listen]] to a gateway's file.",
        )


def check_redis(source: str, redis: RedisConfig) -> None:
    if not 1 <= len(redis.addresses) <= SERVERS_MAX:
        count = len(redis.addresses)
        fail(source, f"address in [redis] has {count} servers. Give 1 to {SERVERS_MAX}.")
    for address in redis.addresses:
        if address.is_wildcard or address.port == 0:
            fail(source, f'address in [redis] is "{address}". Give one at which Redis is reached.')
    if not LEASE_MS_MIN <= redis.lease_ms <= LEASE_MS_MAX:
        fail(
            source,
            f"lease_ms in [redis] is {show(redis.lease_ms)}, "
            f"but must be from {LEASE_MS_MIN} to {LEASE_MS_MAX}.",
        )
    if redis.password == "":
        fail(source, "password in [redis] is empty. Fill it, or remove it.")
    for key in _TLS_FILES:
        if getattr(redis, key) and not redis.tls:
            fail(source, f"{key} in [redis] has no effect without tls = true. Add that.")
    if redis.tls_key and not redis.tls_certificate:
        fail(source, "tls_key in [redis] has no effect without tls_certificate. Add that.")
    if importlib.util.find_spec("coredis") is None:
        fail(source, f"[redis] needs the extra 'gateway'. Run: {install_command('gateway')}")


def tls_context(source: str, redis: RedisConfig) -> ssl.SSLContext | None:
    """It checks the server's certificate and name, and no setting turns that off."""
    if not redis.tls:
        return None
    import ssl

    keys = "tls_authority"
    try:
        context = ssl.create_default_context(cafile=redis.tls_authority)
        if redis.tls_certificate:
            keys = "tls_certificate or tls_key"
            # With no passphrase given, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(redis.tls_certificate, redis.tls_key, password="")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        fail(source, f"{keys} in [redis] cannot be used: {cause}. Name an unencrypted PEM file.")
    return context
