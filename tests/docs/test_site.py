"""The settings of `make docs`, on a small manual that has the real API page."""

import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
from bs4 import BeautifulSoup

from tests.docs.manual import PAGES, ROOT, anchors, section
from tests.release import python_names

PAGE = "reference/python.md"
HOME = """# Home

[Sound](docs/reference/python.md#overlayaio), [no anchor](docs/reference/python.md#nowhere),
[no anchor here](#absent) and [no file](docs/missing.md).
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("manual")
    (root / "docs/reference").mkdir(parents=True)
    (root / "README.md").write_text(HOME)
    PAGES[PAGE].copy(root / "docs" / PAGE)
    command = [sys.executable, "-m", "sphinx", "-q", "-c", ROOT / "docs/site", root, root / "build"]
    built = subprocess.run(command, capture_output=True, text=True, check=True)
    page = (root / "build/docs/reference/python.html").read_text("utf-8")
    return SimpleNamespace(
        folder=root / "build", warnings=built.stderr, page=BeautifulSoup(page, "html.parser")
    )


@pytest.fixture(scope="module")
def public():
    """Each public Python name, and each name that leads to one."""
    listed = (ROOT / "tests/release/public.txt").read_text("utf-8")
    lines = listed.partition("# Python\n")[2].partition("\n# ")[0].splitlines()
    names = [re.match(r"[\w.]+(\(\)\.[\w.]+)?", line)[0].split(".") for line in lines]
    found = {".".join(name[:end]) for name in names for end in range(1, len(name) + 1)}
    return {name.removesuffix("()") for name in found}


def test_the_api_page_shows_exactly_the_public_names(site, public):
    shown = {entry["id"] for entry in site.page.select("dt.sig-object")}
    shown |= {each["id"].removeprefix("module-") for each in site.page.select("[id^=module-]")}
    for item in site.page.select("dd li"):
        owner, *members = (code.text for code in item.select("code"))
        shown |= {f"{owner}.{member}" for member in members}
    assert shown == public
    assert "autodoc" not in site.warnings
    assert "docstring" not in site.warnings


def test_each_class_and_function_is_described(site):
    entries = site.page.select("dl.py:is(.class, .exception, .function, .data)")
    assert entries
    texts = {each.dt["id"]: each.select_one(":scope > dd > p") for each in entries}
    assert [name for name, p in texts.items() if not p or p.text.startswith("It extends")] == []
    assert "compiled" in texts["overlay.BUILD"].text  # and not the docstring of `str`


@pytest.mark.parametrize("module", python_names.MODULES)
def test_the_plain_page_names_all_that_a_module_exports(module, public):
    parts = [name.rpartition(".") for name in public - set(python_names.MODULES)]
    exported = {member for owner, _, member in parts if owner == module}
    assert exported - set(re.findall(r"`(\w+)`", section(PAGE, f"`{module}`"))) == set()


def test_a_broken_link_or_anchor_is_reported(site):
    lines = site.warnings.splitlines()
    broken = " ".join(line for line in lines if "README.md" in line and "xref_missing" in line)
    assert all(target in broken for target in ("nowhere", "absent", "missing.md"))
    assert "overlayaio" not in broken


def test_headings_have_githubs_anchors(site):
    permalinks = site.page.select(":is(h1, h2) > a.headerlink")
    assert [link["href"] for link in permalinks] == [f"#{anchor}" for anchor in anchors(PAGE)]


def test_the_site_loads_nothing_from_another_host(site):
    assert (site.folder / "index.html").exists()
    loaded = [tag.get("src") or tag["href"] for tag in site.page.select("[src], link[href]")]
    for sheet in site.folder.rglob("*.css"):
        loaded += re.findall(r"(?:url\(|@import )['\"]?([^)'\"]*)", sheet.read_text("utf-8"))
    assert loaded
    assert [address for address in loaded if re.match(r"(https?:)?//", address)] == []
