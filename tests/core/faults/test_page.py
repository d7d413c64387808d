import re

from tests.docs.manual import PAGES, section

PAGE = "evidence/assurance.md"


def test_every_fault_names_tests_and_they_exist():
    lines = section(PAGE, "Field faults").splitlines()
    rows = [line for line in lines if re.match(r"\| (?!fault \||---)", line)]
    assert rows
    for row in rows:
        named = re.findall(r"\[([^]]+)\]\((\.\./\.\./tests/[^)]+)\)", row)
        assert named, row
        for words, file in named:
            source = (PAGES[PAGE].parent / file).read_text(encoding="utf-8")
            assert f"def test_{words.replace(' ', '_')}(" in source, row
