"""`make figures` takes half an hour, so these tests hold it to the commands and to the page."""

import json
import sys
import zipfile

import pytest
from click.testing import CliRunner

if sys.platform != "linux":
    pytest.skip("the benchmarks need Linux", allow_module_level=True)

from scripts.figures import __main__ as figures
from scripts.figures import builds, capacity, links, page, runs
from scripts.figures.parts import LONG, PARTS, Part
from scripts.figures.runs import Run
from tests.docs import shell

RUNS = [run for part in PARTS for run in part.runs]
IDLE = Run("idle", "overhead --seconds 0.1 --heartbeat-ms 150", 1, build=builds.PURE)
BROKEN = Run("broken", "overhead --seconds never", 1, build=builds.PURE)
PAGE = "".join(f"<!-- {name} -->\nold\n<!-- end -->\n" for name in ("machine", "soak", "idle"))


@pytest.fixture
def make_figures(tmp_path, monkeypatch):
    """The part `soak` fails, and `idle` really runs, on the source tree."""
    parts = [Part("soak", links.idle, (BROKEN,)), Part("idle", links.idle, (IDLE,))]
    (tmp_path / "page.md").write_text(PAGE)
    monkeypatch.setattr(figures, "PARTS", parts)
    monkeypatch.setattr(figures, "PAGE", tmp_path / "page.md")
    monkeypatch.setattr(figures, "FOLDER", tmp_path)
    monkeypatch.setattr(figures.signal, "signal", lambda *_: None)
    monkeypatch.setattr(builds, "install", lambda folder: None)
    monkeypatch.setattr(runs, "becomes_idle", lambda: True)
    return lambda *arguments: CliRunner().invoke(figures.main, arguments, catch_exceptions=False)


def keep(folder, *, bit_s, idle=True):
    row = dict.fromkeys(("seconds", "datagrams", "up_bit_s", "down_bit_s", "total_ipv6_bit_s"), 1)
    rows = [row | {"heartbeat_ms": 150, "total_bit_s": bit_s, "cold_backup_bytes": 0}]
    kept = {"command": "overhead", "machine": "M", "idle": idle, "seconds": 1}
    (folder / "idle.json").write_text(json.dumps(kept | {"result": {"rows": rows}}))


@pytest.mark.parametrize("quick", [False, True])
def test_every_command_is_one_that_the_lab_takes(quick):
    for run in RUNS:
        shell.parse(["overlay-lab", *run.words(quick=quick), "--json"])
    assert len({run.name for run in RUNS}) == len(RUNS)


def test_the_page_has_a_place_for_each_part():
    text = figures.PAGE.read_text("utf-8")
    for name in ("machine", *(part.name for part in PARTS)):
        assert page.fill(text, name, "\\1 new").count("\\1 new") == 1


def test_all_parts_but_the_soak_are_planned_for_half_an_hour():
    assert sum(run.seconds for part in PARTS if part.name not in LONG for run in part.runs) < 1800


def test_a_part_that_fails_keeps_its_place_and_the_next_is_measured(make_figures, tmp_path):
    result = make_figures("soak", "idle")
    assert result.exit_code == 1
    assert result.output.endswith("measure these parts again: soak\n")
    text = (tmp_path / "page.md").read_text()
    assert "<!-- soak -->\nold\n" in text
    assert f"overlay-lab {IDLE.command}" in text
    assert "| heartbeat, ms | 150 |" in text


def test_a_run_on_the_wrong_build_is_not_kept(tmp_path):
    with pytest.raises(runs.RunError, match="on the pure build"):
        runs.measure(Run("idle", IDLE.command, 1), tmp_path, tmp_path, quick=True)
    assert not (tmp_path / "idle.json").exists()


@pytest.mark.parametrize(("bit_s", "verdict"), [(7999, "met"), (8000, "**missed**")])
def test_a_redraw_judges_the_kept_result(make_figures, tmp_path, bit_s, verdict):
    keep(tmp_path, bit_s=bit_s)
    assert make_figures("--redraw", "idle").exit_code == 0
    assert f"at 150 ms: {verdict}." in (tmp_path / "page.md").read_text()


def test_a_figure_from_a_busy_machine_says_so(make_figures, tmp_path):
    keep(tmp_path, bit_s=7000, idle=False)
    assert make_figures("--redraw", "idle").exit_code == 1
    assert "Other programs were busy" in (tmp_path / "page.md").read_text()


def test_a_quick_run_leaves_the_page_alone(make_figures, tmp_path):
    (tmp_path / "quick").mkdir()
    keep(tmp_path / "quick", bit_s=7000)
    assert make_figures("--quick", "--redraw", "idle").exit_code == 0
    assert (tmp_path / "page.md").read_text() == PAGE
    assert "| 7.0 |" in (tmp_path / "quick" / "evidence" / "page.md").read_text()


def test_a_wheel_of_other_source_is_not_current(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.whl", "w") as wheel:
        wheel.writestr("a.py", "old")
    (tmp_path / "a.py").write_text("old")
    assert builds.is_current(tmp_path / "a.whl", tmp_path)
    (tmp_path / "a.py").write_text("new")
    assert not builds.is_current(tmp_path / "a.whl", tmp_path)


def test_a_fleet_has_its_target_only_on_the_build_that_is_to_meet_it():
    zeros = "seconds polls trains_that_missed halts lost switchovers longest_poll_gap_ms"
    run = dict.fromkeys(f"{zeros} wayside_cpu trains_cpu gc_pause_ms missed_cycles".split(), 0)
    run |= {"scenario": "steady", "trains": 2500, "joined": 1100, "wayside_peak_mb": 110}
    run |= {"join_s": None, "limited_by": None}
    (text,) = capacity.sizes(*({"build": build, "runs": [run]} for build in builds.WHEELS))
    compiled, pure = text.splitlines()[2:]
    assert compiled.endswith("**missed** |")
    assert pure.endswith("% | |")
