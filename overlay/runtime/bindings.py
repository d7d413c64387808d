"""From a configuration to socket options, refusing what this system cannot do."""

from collections.abc import Iterator

from overlay.config import Config, ListenConfig, PathConfig
from overlay.config.errors import fail, place_of
from overlay.transports.broadcast import is_broadcast, is_multicast
from overlay.transports.socket_options import (
    Binding,
    why_no_broadcast_bind,
    why_no_dscp,
    why_no_interface,
)


def binding_of(config: Config, row: PathConfig | ListenConfig) -> Binding:
    source = row.source if isinstance(row, PathConfig) else None
    dscp = config.overlay.dscp if row.dscp is None else row.dscp
    groups = _groups_of(config, row) if isinstance(row, ListenConfig) else ()
    return Binding(row.interface, source, dscp, groups=groups)


def _groups_of(config: Config, listen: ListenConfig) -> tuple[str, ...]:
    """A relay on a wildcard address hears the groups that it calls itself on that port."""
    if listen.transport != "adhoc" or not listen.address.is_wildcard:
        return ()
    groups = (
        remote.host.partition("%")[0]
        for path in config.paths
        if path.transport == "adhoc"
        for remote in path.remotes
        if remote.port == listen.address.port and is_multicast(remote.host)
    )
    return tuple({group: None for group in groups if ":" in listen.address.host or "." in group})


def rows_of(config: Config) -> Iterator[tuple[str, PathConfig | ListenConfig]]:
    """Each path and listener, after the words that an error names it by."""
    for index, path in enumerate(config.paths):
        yield place_of("path", index, path.name), path
    for index, listen in enumerate(config.listens):
        yield place_of("listen", index, listen.name), listen


def refuse_unsupported(config: Config) -> None:
    """Raise ConfigError, naming the setting, if one needs an option that is missing here."""
    for place, row in rows_of(config):
        if row.interface and (why := why_no_interface()):
            instead = "source" if isinstance(row, PathConfig) else "address"
            fail(
                config.source,
                f"interface in {place} cannot be used: {why}. "
                f"Remove it, and give that interface's IP address as {instead}.",
            )
        why = why_no_broadcast_bind()
        if why and isinstance(row, ListenConfig) and is_broadcast(row.address.host):
            fail(
                config.source,
                f"address in {place} cannot be used: {why}. Use 0.0.0.0:{row.address.port}.",
            )
        if binding_of(config, row).dscp and (why := why_no_dscp()):
            table = "[overlay]" if row.dscp is None else place
            fail(config.source, f"dscp in {table} cannot be used: {why}. Remove it.")
