"""What is public outside Python as it is today: commands, keys of files, routes and metrics."""

import inspect
import json
import re
import tomllib
from dataclasses import replace
from enum import EnumType
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import click
import msgspec
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

import overlay_plan.line.keys
import pytest_railoverlay
from overlay import ServiceStatistics
from overlay.cluster import status as gateway_status
from overlay.config import PeerConfig, ProgramConfig, ServiceConfig
from overlay.config.document import KEYS
from overlay.config.model import TRANSPORTS, WHEN_SPENT
from overlay.core.counters import CHAIN_STATION, CLUSTER, GAUGES, IP_TUNNEL, NODE, POLLING, TUNNEL
from overlay.observe.monitor import metrics, web
from overlay.observe.status import Health
from overlay.testing import Simulator
from overlay_common.toml import fields_of, keys_of
from overlay_lab.accept.requirement import PROFILES, DelayLimit, Requirement
from tests.support.monitor import status_of

ROOT = Path(__file__).parents[2]
# These serve the dashboard alone.
PRIVATE_ROUTES = r"/history|.*\.(css|js|svg)"


def commands():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    yield from (f"pip install railoverlay[{extra}]" for extra in _for_users(project))
    for name, target in project["scripts"].items():
        module, function = target.split(":")
        yield from _of_command(name, getattr(import_module(module), function).load())
    yield from _of_plugin()


def _for_users(project):
    return set(project["optional-dependencies"]) - {"dev", "fuzz"}


def _of_command(name, command, parent=None):
    # Click makes a command's help option only once, with the names that it inherits at that time.
    context = click.Context(command, parent, **command.context_settings)
    parameters = command.get_params(context)
    arguments = [each for each in parameters if isinstance(each, click.Argument)]
    yield name
    for place, argument in enumerate(arguments, 1):
        yield f"{name} <argument {place}>" + "..." * (argument.nargs < 0)
    for option in (each for each in parameters if isinstance(each, click.Option)):
        values = "" if option.is_flag or option.count else " X" * option.nargs
        for flag in {*option.opts, *option.secondary_opts} - {"-h", "--help"}:
            yield f"{name} {flag}{values}"
            for choice in _choices(option):
                yield f"{name} {flag} {getattr(choice, 'value', choice)}"
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            yield from _of_command(f"{name} {child}", command.get_command(context, child), context)


def _choices(option):
    """An option that takes a list keeps the type of its items in its callback."""
    held = inspect.getclosurevars(option.callback).nonlocals if option.callback else {}
    return getattr(held.get("item", option.type), "choices", ())


def _of_plugin():
    flags = []
    group = SimpleNamespace(addoption=lambda flag, **_: flags.append(flag))
    pytest_railoverlay.pytest_addoption(SimpleNamespace(getgroup=lambda _: group))
    yield from (f"pytest {flag} X" for flag in flags)
    for name, value in vars(pytest_railoverlay).items():
        if "fixture" in type(value).__name__.lower() or hasattr(value, "_pytestfixturefunction"):
            yield f"pytest fixture {name}"


def c_names():
    header = re.sub(r"(?s)/\*.*?\*/", "", (ROOT / "c/railoverlay.h").read_text("utf-8"))
    names = set(re.findall(r"\b(?:railoverlay|RAILOVERLAY)_\w+", header)) - {"RAILOVERLAY_H"}
    return [f"C {name}" for name in names]


def keys():
    for table, names in KEYS.items():
        yield from (f"configuration [{table}] {name}".replace(" []", "") for name in names)
    yield from (f"configuration transport = {name}" for name in TRANSPORTS)
    yield from (f"configuration when_spent = {name}" for name in WHEN_SPENT)
    for table, kind in ("peer", PeerConfig), ("service", ServiceConfig), ("program", ProgramConfig):
        for field in fields_of(kind):
            choices = field.key.choices or (field.type if isinstance(field.type, EnumType) else ())
            yield from (f"configuration [{table}] {field.name} = {each}" for each in choices)
    yield from (f"requirement {key}" for key in ("version", *keys_of(Requirement)))
    yield from (f"requirement [delay] {key}" for key in keys_of(DelayLimit))
    yield from (f"requirement profile {name}" for name in PROFILES)
    for name, kind in vars(overlay_plan.line.keys).items():
        if name.endswith("Keys") and name != "MountKeys":
            table = re.sub(r"\B(?=[A-Z])", "_", name.removesuffix("Keys")).lower()
            for field in msgspec.structs.fields(kind):
                plain = isinstance(field.default, str | float | bool)
                default = f" = {json.dumps(field.default)}" if plain else ""
                yield f"line [{table}] {field.name}{default}".replace(" [line]", "")


def monitoring():
    for route in web.make_app(None).routes:
        if not re.fullmatch(PRIVATE_ROUTES, route.path):
            yield f"GET {route.path}"
    status = _full_status()
    yield from _of_document("GET /status ", msgspec.to_builtins(status))
    yield from (f"GET /status peers.*.health = {health}" for health in Health)
    yield from _of_metrics(metrics.render_metrics(status))

    redis = SimpleNamespace(address="*", up=True)
    gateway = SimpleNamespace(name="gateway", served=True, connections=[redis], counters={})
    status = gateway_status.status_of(gateway)
    yield from _of_document("GET /status of a gateway: ", status)
    yield from _of_metrics(generate_latest(gateway_status._Families(status)))


def counters():
    """A node's are also metrics, from the first time that they move."""
    plain = {*NODE, *CHAIN_STATION, *CLUSTER, *GAUGES, *POLLING, *TUNNEL}
    of_tun = [f"tun_{name}" for name in (*IP_TUNNEL, "delivered", "malformed")]
    return [f"counter {name}" for name in (*plain, *of_tun)]


def _full_status():
    """One in which every field and every metric has a value."""
    sim = Simulator()
    wayside, _ = sim.add_wayside(), sim.add_train()
    sim.advance(1)
    sim.link("train-1", "wifi").cut()
    sim.advance(1)
    status = status_of(wayside)
    peer = status.peers["train-1"]
    paths = {"*": replace(peer.paths["lte"], alarm="backup-dead")}
    return msgspec.structs.replace(
        status,
        out_of_service=["wifi"],
        counters=dict.fromkeys(GAUGES, 0),
        peers={"*": msgspec.structs.replace(peer, paths=paths)},
        services={"*": ServiceStatistics()},
    )


def _of_document(prefix, document):
    for key, value in document.items():
        if isinstance(value, dict) and key != "counters":
            yield from _of_document(f"{prefix}{key}.", value)
        else:
            yield prefix + key


def _of_metrics(page):
    for family in text_string_to_metric_families(page.decode()):
        for sample in family.samples:
            yield f"metric {sample.name} {family.type} by {', '.join(sorted(sample.labels))}"
