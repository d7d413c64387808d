"""Fills the API page with the docstrings of the names in tests/release/public.txt.

The page has a section for each public module, with the module's name as its heading. Each section
gains an autodoc entry for every public name of that module, and for no other.
"""

import dataclasses
import inspect
import pkgutil
import re
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any, get_type_hints

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util.inspect import DefaultValue, stringify_signature

import overlay

PAGE = "docs/reference/python"
PUBLIC = Path(__file__).parents[2] / "tests/release/public.txt"
SECTION = re.compile(r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", re.MULTILINE | re.DOTALL)
# A name such as `overlay.Node.send`, or `overlay_plan.suggest().lost` for a field of a result.
NAME = re.compile(r"(?:\w+(?:\(\))?\.)+\w+")
# These classes have the methods of `overlay.Node`, and their docstrings say only what differs.
LIKE_NODE = ("overlay.aio.Node", "overlay.blocking.Node", "overlay.testing.SimulatedNode")
# The module that defines each constant, and has its `#:` comment. autodoc follows no import to it.
CONSTANTS = {
    "overlay.BUILD": "overlay_common.build",
    "overlay.MESSAGE_BYTES_MAX": "overlay.core.settings",
}


class Public:
    """The Python names of the list."""

    def __init__(self) -> None:
        self.members: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self.called: set[str] = set()
        self.aliases: dict[str, str] = {}
        self.bases: defaultdict[str, list[str]] = defaultdict(list)
        for line in PUBLIC.read_text("utf-8").split("# Python\n")[1].split("\n\n")[0].splitlines():
            name = NAME.findall(line)[0]
            rest = line.removeprefix(name)
            if rest.startswith("("):
                self.called.add(name)
            elif rest.startswith(" is "):
                self.aliases[name] = rest.removeprefix(" is ")
            elif rest.startswith(" extends "):
                self.bases[name].append(rest.removeprefix(" extends "))
            while "." in name:
                name, _, member = name.rpartition(".")
                self.members[name][member] = None

    def entries(self, module: str) -> Iterator[str]:
        yield f".. py:module:: {module}"
        values = {name: self._value(module, name) for name in self.members[module]}
        # Functions come first, since a program starts with one.
        for name in sorted(values, key=lambda name: not inspect.isfunction(values[name])):
            if not name.endswith("()") and not inspect.ismodule(values[name]):
                yield "\n"
                yield from self._entry(f"{module}.{name}", values[name])

    def _value(self, module: str, name: str) -> object:
        return pkgutil.resolve_name(f"{module}.{name.removesuffix('()')}")

    def _entry(self, name: str, value: object) -> Iterator[str]:
        short = name.rpartition(".")[2]
        if name in self.aliases:
            yield f".. py:class:: {short}\n\n   The same as :py:class:`{self.aliases[name]}`."
        elif inspect.isfunction(value):
            yield f".. autofunction:: {short}\n"
            yield from self._results(f"{name}()")
        elif not inspect.isclass(value):
            comments = ModuleAnalyzer.for_module(CONSTANTS[name]).find_attr_docs()
            yield f".. py:data:: {short}\n   :type: {type(value).__name__}\n"
            yield from (f"   {line}" for line in comments["", short])
        else:
            yield f".. auto{'exception' if issubclass(value, Exception) else 'class'}:: {short}"
            if members := self.members[name]:
                yield f"   :members: {', '.join(members)}\n   :undoc-members:"
                if special := [member for member in members if member.startswith("__")]:
                    yield f"   :special-members: {', '.join(special)}"
            yield ""
            for member in members:
                yield from self._results(f"{name}.{member}")

    def _results(self, name: str) -> Iterator[str]:
        """These objects have no class that a program can import, so only their members show."""
        if members := self.members.get(name):
            listed = ", ".join(f"`{member}`" for member in members)
            yield f"   - `{name}` has {listed}."
            for member in members:
                yield from self._results(f"{name}.{member}")


public = Public()


def fill_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == PAGE:
        source[0] = SECTION.sub(_filled, source[0])


def _filled(section: re.Match[str]) -> str:
    module, text = section.groups()

    def linked(span: re.Match[str]) -> str:
        is_entry = span[1] in public.members[module]
        return f"{{py:obj}}`~{module}.{span[1]}`" if is_entry else span[0]

    text = re.sub(r"`(\w+)`", linked, text)
    entries = "\n".join(public.entries(module))
    return f"## `{module}`\n{text}\n```{{eval-rst}}\n{entries}\n```\n\n"


def plain_signature(
    app: Sphinx, what: str, name: str, value: Any, options: object, *found: str
) -> tuple[str, str | None] | None:
    parameters, result = found
    if what == "function" and inspect.isasyncgenfunction(getattr(value, "__wrapped__", None)):
        # `asynccontextmanager` leaves the annotation of the generator that it wraps.
        return parameters, result.replace("AsyncIterator", "AbstractAsyncContextManager")
    if what not in ("class", "exception") or not parameters:
        return None
    if name not in public.called:  # programs are handed these, and do not make them
        return "", None
    if not (inspect.isclass(value) and dataclasses.is_dataclass(value)):
        return None
    # Annotated[...] holds a key's limits and the wording of its error, which are not its type.
    types = get_type_hints(value)
    fields = [
        field.replace(annotation=types[field.name], default=_short(field.default))
        for field in inspect.signature(value).parameters.values()
    ]
    return stringify_signature(inspect.Signature(fields), unqualified_typehints=True), None


def _short(default: object) -> object:
    if isinstance(default, Enum):
        return default.value
    if default is inspect.Parameter.empty or default in (None, ()):
        return default
    return default if isinstance(default, int | float | str | bytes) else DefaultValue("...")


def complete_docstring(
    app: Sphinx, what: str, name: str, value: Any, options: object, lines: list[str]
) -> None:
    owner, _, member = name.rpartition(".")
    if owner in LIKE_NODE and what in ("method", "property") and hasattr(overlay.Node, member):
        lines += ["", f"See :py:obj:`overlay.Node.{member}`.", ""]
    if what == "exception" and value.__module__ == "trio":  # its docstring is about Trio
        lines[:] = [f"This is `trio.{member}`, so that a program need not import Trio.", ""]
    elif bases := public.bases.get(name):
        nearest = next(base for base in value.__mro__[1:] if base.__name__ in bases)
        lines += ["", f"It extends :py:class:`{nearest.__name__}`.", ""]


def setup(app: Sphinx) -> None:
    app.connect("source-read", fill_page)
    app.connect("autodoc-process-signature", plain_signature)
    app.connect("autodoc-process-docstring", complete_docstring)
