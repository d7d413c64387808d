"""What the pages point at exists: files, headings, flags, extras and quoted figures."""

import re

import pytest

from tests.docs import shell
from tests.docs.manual import PAGE_NAMES, PAGES, ROOT, all_blocks, anchors, links, spans, text_under

# Of other programs, or of the scripts.
FOREIGN_FLAGS = {
    "--bidir",
    "--get-server-output",
    "--json-stream",
    "--apple-time",
    "--budget",
    "--control",
    "--kill-who",
    "--overlay-seed",
}
NUMBER = re.compile(r"\d+(?:[.,]\d+)*")


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def quoted(page):
    return [span.content for span in spans(page, "code_inline")]


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        f"{page}: {file.name}#{anchor}"
        for page in PAGES
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(PAGE_NAMES[file]))
    ]
    assert broken == []


def test_the_readme_links_to_every_page_and_some_page_to_every_picture():
    assert set(ROOT.glob("docs/**/*.md")) - {file for file, _ in links("README.md")} == set()
    assert set(ROOT.glob("docs/img/*")) - {f for page in PAGES for f, _ in links(page)} == set()


def test_every_source_file_that_is_named_exists():
    source = re.compile(r"\b(?:overlay\w*|\w+_app|tests|scripts|configs|deploy)/[\w./@-]*[\w/]")
    texts = [(page, span) for page in PAGES for span in quoted(page)]
    texts += [(block.page, block.text) for block in all_blocks(*shell.SHELLS)]
    named = {(page, name) for page, span in texts for name in source.findall(span)}
    assert {(page, name) for page, name in named if not (ROOT / name).exists()} == set()


def test_every_flag_that_is_named_belongs_to_a_command():
    options = [option for command in shell.every_command() for option in command.params]
    flags = {flag for option in options for flag in option.opts + option.secondary_opts}
    named = {
        (page, flag)
        for page in PAGES
        for span in quoted(page)
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", span)
    }
    assert {pair for pair in named if pair[1] not in flags | FOREIGN_FLAGS | {"--help"}} == set()


def test_the_extras_are_those_of_the_package():
    extras = set(shell.PROJECT["optional-dependencies"])
    installs = (line for block in all_blocks(*shell.SHELLS) for line in shell.command_lines(block))
    lists = [found for words in installs for found in re.findall(r"\[(.+)\]", words[-1])]
    assert {name for found in lists for name in found.split(",")} <= extras
    assert extras - {"docs", "fuzz"} <= set(quoted("guide/start.md"))


@pytest.mark.parametrize(("page", "column"), [("README.md", "measured")])
def test_a_quoted_figure_stands_where_its_row_links_to(page, column):
    tables = re.findall(rf"(?m)^\|.* {column} \| page \|\n.*\n((?:\|.*\n)+)", text(page))
    assert tables
    for rows in tables:
        for row in rows.splitlines():
            *_, figures, link, _ = row.split("|")
            file, _, anchor = re.search(r"\]\((.+?)\)", link)[1].partition("#")
            source = PAGE_NAMES[(PAGES[page].parent / file).resolve()] if file else page
            there = text_under(source, anchor) if anchor else text(source)
            assert row not in there, row
            assert set(NUMBER.findall(figures)) <= set(NUMBER.findall(there)), row
