"""Lets a configuration that is built in code take its values as a file gives them.

A class that is declared with `table` converts each field to the type in its annotation, or raises
ConfigError. Ranges, and rules that involve several fields, are checked when a node opens.
"""

import dataclasses
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial
from ipaddress import IPv4Address, IPv6Address
from types import NoneType
from typing import TYPE_CHECKING, Any, dataclass_transform, get_args, get_origin, get_type_hints

from overlay.config.errors import ConfigError
from overlay.util.address import PORT_MAX, Address
from overlay_common.toml import Field, advice, fields_of, find_choice

if TYPE_CHECKING:

    class Takes[Kept, Given]:
        """A field that holds a `Kept`, and may also be given a `Given`."""

        def __get__(self, instance: object, owner: type | None = None) -> Kept: ...

        def __set__(self, instance: object, value: Kept | Given) -> None: ...

else:

    class Takes:
        def __class_getitem__(cls, kinds):
            return kinds[0]


# The defaults of `Takes` fields, for which a type checker would refuse a plain None or ().
NONE: Any = None
EMPTY: Any = ()

_Convert = Callable[[Any], object]
# Release 0.1.0 took a computed amount such as 1000 / 3, so these fields round a fraction up.
_AMOUNTS = ("_us", "_ms", "_ms_max", "_s", "_hours", "_kbps", "_mb", "misses")


@dataclass(frozen=True, slots=True)
class FirstOf:
    """Goes in a field's `Annotated`. If given a list, the field `rest` gets all but the first."""

    rest: str


@dataclass(frozen=True, slots=True)
class LoadedBy:
    """Goes in a field's `Annotated`. If given the name of a file, the field gets its content."""

    load: Callable[[str], object]


class FieldError(ConfigError):
    """The reader of a file words this anew, with the key's place in that file."""

    field = problem = ""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def table[T](*, kw_only: bool = False) -> Callable[[type[T]], type[T]]:
    """Declare a frozen dataclass that converts its fields, in `dataclasses.replace` too."""

    def declare(kind: type[T]) -> type[T]:
        kind.__post_init__ = _convert_fields  # type: ignore[attr-defined]
        return dataclass(frozen=True, slots=True, kw_only=kw_only)(kind)

    return declare


def _convert_fields(self: Any) -> None:
    kind: type = type(self)
    for name, default, rest, convert in _plan(kind):
        if (value := getattr(self, name)) is default:
            continue
        try:
            if rest and isinstance(value, list | tuple):
                value, *others = dict.fromkeys(_each(convert, value)) or _refuse_empty()
                object.__setattr__(self, rest, tuple(others))
            object.__setattr__(self, name, convert(value))
        except ValueError as cause:
            if not rest and _means_unset(value, default):
                object.__setattr__(self, name, default)
                continue
            is_secret = not self.__dataclass_fields__[name].repr
            problem = f"is {'wrong' if is_secret else _show(value)}, but {cause}"
            error = FieldError(f"{name} in {kind.__name__} {problem}")
            error.field, error.problem = name, problem
            raise error from None


def _means_unset(value: object, default: object) -> bool:
    """As in release 0.1.0, an empty value switches a feature off, and None also leaves a number."""
    if default is None or default is False or default == ():
        return value is None or (isinstance(value, str | list) and not value)
    return value is None and type(default) in (int, float)


@cache
def _plan(kind: Any) -> list[tuple[str, object, str, _Convert]]:
    """Each field's name, default, `FirstOf.rest` and converter."""
    hints, plan = get_type_hints(kind), []
    for field in fields_of(kind):
        convert = _converter_of(field)
        if NoneType in get_args(hints[field.name]):
            convert = partial(_optional, convert)
        rest = next((each.rest for each in field.metadata if isinstance(each, FirstOf)), "")
        plan.append((field.name, kind.__dataclass_fields__[field.name].default, rest, convert))
    return plan


def _converter_of(field: Field) -> _Convert:
    if field.key.choices:
        return partial(_choice, field.key.choices)
    if field.type is int and field.name.endswith(_AMOUNTS):
        return partial(_integer, round_up=True)
    for each in field.metadata:
        if isinstance(each, LoadedBy):
            return partial(_loaded, field.type, each.load)
    return _converter(field.type)


def _converter(kind: Any) -> _Convert:
    if kind in _SIMPLE:
        return _SIMPLE[kind]
    if get_origin(kind) is tuple:
        return partial(_each, _converter(get_args(kind)[0]))
    if isinstance(kind, type) and issubclass(kind, Enum):
        choices = [member.value for member in kind]
        return lambda value: kind(_choice(choices, value))
    return partial(_instance, kind)


def _optional(convert: _Convert, value: object) -> object:
    return None if value is None else convert(value)


def _instance(kind: Any, value: object) -> object:
    if not isinstance(value, kind):
        raise ValueError(f"must be of the type {getattr(kind, '__name__', kind)}.")
    return value


def _loaded(kind: type, load: Callable[[str], object], value: object) -> object:
    if isinstance(value, kind):
        return value
    try:
        return load(_text(value))
    except ConfigError as error:
        raise ValueError(f"it cannot be used: {error}") from None


def _each(convert: _Convert, values: object) -> tuple[object, ...]:
    """A single value stands for a list of one."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        return (convert(values),)
    converted = []
    for value in values:
        try:
            converted.append(convert(value))
        except ValueError as cause:
            raise ValueError(f"{_show(value)} in it is wrong: {cause}") from None
    return tuple(converted)


def _refuse_empty() -> Any:
    raise ValueError("needs at least one value.")


def _choice(choices: Iterable[str], value: object) -> str:
    if isinstance(value, str) and (found := find_choice(value, choices)):
        return found
    raise ValueError(f"that is not a choice. {advice(str(value), choices)}")


def _text(value: object) -> str:
    if isinstance(value, IPv4Address | IPv6Address):
        return str(value)
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str):
        raise ValueError("must be a string.")
    return text


def _number(value: Any) -> float:
    """Whatever `float` takes but text, such as a Decimal or one of numpy's numbers."""
    if isinstance(value, numbers.Integral):
        return int(value)
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, str | bytes) and hasattr(value, "__float__"):
            return float(value)
    raise ValueError("must be a number, with no quotes and no unit.")


def _integer(value: object, *, round_up: bool = False) -> int:
    with suppress(ValueError, OverflowError):
        whole = math.ceil(number := _number(value))
        if round_up or whole == number:
            return whole
    raise ValueError("must be a whole number, with no quotes and no unit.")


def _boolean(value: object) -> bool:
    """Release 0.1.0 took any text for True. Text that may mean False is refused, not obeyed."""
    if isinstance(value, str) and value.lower() in ("", "1", "on", "true", "y", "yes"):
        return bool(value)
    with suppress(ValueError):
        return bool(_number(value))
    raise ValueError("must be True or False, with no quotes.")


def _address(value: object) -> Address:
    match value:
        case str():
            return Address.parse(value)
        case Address(host, port) if str(port).isdecimal() and type(port) is not int:
            return _address(Address(host, int(port)))
        case Address(str(host), _) if not set(host).isdisjoint("[] \0"):
            raise ValueError("has a host that is neither a bare IP address nor a host name.")
        case Address(str(), int(port)) if 0 <= port <= PORT_MAX:
            return value
    raise ValueError(f'must be a host and a port up to {PORT_MAX}, such as "192.0.2.1:47001".')


def _named_addresses(values: object) -> tuple[object, ...]:
    def pair(value: object) -> tuple[str, Address]:
        match value:
            case (str(name), address):
                return name, _address(address)
        raise ValueError('must be names with addresses, such as {"train-1": "127.0.0.1:7001"}.')

    return _each(pair, values.items() if isinstance(values, Mapping) else values)


_SIMPLE: dict[object, _Convert] = {
    str: _text,
    int: _integer,
    float: _number,
    bool: _boolean,
    Address: _address,
    tuple[tuple[str, Address], ...]: _named_addresses,
}
_show = reprlib.Repr(maxstring=100, maxother=100).repr
