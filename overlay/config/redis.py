"""Reads `[redis]`, and the password and TLS files that it names. No error quotes a password."""

from pathlib import Path
from typing import TYPE_CHECKING

from overlay.config.document import Table
from overlay.config.errors import ConfigError, fail
from overlay.config.model import RedisConfig
from overlay.config.validate import TLS_FILES, check_redis
from overlay.util.address import Address
from overlay_common.text import TextFileError, read_text

if TYPE_CHECKING:
    import ssl

PASSWORD_BYTES_MAX = 4096


def read_redis(document: Table) -> RedisConfig | None:
    if "redis" not in document:
        return None
    table, folder = document.table("redis"), Path(document.source).absolute().parent
    redis = table.read(
        RedisConfig,
        addresses=_read_addresses(table),
        password=_read_password(table, folder),
        **{key: str(folder / table.text(key)) for key in TLS_FILES if key in table},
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


def tls_context(source: str, redis: RedisConfig) -> ssl.SSLContext | None:
    """The context checks the server's certificate and name, and no setting turns that off."""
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
