"""Follows each page from top to bottom in an empty folder, as its reader would."""

import json
import re
import shlex
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import overlay
import overlay_plan
from overlay.testing import load_trace
from overlay_lab.accept.requirement import load_requirement
from overlay_plan.handoff.policy.snr_log import from_snr_log
from tests.docs import samples, shell, untested
from tests.docs.manual import PAGES, ROOT, all_blocks, blocks

# What a page's reader is taken to have done already.
BEFORE = {"operate/security.md": ["overlay init . --trains 2", "overlay hop-key"]}
# A table that no command of its page reads.
READERS = {
    "guide/testing.md": load_trace,
    "plan/handoff.md": lambda file: from_snr_log(file, overlay_plan.PolicyParameters()),
    "plan/signal.md": overlay_plan.load_survey,
    "plan/coverage.md": overlay_plan.load_timetable,
}
RIGHT_RADIO = """
[[listen]]
name = "right"
transport = "chain"
address = "192.0.2.5:47101"
remote = "192.0.2.6:47100"
"""
TWO_RADIOS = "".join(
    f'[[path]]\nname = "{name}"\npeer = "wayside"\nremote = "127.0.0.1:1"\nuse = "primary"\n'
    for name in ("radio-a", "radio-b")
)


def is_listed(words):
    return any(re.match(pattern, " ".join([*words, ""])) for pattern in untested.LINES)


def run(words):
    assert words[0] in shell.PROJECT["scripts"], f"list {words[0]} in tests/docs/untested.py"
    result = CliRunner().invoke(shell.program(words[0]), words[1:], catch_exceptions=False)
    assert result.exit_code == 0, f"{shlex.join(words)}\n{result.output}"
    if "--json" in words:
        assert "version" in json.loads(result.stdout)


def follow_commands(block):
    for words in shell.command_lines(block):
        is_example = words[:2] == ["overlay-plan", "example"]
        if not is_example:
            samples.provide(words)
        if not is_listed(words):
            run(words)
        elif words[0] in shell.PROJECT["scripts"]:
            shell.parse(words)
        if is_example and Path("line.toml").exists():
            samples.line(Path("line.toml"))


def run_python(block, names):
    samples.provide(re.findall(r'load_\w+\("(.+?)"', block.text))
    exec(compile(block.text, str(block), "exec"), names)


def load_toml(block):
    """A fragment gets the rest of a line, of a relay's file or of a train's."""
    samples.provide(re.findall(r'"(.+?)"', block.text))
    if "[[delay]]" in block.text:
        Path("requirement.toml").write_text(block.text)
        load_requirement("requirement.toml")
        return
    if "[[section]]" in block.text:
        rest = re.sub(r"(?m)^section = .*", "", samples.SHORT_LINE)
        Path("fragment.toml").write_text(("" if "version" in block.text else rest) + block.text)
        overlay_plan.load_line("fragment.toml")
        return
    if not Path("authority.crt").exists():
        run(["overlay", "init", ".", "--chain", "1"])
    if 'name = "left"' in block.text:
        file, rest = Path("relay-1.toml"), "" if 'name = "right"' in block.text else RIGHT_RADIO
    else:
        file, rest = Path("train-1.toml"), "" if "[[path]]" in block.text else TWO_RADIOS
    file.write_text(block.text + rest)
    overlay.load_config(file)


def save_tables(page):
    """First of all, since a page may show a file below the command that reads it."""
    words = [word for b in blocks(page, *shell.SHELLS) for word in b.text.split()]
    for block in blocks(page, "csv"):
        assert block.file_name, f"{block}: name the file in the paragraph above"
        Path(block.file_name).write_text(block.text, encoding="utf-8")
        if page in READERS:
            READERS[page](block.file_name)
        else:
            assert block.file_name in words, f"{block}: nothing reads this table"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_the_examples_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in BEFORE.get(page, []):
        run(line.split())
    save_tables(page)
    names = {"__name__": "__main__"}
    for block in blocks(page):
        print(block)  # pytest shows it with a failure
        if (page, block.language) in untested.BLOCKS:
            continue
        if block.language in shell.SHELLS:
            follow_commands(block)
        elif block.language == "python":
            run_python(block, names)
        elif block.language == "toml":
            load_toml(block)
        elif block.language == "json":
            json.loads(block.text)
        else:
            assert block.language in {"csv", *untested.LANGUAGES}, f"{block}: nothing tests this"


def test_the_blocks_left_to_other_tests_are_those_that_were_counted():
    for (page, language), (count, *files) in untested.BLOCKS.items():
        assert len(blocks(page, language)) == count, f"have {files} run the change to {page}"
        for file in files:
            assert page in (ROOT / "tests" / file).read_text(encoding="utf-8")


def test_no_reason_has_outlived_its_example():
    lines = [line for block in all_blocks(*shell.SHELLS) for line in shell.command_lines(block)]
    texts = [" ".join([*words, ""]) for words in lines]
    assert [p for p in untested.LINES if not any(re.match(p, text) for text in texts)] == []


@pytest.mark.parametrize(
    "line",
    [
        "overlay-lab bench fleet --trains 5 --no-such-flag",
        "overlay-lab bench flee",
        "overlay-lab demo --seconds soon",
        "overlay run",
        "vobc-app one.toml two.toml",
    ],
)
def test_a_wrong_line_does_not_parse(line):
    with pytest.raises(click.UsageError):
        shell.parse(line.split())
