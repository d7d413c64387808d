"""The conventions of docs/reference/commands.md, held for every command there is."""

import re
from collections import defaultdict
from pathlib import Path

import click
import pytest

from tests.cli.tree import COMMANDS, OPTIONS, SCRIPTS, parse, run

PAGE = (Path(__file__).parents[2] / "docs/reference/commands.md").read_text(encoding="utf-8")
UNIT = re.compile(r"-(us|ms|s|seconds|days|m|km|kmh|dbm?|mhz|deg|percent|bytes(-max)?)$")
# Fractions that are neither measured in anything nor shares.
PURE_NUMBERS = {"--burst-length", "--penalty", "--throughput-scale", "--delay-scale"}
# Words for what another word already names.
SYNONYMS = {
    "rtt",
    "kbps",
    "mbps",
    "tries",
    "repeats",
    "output",
    "size",
    "sizes",
    "duration",
    "jobs",
}
SHOWN = [(path, option) for path, option in OPTIONS if not option.hidden]


def is_number(option):
    return isinstance(option.type, click.types.IntParamType | click.types.FloatParamType)


def table(heading):
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("| `")]
    return [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in rows]


@pytest.mark.parametrize("path", COMMANDS)
def test_help_comes_by_either_flag_and_cuts_no_summary_short(path):
    short, long = run(path, "-h"), run(path, "--help")
    assert (short.exit_code, long.exit_code) == (0, 0)
    assert short.stdout == long.stdout
    assert short.stdout.startswith(f"Usage: {path} ")
    listing = short.stdout.partition("\nCommands:\n")[2]
    assert "..." not in listing
    for name in getattr(COMMANDS[path], "commands", ()):
        assert re.search(rf"^  {name}  +[A-Z]", listing, re.MULTILINE)


def test_each_of_the_five_tells_its_version():
    assert len(SCRIPTS) == 5
    for name in SCRIPTS:
        assert re.fullmatch(
            rf"{name}, version \d+\.\d+\S*\nBuild: (pure|compiled)\n", run(name, "--version").stdout
        )


def test_every_flag_says_what_it_does():
    assert not [(path, o.opts) for path, o in SHOWN if not re.match(r"[\w-]", o.help or "")]


def test_a_fraction_names_its_unit_or_is_a_share():
    assert not [
        (path, option.opts[0])
        for path, option in SHOWN
        if isinstance(option.type, click.types.FloatParamType)
        and not UNIT.search(option.opts[0])
        and option.opts[0] not in PURE_NUMBERS
        and not 0 <= option.type.min < option.type.max <= 1
    ]


def test_one_thing_has_one_word():
    assert not [(path, o.opts[0]) for path, o in SHOWN if SYNONYMS & set(o.opts[0].split("-"))]


def test_one_flag_takes_one_kind_of_value():
    def kind(option):
        if option.is_flag:
            return "switch"
        if isinstance(option.type, click.Path):
            return "path"
        counts = (option.metavar or "").startswith("N") and option.metavar[:4] != "NAME"
        return "number" if is_number(option) or UNIT.search(option.opts[0]) or counts else "word"

    kinds = defaultdict(set)
    for path, option in SHOWN:
        if path != "overlay-plan example":  # its flags say which other command's file to write
            kinds[option.opts[0]].add(kind(option))
    assert {flag: found for flag, found in kinds.items() if len(found) > 1} == {}


@pytest.mark.parametrize("text", ["nan", "inf", "-inf", "1e300", "-1e300", "9" * 30, "ten"])
def test_a_number_that_is_not_finite_or_is_huge_is_refused_by_name(text):
    taken = []
    for path, option in OPTIONS:
        flag = option.opts[0]
        if not (is_number(option) or UNIT.search(flag)) or (flag == "--seed" and text.isdigit()):
            continue
        if (path, text) == ("overlay signal", "-inf"):  # the radio hears nothing
            continue
        try:
            parse(path, flag, *[text] * option.nargs)
        except click.BadParameter as error:
            if flag in error.format_message():
                continue
        taken.append((path, flag))
    assert not taken


def test_a_strength_that_has_lost_its_minus_sign_is_refused():
    with pytest.raises(click.BadParameter, match="from -200 to 10"):
        parse("overlay signal", "--rss-dbm", "61")


def test_a_list_is_given_by_commas_or_by_repeating_the_flag():
    path = "overlay-lab overhead"
    commas = parse(path, "--heartbeat-ms", "200, 50,200")
    assert commas == parse(path, "--heartbeat-ms", "50", "--heartbeat-ms", "200")
    assert commas["heartbeats_ms"] == (50, 200)
    assert not [
        (path, option.opts[0])
        for path, option in SHOWN
        if re.fullmatch(r"(\w+)\[,\1\.\.\.\]", option.metavar or "") and not option.multiple
    ]


@pytest.mark.parametrize("program", ["overlay", "overlay-lab", "overlay-plan"])
def test_the_page_lists_every_subcommand(program):
    section = PAGE.split(f"## `{program}`\n")[1].split("\n## ")[0]
    cells = re.findall(r"(?m)^\|.*\| (`.*`) \|$", section)
    listed = [f"{program} {name.strip('`')}" for cell in cells for name in cell.split(", ")]
    assert sorted(listed) == sorted(path for path in COMMANDS if path.startswith(f"{program} "))


def test_the_page_names_the_subcommands_of_overlay_that_have_json():
    named = re.findall(r"`(\w+)`", re.search(r"has `--json`, and so do (.*) of `overlay`", PAGE)[1])
    with_json = {path for path, option in OPTIONS if option.opts == ["--json"]}
    assert {f"overlay {name}" for name in named} == {
        p for p in with_json if p.startswith("overlay ")
    }


def test_whatever_measures_or_plans_has_json():
    measuring = {path for path in COMMANDS if re.match(r"overlay-(lab|plan) ", path)}
    with_json = {path for path, option in OPTIONS if option.opts == ["--json"]}
    assert measuring - with_json == {
        "overlay-lab accept-wayside",
        "overlay-lab switchover-wayside",
        "overlay-plan example",
    }


def test_the_page_lists_every_second_spelling():
    spellings = {
        (path, other)
        for path, option in OPTIONS
        for other in option.opts[not option.hidden :]
        if other.startswith("--")
    }
    assert {(path, other) for path, _, other in table("Other spellings")} == spellings
