"""Parses TOML, and checks each table against the class that declares its keys.

That class is a dataclass or a msgspec Struct. A field's name is its key, its annotation says what
the value must be, and a field with no default is required. Each error gives the key, its place and
a fix, where msgspec's own would speak of Python's types.
"""

import difflib
import inspect
import json
import re
import tomllib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from types import NoneType
from typing import Annotated, Any, Literal, NoReturn, get_args, get_origin, get_type_hints

import msgspec

from overlay_common.text import Refuse, printable

_SHOWN_CHARACTERS_MAX = 100
# Text copied from a web page or a word processor is often spaced with these.
_WIDE_SPACES = "\u00a0\u202f\u3000"

# tomllib takes time and memory in the square of the number of parts in a dotted key.
KEY_PARTS_MAX = 8
# A comment or a string. One that is never closed matches too, so that no text is scanned twice.
_COMMENT_OR_STRING = re.compile(
    r"#[^\n]*"
    r'|"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{KEY_PARTS_MAX}}}")


def parse(text: str, refuse: Refuse) -> dict[str, Any]:
    bare = _COMMENT_OR_STRING.sub(lambda found: "_" + "\n" * found[0].count("\n"), text)
    if key := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, key.start()) + 1
        refuse(
            f"line {line} has a dotted key of more than {KEY_PARTS_MAX} parts, and no setting "
            "has so many. If it is a value, put it in quotes."
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        refuse(f"not valid TOML: {_shorten(str(error), 300)}.{_advise_on_syntax(text, str(error))}")
    except ValueError, RecursionError:
        refuse("not valid TOML: a value is too long or too deeply nested.")


def _advise_on_syntax(text: str, error: str) -> str:
    found = re.search(r"\(at line (\d+),[^(]*$", error)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    if re.search("[\u201c\u201d\u201e\u2018\u2019]", line):
        fix = "Use straight quotes."
    elif any(space in line for space in _WIDE_SPACES):
        fix = "Replace its non-breaking spaces with plain ones."
    elif "\\" in line:
        fix = "Write file names with / or in single quotes."
    elif "twice" in error or "overwrite" in error:
        fix = "Set each key once, and write a header that repeats in double brackets."
    elif re.search(r"=\s*-?\d+,\d", line):
        fix = "Write a number with a decimal point, and with no separator of thousands."
    else:
        fix = 'Write key = "text" or key = 100, with no unit, and start comments with #.'
    if "passw" in line.lower() or "@" in line.partition("://")[2]:
        return f" The line may hold a password, so it is not shown. {fix}"
    return f" The line is `{_shorten(line.strip())}`. {fix}"


def show(value: object) -> str:
    """Write a value much as the file did."""
    try:
        return _shorten(json.dumps(value, ensure_ascii=False, default=str))
    except ValueError, RecursionError:
        return "too long to show"


def suggest(word: str, known: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the nearest known word, or nothing."""
    known, word = list(known), _shorten(word).lower()
    abbreviated = [candidate for candidate in known if len(word) > 2 and word in candidate]
    near = difflib.get_close_matches(word, known, n=1) or abbreviated
    return f" Did you mean {show(near[0])}?" if near else ""


def advice(word: str, known: Iterable[str]) -> str:
    """The known word that was probably meant, and then all of them."""
    known = list(known)
    return f"{suggest(word, known)} Choose from {', '.join(known)}.".lstrip()


def find_choice(text: str, choices: Iterable[str]) -> str | None:
    """The choice that `text` names, whatever the case and the way that its words are joined."""
    letters = re.sub(r"[-_\s]", "", text.lower())
    return next((choice for choice in choices if choice.replace("-", "") == letters), None)


def _shorten(text: str, characters_max: int = _SHOWN_CHARACTERS_MAX) -> str:
    return printable(text if len(text) <= characters_max else text[:characters_max] + "...")


@dataclass(frozen=True, slots=True)
class Key:
    """Goes in a field's `Annotated`, where the file differs from the class."""

    # The keys that set the field, if not its own name. Empty if it has no key of its own.
    names: tuple[str, ...] | None = None
    choices: tuple[str, ...] = ()
    # The value for a file that leaves the key out, where the class itself requires one.
    default: str | None = None


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    keys: tuple[str, ...]
    required: bool
    annotation: Any  # without the `| None` of an optional key
    type: Any  # without `Annotated` too
    metadata: tuple[object, ...]
    key: Key


# A cache, since a simulation checks the configurations of thousands of nodes.
_FIELDS: dict[type, tuple[Field, ...]] = {}


def fields_of(kind: type) -> tuple[Field, ...]:
    if kind not in _FIELDS:
        _FIELDS[kind] = _inspect_fields(kind)
    return _FIELDS[kind]


def _inspect_fields(kind: type) -> tuple[Field, ...]:
    hints, fields = get_type_hints(kind, include_extras=True), []
    for name, parameter in inspect.signature(kind).parameters.items():
        annotation = hints[name]
        if NoneType in get_args(annotation):
            annotation = get_args(annotation)[0]
        is_annotated = get_origin(annotation) is Annotated
        bare, *metadata = get_args(annotation) if is_annotated else (annotation,)
        key = next((each for each in metadata if isinstance(each, Key)), Key())
        keys = (name,) if key.names is None else key.names
        required = parameter.default is parameter.empty
        fields.append(Field(name, keys, required, annotation, bare, tuple(metadata), key))
    return tuple(fields)


def keys_of(kind: type) -> tuple[str, ...]:
    return tuple(key for field in fields_of(kind) for key in field.keys)


class Table:
    """One table of a file. `place` names it in errors, and is empty for the top of the file.

    A getter that is given no default requires its key.
    """

    def __init__(self, values: dict[str, Any], place: str, refuse: Refuse) -> None:
        self._values = values
        self._in_place = f" in {place}" if place else ""
        self._refuse = refuse

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def fail(self, key: str, problem: str) -> NoReturn:
        self._refuse(f"{key}{self._in_place} {problem}")

    def read[T](self, kind: type[T], **given: object) -> T:
        """Make a `kind` from the table. The caller has read the fields in `given` itself."""
        self.refuse_unknown_keys(keys_of(kind))
        values = {
            field.name: self._read_field(field.keys[0], field)
            for field in fields_of(kind)
            if field.keys and field.name not in given and (field.required or field.keys[0] in self)
        }
        return kind(**values, **given)

    def refuse_unknown_keys(self, known: Sequence[str]) -> None:
        for key in self._values:
            if key not in known:
                fix = self._advise_on_key(key, known)
                self._refuse(f"unknown key {show(key)}{self._in_place}.{fix}")

    def integer(self, key: str, default: int | None = None) -> int:
        return self._get(key, int, default, "a whole number, with no quotes and no unit")

    def number(self, key: str) -> float:
        if type(self._values.get(key)) is int:
            return self.integer(key)
        return self._get(key, float, None, "a number, with no quotes and no unit")

    def boolean(self, key: str, default: bool | None = None) -> bool:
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
        listed = ", ".join(map(show, choices))
        if default is None and key not in self:
            self.fail(key, f"is missing. Choose from {listed}.")
        text = self._get(key, str, default, f"text in quotes, one of {listed}").strip()
        if (found := find_choice(text, choices)) is None:
            self.fail(key, f"is {show(text)}.{suggest(text, choices)} Choose from {listed}.")
        return found

    def _advise_on_key(self, key: str, known: Sequence[str]) -> str:
        return suggest(key, known) or f" The keys here are {', '.join(known)}."

    def _read_field(self, key: str, field: Field) -> object:
        """A subclass extends this to read types of its own."""
        if any(isinstance(each, msgspec.Meta) for each in field.metadata):
            return self._constrained(key, field.annotation)
        if field.key.choices:
            return self.choice(key, field.key.choices, field.key.default)
        if get_origin(field.type) is Literal:
            return self.choice(key, get_args(field.type))
        if isinstance(field.type, type) and issubclass(field.type, Enum):
            return field.type(self.choice(key, [member.value for member in field.type]))
        if field.type == tuple[str, ...]:
            return tuple(self.texts(key))
        getters: dict[type, Callable[[str], object]] = {
            int: self.integer,
            float: self.number,
            bool: self.boolean,
            str: self.text,
        }
        return getters[field.type](key)

    def _constrained(self, key: str, annotation: Any) -> object:
        """Read a value whose range or length a `msgspec.Meta` limits."""
        if key not in self:
            self.fail(key, f"is missing. Add it as {_describe(annotation)}.")
        value = self._values[key]
        try:
            return msgspec.convert(value.strip() if isinstance(value, str) else value, annotation)
        except msgspec.ValidationError:
            self.fail(key, f"is {show(value)}, but must be {_describe(annotation)}.")

    def _get[T](self, key: str, kind: type[T], default: T | None, expected: str) -> T:
        value = self._values.get(key, default)
        if value is None:
            self.fail(key, f"is missing. Add it as {expected}.")
        # `isinstance` would accept `true` as an integer.
        if type(value) is not kind:
            self.fail(key, f"is {show(value)}, but must be {expected}.")
        return value


def _describe(annotation: Any) -> str:
    match msgspec.inspect.type_info(annotation):
        case msgspec.inspect.Metadata(extra_json_schema={"description": description}):
            return str(description)
        case msgspec.inspect.FloatType(ge=low, le=high):
            return f"a number from {low:g} to {high:g}, with no quotes and no unit"
        case msgspec.inspect.StrType(max_length=most):
            return f"text in quotes, of 1 to {most} characters"
    raise TypeError(f"{annotation} needs a description in its Meta")
