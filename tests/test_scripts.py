"""The scripts take too long to run here, so these tests hold what ties them to the tree."""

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
