"""The marked places of the page, and the Markdown that goes into them."""

import re
from collections.abc import Iterable, Sequence

import click

# The script ends with an error if a table holds these words.
NOT_MEASURED = "not measured"


def fill(page: str, name: str, text: str) -> str:
    """Replace what stands between `<!-- name -->` and the next `<!-- end -->`."""
    pattern = rf"<!-- {name} -->(?:(?!<!--).)*<!-- end -->"
    block = f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"
    page, count = re.subn(pattern, lambda _: block, page, flags=re.DOTALL)
    if count != 1:
        raise click.ClickException(f"the page must have <!-- {name} --> and its <!-- end --> once.")
    return page


def number(value: float | None) -> str:
    """Counts are exact. Other figures have about three digits."""
    if value is None:
        return "-"
    if isinstance(value, int) or abs(value) >= 99.95 or value == 0:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 0.995 else f"{value:.2g}"


def judged(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else '**missed**'}"


def met_in(count: int, of: int) -> str:
    return f"{count} of {of}" if count == of else f"**{count} of {of}**"


def table(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """A row that is too short ends in empty cells."""
    lines = [list(header)]
    for row in rows:
        cells = [cell if isinstance(cell, str) else number(cell) for cell in row]
        lines.append(cells + [""] * (len(header) - len(cells)))
    first, *rest = ("|" + "".join(f" {c} |" if c else " |" for c in line) for line in lines)
    rule = "".join("|---" if name == "target" else "|--:" for name in header[1:])
    return "\n".join([first, f"|---{rule}|", *rest])
