"""The scripts take too long to run here, so these tests hold what ties them to the tree."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(sys.platform == "win32", reason="the script needs fork")
def test_mutants_come_from_every_folder_of_the_core_and_name_their_file():
    core = ROOT / "overlay" / "core"
    _, mutants = runpy.run_path(str(ROOT / "scripts" / "mutate.py"))["list_mutants"](1)
    by_folder = {mutant.file.parent: mutant for mutant in mutants}
    assert set(by_folder) == {file.parent for file in core.rglob("*.py")}
    for mutant in by_folder.values():
        assert core / str(mutant).partition(":")[0] == mutant.file


def test_the_page_of_benchmarks_has_each_block_that_the_script_rewrites():
    file = ROOT / "scripts" / "update_measurements.py"
    script = runpy.run_path(str(file))
    blocks = re.findall(r'rewrite\(\s*"(\w+)"', file.read_text("utf-8"))
    assert "targets" in blocks
    page = script["PAGE"].read_text("utf-8")
    assert [b for b in (*blocks, *script["TRACES"]) if page.count(f"<!-- {b} -->") != 1] == []
