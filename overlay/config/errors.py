"""How a configuration is refused."""

from typing import NoReturn

from overlay_common.text import printable
from overlay_common.toml import show


class ConfigError(ValueError):
    """A configuration that no node can run on. The message gives the file, the place and a fix."""


def fail(source: str, problem: str) -> NoReturn:
    raise ConfigError(printable(f"{source}: {problem}")) from None


def place_of(kind: str, index: int, name: object) -> str:
    """Name one table of a list, such as a [[path]]: by its name, or else by its number."""
    return f"[[{kind}]] {show(name) if isinstance(name, str) else f'number {index + 1}'}"
