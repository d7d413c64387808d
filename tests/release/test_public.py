import re

import pytest

from tests.release import public, python_names
from tests.release.outside_names import ROOT

# These pages describe the inside.
INSIDE = ("reference/architecture.md", "evidence/papers.md")
PACKAGES = r"(?:overlay(?:_plan|_lab)?|vobc_app|server_app)"
FILE_ENDINGS = r"(?!(?:fish|service|toml|lua)\b)"


@pytest.fixture(scope="module")
def now():
    return set().union(*public.today().values())


def test_nothing_public_is_removed_or_changed(now):
    lost = public.broken(public.recorded(), now)
    assert not lost, (
        "Users rely on these lines of tests/release/public.txt. Keep them working, and put "
        "anything new beside them:\n" + "\n".join(lost)
    )


def test_everything_public_is_meant_to_be(now):
    added = sorted(now - public.recorded())
    assert not added, (
        "These are new, and once released must work for ever. Make them private, or document "
        "them and run `make public`:\n" + "\n".join(added)
    )


@pytest.mark.parametrize(
    ("new", "holds"),
    [
        ("m.f(a, b=1, d=0, *, c=2)", True),
        ("m.f(a, b=1, *, d=0, c=2)", True),
        ("m.f(a=0, b=1, c=2)", True),
        ("m.f(a, b=1, *, c=2, d)", False),
        ("m.f(a, d=0, b=1, *, c=2)", False),
        ("m.f(a, *, b=1, c=2)", False),
        ("m.f(a, b=5, *, c=2)", False),
        ("m.f(a, b=1)", False),
        ("m.f(z, b=1, *, c=2)", False),
        ("m.f(a, b=1, *, c=2) async", False),
        ("m.g(a, b=1, *, c=2)", False),
    ],
)
def test_a_call_may_only_gain_what_is_optional(new, holds):
    assert (not public.broken({"m.f(a, b=1, *, c=2)"}, {new})) is holds


def test_the_manual_names_only_what_is_public():
    listed = {re.match(r"[\w.]*", line)[0] for line in public.recorded()}
    # An enum or an exception may be listed only by what lies under it.
    listed |= {name.rpartition(".")[0] for name in listed} | set(python_names.MODULES)
    pages = set(ROOT.glob("docs/**/*.md")) - {ROOT / "docs" / name for name in INSIDE}
    private = [
        f"{page.name}: {name}"
        for page in sorted({ROOT / "README.md", *pages})
        for name in _names_in(page.read_text("utf-8"))
        if name not in listed
    ]
    assert not private


def _names_in(text):
    for module, names in re.findall(rf"^ *from ({PACKAGES}[\w.]*) import ([\w, ]+)", text, re.M):
        yield from (f"{module}.{name.split()[0]}" for name in names.split(","))
    yield from re.findall(rf"(?<![\w/.-])(?<!-m ){PACKAGES}(?:\.{FILE_ENDINGS}\w+)+", text)
