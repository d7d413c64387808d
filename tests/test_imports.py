import re
import subprocess
import sys
import tomllib
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp

from overlay_common.extras import PLAN_PACKAGES

QUIC = {"aioquic"}
NUMERICS = {"numpy", "scipy", "matplotlib"}
WEB = {"starlette", "hypercorn", "h11", "prometheus_client", "http.server", "wsgiref"}
BENCHMARKED = {"zmq", "zenoh"}


def loaded_by(module):
    code = f"import sys, {module}; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert module in loaded
    return loaded


def test_the_library_loads_no_quic_no_numerics_and_no_web_stack():
    unwanted = QUIC | NUMERICS | WEB | BENCHMARKED | {"coredis", "overlay.cli", "overlay_lab"}
    assert not loaded_by("overlay") & (unwanted | {"overlay.aio"})


def test_the_cost_command_loads_no_contender_so_that_it_can_name_a_missing_one():
    assert not loaded_by("overlay_lab.bench.cost.command") & (QUIC | BENCHMARKED)


def test_the_planner_names_its_extra_when_python_code_needs_it():
    code = "import sys; sys.modules['numpy'] = None; from overlay_plan import load_line"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.endswith("-m pip install 'railoverlay[plan]'\n")


def test_the_commands_look_for_every_package_of_the_planners_extra():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    extra = project["project"]["optional-dependencies"]["plan"]
    assert {each.partition(">")[0] for each in extra} == set(PLAN_PACKAGES)


def test_no_test_module_is_imported():
    """It would be run a second time, and could not be changed without breaking another."""
    imports = re.compile(r"^\s*(?:from|import) tests\b.*\btest_\w+", re.M)
    files = Path(__file__).parent.rglob("*.py")
    assert [file.name for file in files if imports.search(file.read_text(encoding="utf-8"))] == []


def test_no_conftest_is_imported():
    """pytest loads each itself. What several folders share belongs in tests/support."""
    imports = re.compile(r"^\s*(?:from|import) \S.*\bconftest\b", re.M)
    files = Path(__file__).parent.rglob("*.py")
    assert [str(file) for file in files if imports.search(file.read_text(encoding="utf-8"))] == []


def test_no_module_imports_itself_through_others():
    """Imports under TYPE_CHECKING and inside functions count too.

    A package's `__init__` may import its own modules, as long as they import nothing from it.
    """
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    graph = grimp.build_graph(*packages, exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "overlay.runtime.node" in imports["overlay"]
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise AssertionError(f"these modules import each other in a circle: {circle}") from None
