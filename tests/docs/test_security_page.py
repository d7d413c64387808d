import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/operate/security.md").read_text(encoding="utf-8")
THREATS = "repetition deletion insertion resequencing corruption delay masquerade"


def test_every_test_that_the_manual_names_exists():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", MANUAL))
    assert named and named - set(re.findall(r"def (test_\w+)", source)) == set()


def test_each_threat_of_en_50159_has_a_defence_and_a_test():
    for threat in THREATS.split():
        assert re.search(rf"^\| {threat} \| [^|]+ \| `test_", MANUAL, re.MULTILINE), threat
