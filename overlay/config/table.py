"""Takes typed values out of a TOML file, with errors that name the file, the key and a fix."""

import difflib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeVar

from overlay.config.keys import HEADERS, KEYS
from overlay.util.address import Address
from overlay_common.text import printable

_SHOWN_CHARACTERS_MAX = 100


T = TypeVar("T")


class ConfigError(ValueError):
    """A configuration that no node can run on. The message gives the file, the place and a fix."""


def fail(source: str, problem: str) -> NoReturn:
    raise ConfigError(printable(f"{source}: {problem}")) from None


def show(value: object) -> str:
    """Write a value much as the file did."""
    try:
        return shorten(json.dumps(value, ensure_ascii=False, default=str))
    except (ValueError, RecursionError):
        return "too long to show"


def suggest(word: str, known: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the nearest known word, or nothing."""
    known, word = list(known), shorten(word).lower()
    abbreviated = [candidate for candidate in known if len(word) > 2 and word in candidate]
    near = difflib.get_close_matches(word, known, n=1) or abbreviated
    return f" Did you mean {show(near[0])}?" if near else ""


def place_of(kind: str, index: int, name: object) -> str:
    """Name one [[path]] or [[listen]] of a file."""
    return f"[[{kind}]] {show(name) if isinstance(name, str) else f'number {index + 1}'}"


class Table:
    """One table of a file. A getter without a default makes its key a required one."""

    def __init__(self, source: str, kind: str, place: str, values: dict[str, Any]) -> None:
        self.source = source
        self._kind = kind
        self._place = place
        self._values = values

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def fail(self, key: str, problem: str) -> NoReturn:
        fail(self.source, f"{key}{self._in_place()} {problem}")

    def refuse_unknown_keys(self) -> None:
        for key in self._values:
            if key not in KEYS[self._kind]:
                advice = _advise_on_key(key, KEYS[self._kind])
                fail(self.source, f"unknown key {show(key)}{self._in_place()}.{advice}")

    def table(self, key: str) -> "Table":
        values = self._values.get(key, {})
        if not isinstance(values, dict):
            self.fail(key, f"must be one table. Start it with the line [{key}].")
        table = Table(self.source, key, f"[{key}]", values)
        table.refuse_unknown_keys()
        return table

    def tables(self, key: str) -> list["Table"]:
        rows = self._values.get(key, [])
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            self.fail(key, f"must be a list of tables. Start each with the line [[{key}]].")
        tables = [
            Table(self.source, key, place_of(key, index, row.get("name", row.get("service"))), row)
            for index, row in enumerate(rows)
        ]
        for table in tables:
            table.refuse_unknown_keys()
        return tables

    def integer(self, key: str, default: int | None = None) -> int:
        return self._get(key, int, default, "a whole number, with no quotes and no unit")

    def number(self, key: str) -> float:
        if type(self._values.get(key)) is int:
            return self.integer(key)
        return self._get(key, float, None, "a number, with no quotes and no unit")

    def present(self, getter: Callable[[str], object], *keys: str) -> dict[str, Any]:
        """Those of `keys` that are set, as keyword arguments."""
        return {key: getter(key) for key in keys if key in self}

    def boolean(self, key: str, default: bool) -> bool:
        return self._get(key, bool, default, "true or false, with no quotes")

    def text(self, key: str, default: str | None = None) -> str:
        return self._get(key, str, default, "text in quotes").strip()

    def texts(self, key: str) -> list[str]:
        expected = 'a list of text in quotes, such as ["a", "b"]'
        values = self._get(key, list, [], expected)
        if not all(isinstance(value, str) for value in values):
            self.fail(key, f"is {show(values)}, but must be {expected}.")
        return [value.strip() for value in values]

    def one_or_more_texts(self, key: str) -> list[str]:
        if not isinstance(self._values.get(key), list):
            return [self.text(key)]
        if not self._values[key]:
            self.fail(key, "is empty. Fill it, or remove it.")
        return list(dict.fromkeys(self.texts(key)))

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        """Return one of `choices`, whatever the case and the way that its words are joined."""
        listed = ", ".join(map(show, choices))
        if default is None and key not in self:
            self.fail(key, f"is missing. Choose from {listed}.")
        text = self.text(key, default)
        by_letters = {choice.replace("-", ""): choice for choice in choices}
        letters = re.sub(r"[-_\s]", "", text.lower())
        if letters not in by_letters:
            self.fail(key, f"is {show(text)}.{suggest(text, choices)} Choose from {listed}.")
        return by_letters[letters]

    def address(self, key: str) -> Address:
        text = self._get(key, str, None, 'a host and a port in quotes, such as "192.0.2.1:47001"')
        return self._parse_address(key, text)

    def addresses(self, key: str) -> tuple[Address, ...]:
        """One address, or a list of them."""
        if not isinstance(self._values.get(key), list):
            return (self.address(key),)
        if not self._values[key]:
            self.fail(key, 'is empty. Give a host and a port, such as "192.0.2.1:47001".')
        return tuple(dict.fromkeys(self._parse_address(key, text) for text in self.texts(key)))

    def named_addresses(self, key: str) -> tuple[tuple[str, Address], ...]:
        expected = 'names with addresses, such as { train-1 = "127.0.0.1:7001" }'
        values = self._get(key, dict, None, expected)
        if not all(isinstance(text, str) for text in values.values()):
            self.fail(key, f"must be {expected}. Put a name that has a dot in quotes.")
        return tuple((name, self._parse_address(f"{key}.{name}", values[name])) for name in values)

    def _parse_address(self, key: str, text: str) -> Address:
        try:
            return Address.parse(text)
        except ValueError as error:
            self.fail(key, f"is {show(text)}, but {error}")

    def _get(self, key: str, kind: type[T], default: T | None, expected: str) -> T:
        value = self._values.get(key, default)
        if value is None:
            self.fail(key, f"is missing. Add it as {expected}.")
        # Not isinstance, to which `true` is an integer.
        if type(value) is not kind:
            self.fail(key, f"is {show(value)}, but must be {expected}.")
        return value

    def _in_place(self) -> str:
        return f" in {self._place}" if self._place else ""


def _advise_on_key(key: str, known: Sequence[str]) -> str:
    listed = f" The keys here are {', '.join(known)}."
    homes = [HEADERS.get(kind, "the top of the file") for kind in KEYS if key in KEYS[kind]]
    if homes:
        return f" It belongs in {' or '.join(homes)}.{suggest(key, known) or listed}"
    return suggest(key, known) or listed


def shorten(text: str, characters_max: int = _SHOWN_CHARACTERS_MAX) -> str:
    return text if len(text) <= characters_max else text[:characters_max] + "..."
