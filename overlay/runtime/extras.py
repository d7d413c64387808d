"""Imports the optional libraries that a configuration needs, before a train waits for them."""

import sys
from contextlib import suppress
from importlib import import_module

from overlay.config import Config


def missing_extras(config: Config) -> list[str]:
    modules = {
        "overlay.cluster.backend": config.redis is not None,
        "overlay.transports.quic.client": any(row.transport == "quic" for row in config.paths),
        "overlay.transports.quic.listener": any(row.transport == "quic" for row in config.listens),
    }
    return [module for module, needed in modules.items() if needed and module not in sys.modules]


def import_extras(config: Config) -> None:
    """This blocks."""
    for module in missing_extras(config):
        with suppress(ImportError):  # the code that needs it names the missing extra
            import_module(module)
