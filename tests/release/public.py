"""Compares what is public today with public.txt. Run it to record additions: `make public`."""

import ast
import re
from pathlib import Path

import click

from tests.release import outside_names, python_names

LIST = Path(__file__).with_name("public.txt")
HEAD = """\
# Everything that is public. What is not listed is private, with or without an underscore.
# docs/reference/compatibility.md says what that promises. `make public` records additions.
# The parameters of a record's class are its fields too. `...` is a default that is no plain value.
# After a flag, X is a value that it takes.
"""
SECTIONS = {
    "Python": python_names.facts,
    "C": outside_names.c_names,
    "Commands": outside_names.commands,
    "Keys of files": outside_names.keys,
    "Routes and metrics": outside_names.monitoring,
    "Counters": outside_names.counters,
}


def today():
    return {title: set(facts()) for title, facts in SECTIONS.items()}


def recorded():
    lines = LIST.read_text("utf-8").splitlines()
    return {line for line in lines if line and not line.startswith("#")}


def broken(before, now):
    """The lines that no longer hold. A call may have gained optional parameters."""
    gained = now - before
    return sorted(old for old in before - now if not any(_extends(new, old) for new in gained))


def _extends(new, old):
    calls = [re.fullmatch(r"([\w.()]*\w)\((.*)\)( async)?", line) for line in (new, old)]
    if not all(calls) or calls[0].group(1, 3) != calls[1].group(1, 3):
        return False
    (places, named), (old_places, old_named) = (_parameters(call[2]) for call in calls)
    added = [default for name, default in named.items() if name not in old_named]
    kept = places[: len(old_places)] == old_places and all(
        name in named and default in (None, named[name]) for name, default in old_named.items()
    )
    return kept and None not in added


def _parameters(text):
    """The names that may be given by position, and each name's default, if it has one."""
    parsed = ast.parse(f"def f({text}): pass").body[0].args
    places = [each.arg for each in parsed.posonlyargs + parsed.args]
    defaults = [None] * (len(places) - len(parsed.defaults)) + parsed.defaults + parsed.kw_defaults
    names = places + [each.arg for each in parsed.kwonlyargs]
    named = {n: d and ast.unparse(d) for n, d in zip(names, defaults, strict=True)}
    stars = {"*": parsed.vararg, "**": parsed.kwarg}
    named |= {star: "()" for star, present in stars.items() if present}
    return places + ["*"] * bool(parsed.vararg), named


@click.command()
@click.option("--unreleased", is_flag=True, help="Also drop lines, which no release may have had.")
def main(unreleased):
    sections, before = today(), recorded()
    now = set().union(*sections.values())
    if (lost := broken(before, now)) and not unreleased:
        raise click.ClickException(
            "these would be removed or changed, so nothing was written:\n  "
            + "\n  ".join(lost)
            + "\nRestore them. If no release had them: make public ARGS=--unreleased"
        )
    parts = (f"\n# {title}\n" + "\n".join(sorted(sections[title])) + "\n" for title in sections)
    LIST.write_text(HEAD + "".join(parts), "utf-8", newline="\n")
    for line in sorted(before ^ now):
        click.echo(f"{'+' if line in now else '-'} {line}")


if __name__ == "__main__":
    main()
