"""The pages of the manual, read as a Markdown renderer reads them."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
# By their paths below docs/, such as "guide/api.md".
PAGES = {name: ROOT / name for name in ("README.md", "CHANGELOG.md")} | {
    page.relative_to(DOCS).as_posix(): page for page in sorted(DOCS.rglob("*.md"))
}
PAGE_NAMES = {file: page for page, file in PAGES.items()}
MARKDOWN = MarkdownIt().enable("table")


@dataclass(frozen=True)
class Block:
    page: str
    line: int
    language: str
    text: str
    lead_in: str

    def __str__(self):
        return f"{self.page}:{self.line}"

    @property
    def file_name(self):
        """What the paragraph above calls this file."""
        names = re.findall(rf"`([\w./-]+\.{self.language})`", self.lead_in)
        return names[-1] if names else None


@cache
def tokens(page):
    return MARKDOWN.parse(PAGES[page].read_text(encoding="utf-8"))


def blocks(page, *languages):
    found, lead_in = [], ""
    for token in tokens(page):
        if token.type == "inline":
            lead_in = token.content
        elif token.type in ("fence", "code_block"):
            found.append(Block(page, token.map[0] + 1, token.info, token.content, lead_in))
    return [block for block in found if not languages or block.language in languages]


def all_blocks(*languages):
    return [block for page in PAGES for block in blocks(page, *languages)]


def spans(page, *kinds):
    children = (child for token in tokens(page) for child in token.children or ())
    return [child for child in children if child.type in kinds]


def links(page):
    """Each target in the repository, as its file and its anchor."""
    for span in spans(page, "link_open", "image"):
        target = span.attrs.get("href") or span.attrs["src"]
        if not target.startswith(("https://", "http://")):
            file, _, anchor = target.partition("#")
            yield (PAGES[page].parent / file).resolve() if file else PAGES[page], anchor


def section(page, heading):
    """The text under a heading of the second level, up to the next of that level."""
    _, found, rest = PAGES[page].read_text(encoding="utf-8").partition(f"\n## {heading}\n")
    assert found, f"{page} has no section {heading}"
    return rest.split("\n## ")[0]


def python_in(page, heading):
    parsed = MARKDOWN.parse(section(page, heading))
    return [token.content for token in parsed if token.info == "python"]


def anchors(page):
    """GitHub's names for the headings."""
    found = []
    for before, token in pairwise(tokens(page)):
        if before.type == "heading_open":
            text = "".join(child.content for child in token.children)
            name = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
            repeats = sum(bool(re.fullmatch(rf"{name}(-\d+)?", other)) for other in found)
            found.append(f"{name}-{repeats}" if name in found else name)
    return found


def text_under(page, anchor):
    """The whole section of the second level that holds this anchor."""
    headings = [token for token in tokens(page) if token.type == "heading_open"]
    line = headings[anchors(page).index(anchor)].map[0]
    starts = [heading.map[0] for heading in headings if heading.tag == "h2"]
    start = max((start for start in starts if start <= line), default=0)
    end = min((start for start in starts if start > line), default=None)
    return "\n".join(PAGES[page].read_text(encoding="utf-8").splitlines()[start:end])
