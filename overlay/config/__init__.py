"""A node's configuration: TOML in, frozen and checked values out."""

from overlay.config.forward import ForwardConfig
from overlay.config.handoff import HandoffConfig, load_policy
from overlay.config.load import load_config
from overlay.config.model import Config, ListenConfig, OverlayConfig, PathConfig
from overlay.config.monitor import MonitorConfig
from overlay.config.redis import RedisConfig
from overlay.config.spool import SpoolConfig
from overlay.config.table import ConfigError
from overlay.util.address import Address

__all__ = [
    "Address",
    "Config",
    "ConfigError",
    "ForwardConfig",
    "HandoffConfig",
    "ListenConfig",
    "MonitorConfig",
    "OverlayConfig",
    "PathConfig",
    "RedisConfig",
    "SpoolConfig",
    "load_config",
    "load_policy",
]
