"""The code of the manual, taken from its pages and run by pytest as a user would."""

import os
import re
import subprocess
import sys

from tests.docs.manual import python_in

# The examples of a page are searched in the same way each time, however busy the machine.
SEEDED = """
from hypothesis import HealthCheck, settings
settings.register_profile(
    "seeded", derandomize=True, max_examples=500, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
"""
WITHOUT = "import sys; sys.modules.update(dict.fromkeys({!r}))\n"


def run_python(folder, *arguments):
    environment = os.environ | {"COLUMNS": "200", "PYTEST_ADDOPTS": ""}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return done.stdout + done.stderr


def run_pytest(folder, code, *options):
    (folder / "test_it.py").write_text(code)
    output = run_python(folder, "-m", "pytest", "-rA", "--tb=short", *options)
    outcomes = re.findall(r"^(PASSED|FAILED|ERROR) test_it.py::(\w+)", output, re.M)
    return {name: outcome for outcome, name in outcomes}, output


def run_section(folder, heading):
    (folder / "conftest.py").write_text(SEEDED)
    blocks = python_in("guide/testing.md", heading)
    # A search for a bug has room to spare, and stops when it finds it. This one never stops early.
    passing = "\n@given(bad_days)\ndef test_in_order"
    shorter = "@settings(search, max_examples=20)" + passing
    return run_pytest(folder, "\n\n".join(blocks).replace("@search" + passing, shorter))


def test_the_tutorial_finds_both_bugs_and_fixes_them(tmp_path):
    outcomes, output = run_section(tmp_path, "Tutorial")

    assert outcomes == {
        "test_a_calm_day": "PASSED",
        "test_any_day": "FAILED",
        "test_numbered": "FAILED",
        "test_in_order": "PASSED",
        "test_the_wayside_restarts": "PASSED",
    }, output
    first, second = output.split("short test summary")[0].split("_ test_numbered _")
    assert "the limit went back up" in first
    assert 1 <= first.count(" s  FAULT ") <= 2
    assert "the display is stuck" in second
    assert "FAULT Restart" in second


def test_the_examples_of_the_reference_pass(tmp_path):
    outcomes, output = run_section(tmp_path, "The testing kit")
    assert list(outcomes.values()) == ["PASSED"] * 5, output


def test_the_fixture_shows_the_timeline_of_a_failure_and_needs_no_hypothesis(tmp_path):
    code = WITHOUT.format(["hypothesis"]) + (
        "def test_nothing_is_loaded_unasked():\n"
        "    assert 'overlay' not in sys.modules\n"
        "def test_fails(simulator):\n"
        "    simulator.add_wayside(), simulator.add_train()\n"
        "    simulator.advance(1)\n"
        "    assert False\n"
    )
    options = "--overlay-seed=42", "-p", "no:hypothesispytest"
    outcomes, output = run_pytest(tmp_path, code, *options)

    assert outcomes == {"test_nothing_is_loaded_unasked": "PASSED", "test_fails": "FAILED"}, output
    assert "Seed 42, at 1.000 s" in output
    assert "wayside: PeerJoined peer=train-1" in output


def test_the_kit_imports_without_its_extra_and_says_what_the_rest_needs(tmp_path):
    code = WITHOUT.format(["hypothesis", "pytest"]) + (
        "from overlay.testing import *; print(Simulator(5).seed, flush=True)\n"
        "import overlay.testing.machine"
    )
    output = run_python(tmp_path, "-c", code)
    assert output.startswith("5\n")
    assert "-m pip install 'railoverlay[testing]'" in output
