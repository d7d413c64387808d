"""Every command that the distribution installs, with all its subcommands."""

import click
from click.testing import CliRunner

from overlay_common import scripts

SCRIPTS = {name: script.load() for name, script in scripts.ALL.items()}


def _walk(path, command):
    yield path, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _walk(f"{path} {name}", command.get_command(context, name))


COMMANDS = dict(pair for name, script in SCRIPTS.items() for pair in _walk(name, script))
OPTIONS = [
    (path, option)
    for path, command in COMMANDS.items()
    for option in command.params
    if isinstance(option, click.Option)
]


def run(line, *more):
    script, *words = line.split()
    return CliRunner().invoke(SCRIPTS[script], [*words, *map(str, more)], prog_name=script)


def parse(path, *words):
    """The values that a command would be called with. Nothing is run."""
    return COMMANDS[path].make_context(path, list(words)).params
