import re
from pathlib import Path

DOCS = Path(__file__).parents[3] / "docs"


def test_every_fault_names_tests_and_they_exist():
    lines = (DOCS / "faults.md").read_text(encoding="utf-8").splitlines()
    rows = [line for line in lines if re.match(r"\| (?!fault \||---)", line)]
    assert rows
    for row in rows:
        named = re.findall(r"\[([^]]+)\]\((\.\./tests/[^)]+)\)", row)
        assert named, row
        for words, file in named:
            source = (DOCS / file).read_text(encoding="utf-8")
            assert f"def test_{words.replace(' ', '_')}(" in source, row
