"""Gives the site what the plain files lack: its navigation, an index page and GitHub's anchors."""

import shutil

from docutils import nodes
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

# The build fails for a page that is not listed here.
NAVIGATION = {
    "Start": ["docs/guide/start", "CHANGELOG"],
    "Embed it": ["docs/guide/api", "docs/guide/paths", "docs/guide/relays"],
    "Tunnel a program or a network": ["docs/guide/tunnel"],
    "Carry mixed traffic": ["docs/guide/traffic"],
    "Run a line with zones": ["docs/guide/zones", "docs/guide/polling"],
    "Accept a link": ["docs/guide/accept"],
    "Test a protocol": ["docs/guide/testing"],
    "Plan the radio": ["docs/plan/signal", "docs/plan/handoff", "docs/plan/coverage"],
    "Operate it": ["docs/operate/*"],
    "Reference": ["docs/reference/*"],
    "Evidence": ["docs/evidence/benchmarks", "docs/evidence/assurance", "docs/evidence/papers"],
}


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for caption, pages in NAVIGATION.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n\n" + "\n".join(lines)


def prefer_github_anchors(app: Sphinx, document: nodes.document) -> None:
    """A heading has the anchors of both docutils and GitHub, and its permalink uses the first."""
    for section in document.findall(nodes.section):
        if (anchor := section.get("slug")) in section["ids"]:
            section["ids"].remove(anchor)
            section["ids"].insert(0, anchor)


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_navigation)
    # This runs before Sphinx collects the headings for its tables of contents.
    app.connect("doctree-read", prefer_github_anchors, priority=100)
    app.connect("build-finished", add_index_page)
