import re

from tests.docs.manual import ROOT, section

PAGE = "evidence/assurance.md"


def test_every_fault_names_tests_and_they_exist():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    tests = set(re.findall(r"def (test_\w+)\(", source))
    lines = section(PAGE, "Field faults").splitlines()
    rows = [line for line in lines if re.match(r"\| (?!fault \||---)", line)]
    assert rows
    for row in rows:
        named = set(re.findall(r"`(test_\w+)`", row))
        assert named and named <= tests, row
