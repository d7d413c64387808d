"""The public Python names as they are today, one fact a line."""

import dataclasses
import enum
import inspect
import re
import typing
from contextlib import suppress
from importlib import import_module

import msgspec

from overlay.testing.disk import Disk

MODULES = (
    "overlay",
    "overlay.blocking",
    "overlay.aio",  # after `blocking`, whose names for the shared errors came first
    "overlay.config",
    "overlay.polling",
    "overlay.testing",
    "overlay.testing.faults",
    "overlay.testing.machine",
    "overlay.testing.strategies",
    "overlay_plan",
)

# The parts of the simulator call each other, so most of their members lack an underscore.
# Only these are public.
ONLY = {
    "overlay.testing.Simulator": """
        __enter__ add add_train add_wayside advance after air apply link links nodes note now run
        seed settle timeline""",
    "overlay.testing.SimulatedNode": """
        attach broadcast config disk events join_group join_path leave_group leave_path messages
        multicast name on_message payloads release reply report_signal request seek send
        send_confirmed statistics subscribe take_over""",
    "overlay.RequestFailed": "outcome peer reason",
    "overlay.testing.SimulatedNode.disk": "full write_ms",
    "overlay.testing.SimulatedLink": "cut name restore set",
    "overlay.testing.machine.OverlayMachine": """
        fault_kinds random_traffic settled setup setups sim started""",
}
# Likewise, but the other way round.
PLUMBING = {
    "Branch": {"end", "start"},
    "Chainage": {"at", "position_m", "sign", "text"},
    "Config": {"files", "hop_key", "identity", "settings"},
    "Fault": {"begin", "changes", "end"},
    "Line": {"place"},
    "RandomLine": {"grid_points", "span_km", "work", "working", "working_km"},
    "Section": {"kind"},
    "Survey": {"by_fixes", "from_sites"},
    "Timetable": {"distance_km", "is_plain", "places"},
    "Trip": {"knots", "places", "times_s"},
    "TunConfig": {"group_addresses"},
    "TunRule": {"networks", "port_ranges", "protocol_numbers"},
    "Zone": {"holds"},
}
# Users are handed these, and do not make them.
HANDED_OUT = {
    "Config",
    "Events",
    "Node",
    "Pending",
    "PolledTrain",
    "SimulatedLink",
    "SimulatedNode",
    "Subscription",
    "Timetable",
}
PROTOCOLS = {"__aiter__", "__enter__", "__iter__"}


def facts():
    exported = {}
    for module in map(import_module, MODULES):
        exported |= {f"{module.__name__}.{n}": getattr(module, n) for n in module.__all__}
    classes = {value for value in exported.values() if inspect.isclass(value)}
    first_names = {}
    for name, value in exported.items():
        if inspect.isclass(value) and first_names.setdefault(value, name) != name:
            yield f"{name} is {first_names[value]}"
        elif inspect.isclass(value):
            yield from _of_class(name, value, classes)
        elif inspect.isfunction(value):
            yield _call(name, value)
            yield from _of_results(f"{name}()", _hints(value).get("return"), classes)
        else:
            yield f"{name} = {value}" if isinstance(value, int) else name
    yield from _of_members("overlay.testing.SimulatedNode.disk", Disk, classes)


def _of_class(name, kind, classes):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in kind)
        return
    for base in kind.__mro__[1:]:
        if base in classes or (issubclass(base, Exception) and base.__module__ == "builtins"):
            yield f"{name} extends {base.__name__}"
    if not issubclass(kind, Exception):
        made = kind.__name__ not in HANDED_OUT
        yield _call(name, kind) if made else name
        # The call of a record already lists its fields.
        fields = inspect.signature(kind).parameters if made and _is_record(kind) else ()
        listed = {f"{name}.{field}" for field in fields}
        yield from (fact for fact in _of_members(name, kind, classes) if fact not in listed)
    elif name in ONLY:
        yield from _of_members(name, kind, classes)


def _is_record(kind):
    return dataclasses.is_dataclass(kind) or issubclass(kind, msgspec.Struct | tuple)


def _of_members(name, kind, classes):
    members, hints = _members(kind), _hints(kind)
    if name in ONLY:
        members &= set(ONLY[name].split())
    for base in kind.__mro__:
        members -= PLUMBING.get(base.__name__, set())
    for member in members:
        value = getattr(kind, member, None)
        if member not in hints and member not in PROTOCOLS and inspect.isroutine(value):
            yield _call(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"
            yield from _of_results(f"{name}.{member}", hints.get(member), classes | {kind})


def _of_results(name, hint, classes):
    """The planner's results have classes that are not exported. Their members are public."""
    for part in typing.get_args(hint):
        yield from _of_results(name, part, classes)
    planned = inspect.isclass(hint) and hint.__module__.startswith("overlay_plan")
    if planned and hint not in classes and not issubclass(hint, enum.Enum):
        yield from _of_members(name, hint, classes)


def _members(kind):
    found = set()
    for base in kind.__mro__:
        if base.__module__.startswith("overlay"):
            found |= {*vars(base), *inspect.get_annotations(base)}
            if "__init__" in vars(base) and not dataclasses.is_dataclass(base):
                found |= set(re.findall(r"self\.(\w+)(?:: .+)? = ", _source(base.__init__)))
    inherited = {"count", "index"} if issubclass(kind, tuple) else set()
    return {name for name in found - inherited if name[0] != "_" or name in PROTOCOLS}


def _source(function):
    with suppress(OSError, TypeError):
        return inspect.getsource(function)
    return ""


def _hints(value):
    with suppress(NameError):  # a name that only a type checker imports
        return typing.get_type_hints(value)
    return {}


def _call(name, function):
    """With no annotations: they name private types, and each Python prints them its own way."""
    parameters = [
        parameter.replace(annotation=parameter.empty, default=_default(parameter.default))
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    awaited = " async" if inspect.iscoroutinefunction(function) else ""
    return f"{name}{inspect.Signature(parameters)}{awaited}".replace("=Ellipsis", "=...")


def _default(value):
    if isinstance(value, enum.Enum):
        return value.value
    plain = value is None or type(value) in (bool, int, float, str, bytes)
    empty = value is inspect.Parameter.empty or (type(value) is tuple and not value)
    return value if plain or empty else ...
