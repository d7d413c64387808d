"""Every private name of a library that we use: it exists, and the library has an upper bound."""

import ast
import re
import tomllib
from operator import attrgetter
from pathlib import Path

import pytest
import trio
from aioquic.quic.connection import QuicConnection
from coredis.connection import TCPConnection, TCPLocation

from overlay.transports.quic.connection import configure

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PRIVATE = {
    "trio": ["_core._run._ALLOW_DETERMINISTIC_SCHEDULING", "_core._run._r"],
    "aioquic": [
        "_close_at",
        "_cryptos",
        "_datagrams_pending",
        "_loss._pacer.next_send_time",
        "_loss.spaces",
        "_packet_number",
        "_spaces",
    ],
    "coredis": ["_data_received", "_last_error", "_push_message_buffer_out"],
}
# The standard library documents these, in spite of the underscore.
DOCUMENTED = {"_asdict", "_exit", "_fields", "_replace"}


@pytest.mark.parametrize("library", PRIVATE)
async def test_the_names_exist(library):
    owners = {
        "trio": trio,
        "aioquic": QuicConnection(configuration=configure(is_client=True)),
        "coredis": TCPConnection(TCPLocation("127.0.0.1", 1)),
    }
    attrgetter(*PRIVATE[library])(owners[library])


@pytest.mark.parametrize("library", PRIVATE)
def test_the_library_has_an_upper_bound(library):
    extras = PROJECT["project"]["optional-dependencies"].values()
    assert any(re.match(rf"{library}\b.*<", need) for extra in extras for need in extra)


def test_no_other_private_name_is_used():
    """A name is foreign if our source uses it, but has no class or module that defines it."""
    used, defined = set(), set()
    for package in PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
        for file in (ROOT / package).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_bytes())):
                match node:
                    case ast.Attribute(ast.Name("self"), name, ast.Store()):
                        defined.add(name)
                    case ast.Name(name, ast.Store()) | ast.FunctionDef(name) | ast.ClassDef(name):
                        defined.add(name)
                    case ast.AsyncFunctionDef(name):
                        defined.add(name)
                    case ast.Attribute(_, name) | ast.alias(name) | ast.ImportFrom(str(name)):
                        used.update(name.split("."))
    listed = {part for names in PRIVATE.values() for name in names for part in name.split(".")}
    foreign = {name for name in used - defined if re.match("_[A-Za-z]", name)}
    assert foreign - listed - DOCUMENTED == set()
