"""From a file's tables to the model."""

import os
from dataclasses import replace

from overlay.config.chain import CHAIN
from overlay.config.forward import read_forwards
from overlay.config.handoff import read_handoff
from overlay.config.identity import read_hop_key, read_identity
from overlay.config.keys import KEYS
from overlay.config.model import Config, ListenConfig, OverlayConfig, PathConfig
from overlay.config.monitor import read_monitor
from overlay.config.redis import read_redis
from overlay.config.spool import read_spool
from overlay.config.table import Table, fail, show
from overlay.config.toml_file import read_toml
from overlay.config.validate import TRANSPORTS, WHEN_SPENT
from overlay.core.settings import Use

VERSION = 1


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read and check a configuration and the key files that it names, or raise ConfigError."""
    document = read_document(path)
    overlay, paths, listens = read_overlay(document), read_paths(document), read_listens(document)
    if "gateway" in document:
        fail(document.source, "this is a gateway's file, not a node's. Use `overlay gateway`.")
    if not paths and not listens and "redis" not in document:
        fail(
            document.source,
            "it has no [[path]] (for a train) or [[listen]] (for a wayside). Add one.",
        )
    files = read_identity(document.table("identity"), [path.peer for path in paths])
    forwards = read_forwards(document)
    config = Config(
        document.source,
        files.loaded,
        overlay,
        paths,
        listens,
        forwards=forwards,
        handoff=read_handoff(document),
        spool=read_spool(document),
        monitor=read_monitor(document),
        redis=read_redis(document),
        files=files,
    )
    if CHAIN in [path.transport for path in paths] + [listen.transport for listen in listens]:
        config = replace(config, hop_key=read_hop_key(document.table("identity"), files.loaded))
    config.settings()
    return config


def read_document(path: str | os.PathLike[str]) -> Table:
    document = read_toml(path)
    # Before the keys: a later version's new keys are not misspellings.
    if (version := document.integer("version", VERSION)) != VERSION:
        document.fail(
            "version",
            f"is {show(version)}, but this release reads version {VERSION}. "
            "Upgrade railoverlay, or correct the number.",
        )
    document.refuse_unknown_keys()
    return document


def read_overlay(document: Table) -> OverlayConfig:
    table = document.table("overlay")
    integers = [key for key in KEYS["overlay"] if key != "in_order"]
    return OverlayConfig(
        **table.present(table.integer, *integers), in_order=table.boolean("in_order", False)
    )


def read_paths(document: Table) -> tuple[PathConfig, ...]:
    return tuple(_read_path(table) for table in document.tables("path"))


def _read_path(table: Table) -> PathConfig:
    if "address" in table and "remote" not in table:
        table.fail("address", "belongs in [[listen]], or beside remote on a chain. Write remote.")
    name, peer, remotes = table.text("name"), table.text("peer"), table.addresses("remote")
    for key in ("budget_hours", "when_spent"):
        if key in table and "budget_mb" not in table:
            table.fail(key, "has no effect without budget_mb. Add that, or remove this.")
    interfaces = table.one_or_more_texts("interface") if "interface" in table else []
    return PathConfig(
        name,
        peer,
        table.choice("transport", TRANSPORTS, "udp"),
        remotes[0],
        Use(table.choice("use", list(Use))),
        other_remotes=remotes[1:],
        when_spent=table.choice("when_spent", WHEN_SPENT, WHEN_SPENT[0]),
        **table.present(table.integer, "heartbeat_ms", "misses", "dscp", "frame_bytes"),
        **table.present(table.integer, "round_trip_ms_max", "budget_hours", "relays_max"),
        **table.present(table.integer, "test_interval_s"),
        **table.present(table.number, "loss_percent_max", "budget_mb"),
        interface=interfaces[0] if interfaces else None,
        other_interfaces=tuple(interfaces[1:]),
        **table.present(table.text, "source"),
        **table.present(table.address, "address"),
    )


def read_listens(document: Table) -> tuple[ListenConfig, ...]:
    return tuple(
        ListenConfig(
            table.text("name"),
            table.choice("transport", TRANSPORTS, "udp"),
            table.address("address"),
            remotes=table.addresses("remote") if "remote" in table else (),
            **table.present(table.text, "interface"),
            **table.present(table.integer, "dscp", "relay_kbps"),
        )
        for table in document.tables("listen")
    )
