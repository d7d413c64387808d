"""Spin checks each model in `models/` in full, and finds each fault that a switch plants in it."""

import re
import subprocess
from pathlib import Path

import pytest

MODELS = Path(__file__).parents[2] / "models"
# The property that each fault must break.
FAULTS = {
    "take_over": {
        "SAYS_GOODBYE": "no_counter_is_reused",
        "SEALS_ON": "no_counter_is_reused",
        "SEALS_EARLY": "no_counter_is_reused",
        "READS_ON": "nothing_is_delivered_twice",
        "FORGETS_RECEIVED": "nothing_is_delivered_twice",
        "FORGETS_UNREAD": "nothing_is_lost",
        "SERVES_UNCOMMITTED": "only_one_serves",
        "UNLOCKS_FIRST": "only_one_serves",
        "CHILD_KEEPS_LOCK": "somebody_serves",
        "NO_SHUTDOWN": "nothing_is_lost",
    },
    "lease": {
        "NO_FENCE": "one_holder_at_a_time",
        "LAST_CLAIM_WINS": "one_holder_at_a_time",
        "NO_TIE_BREAK": "one_holder_at_a_time",
        "LOSER_RESUMES": "a_loser_stays_silent",
    },
}


@pytest.fixture
def verify(system_tool, tmp_path):
    """Returns the verifier's report. Its exit status is 0 whatever it finds."""

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def verify(model, fault=None):
        # A fault is found early, so optimising would take longer than it saves.
        switches, level = ([f"-D{fault}"], "-O0") if fault else ([], "-O1")
        run(system_tool("spin"), *switches, "-a", MODELS / f"{model}.pml")
        # Partial order reduction is not valid for a rendezvous in an `unless`, which a kill is.
        run(system_tool("gcc"), level, "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c")
        # With -E a process may wait for ever, as a standby does. -m is the greatest depth.
        return run(tmp_path / "pan", "-E", "-m100000", "-w21")

    return verify


@pytest.mark.parametrize("model", FAULTS)
def test_every_property_holds_in_every_state(verify, model):
    report = verify(model)
    assert "errors: 0" in report, report
    assert "Full statespace search" in report
    assert not re.search("Search not completed|depth too small|out of memory", report), report
    # A step that is never taken would make a property hold for no good reason.
    assert not re.findall(r'\.pml:\d+, state \d+, "(?!-end-).*', report), report


@pytest.mark.parametrize(
    ("model", "fault"), [(model, fault) for model, faults in FAULTS.items() for fault in faults]
)
def test_a_planted_fault_breaks_its_property(verify, model, fault):
    assert f"assertion violated {FAULTS[model][fault]} " in verify(model, fault)


def test_every_model_switch_and_property_is_tried():
    texts = {file.stem: file.read_text() for file in MODELS.glob("*.pml")}
    assert texts.keys() == FAULTS.keys()
    for model, text in texts.items():
        assert set(re.findall(r"(?:#ifn?def |defined\()(\w+)", text)) == FAULTS[model].keys()
        assert set(re.findall(r"  CHECK\((\w+)", text)) == set(FAULTS[model].values())
