import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from overlay_lab.bench.vpe import checks
from overlay_lab.cli import main


def test_the_solver_is_timed_and_agrees_with_theory_rays_and_a_finer_grid(monkeypatch):
    """One case of each kind, at the frequency that is quickest to solve."""
    example = checks.load_line(checks.EXAMPLE)
    start = replace(example.sections[0], length_m=20)
    source = replace(example.access_points[0], position_m=0)
    few = {
        "load_line": lambda _: replace(example, sections=(start,), access_points=(source,)),
        "RECTANGLES_M": ((4.4, 4),),
        "RECTANGLE_MHZ": (900,),
        "BORE_MHZ": (900,),
        "SECTIONS": checks.SECTIONS[:1],
        "SECTION_MHZ": 900,
        "CURVE_RADII_M": (300,),
    }
    for name, value in few.items():
        monkeypatch.setattr(checks, name, value)
    result = CliRunner().invoke(main, ["bench", "vpe", "--json"])
    assert result.exit_code == 0, result.output

    report = json.loads(result.stdout)
    assert [row["line"] for row in report["speed"] if row["cpu_s"] > 0] == ["rectangle", "example"]
    rectangle, bore = (list(row.values())[2:] for row in report["straight"])
    assert rectangle == pytest.approx([21.65, 21.59, 21.45, 2.05, 0.14, 0.47], abs=0.02)
    assert bore == pytest.approx([26.47, 26.52, None, None, None, None], abs=0.02)
    (refined,) = report["refinement"]
    assert 0 < refined["fine_db"] < refined["coarse_db"]


def test_the_tables_round_their_figures_and_mark_what_was_not_measured(monkeypatch):
    monkeypatch.setattr(checks, "speed", lambda: [checks.Speed("arch", 1.234)])
    monkeypatch.setattr(
        checks, "straight_tunnels", lambda: [checks.Straight("bore", 900, 1.0, 2.0)]
    )
    monkeypatch.setattr(checks, "refinement", lambda: [checks.Refinement("box", 9, 0.3, 0.2, 0.1)])
    printed = CliRunner().invoke(main, ["bench", "vpe"]).stdout
    rows = [" ".join(line.replace("|", " ").split()) for line in printed.splitlines()]
    assert {"arch 1.23", "bore 900 1.00 2.00 - - - -", "box 9 0.30 0.20 0.10"} <= set(rows)
