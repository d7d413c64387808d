"""The command lines of the manual's shell blocks, and the real commands that they name."""

import re
import shlex
import tomllib
from importlib import import_module
from itertools import groupby, takewhile

import click

from tests.docs.manual import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
SHELLS = "sh", "console"
SEPARATORS = {";", "&", "&&", "|"}
PREFIX = re.compile(r"sudo|do|done|time|[A-Z_]+=.*")


def program(name):
    module, function = PROJECT["scripts"][name].split(":")
    return getattr(import_module(module), function).load()


def command_lines(block):
    """Each as its words, without prompt, `sudo`, variables, redirection or the program's folder."""
    text = re.sub(r"<<'EOF'\n.*?\nEOF", "", block.text.replace("\\\n", " "), flags=re.S)
    lines = re.sub(r'"\$\(which ([\w-]+)\)"', r"\1", text).splitlines()
    if block.language == "console":
        lines = [match[1] for line in lines if (match := re.match(r"\w*\$ (.*)", line))]
        assert lines, f"{block} has no prompt"
    for line in lines:
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        for is_separator, group in groupby(lexer, SEPARATORS.__contains__):
            words = list(takewhile(lambda word: word != ">", group))
            while words and PREFIX.fullmatch(words[0]):
                del words[0]
            if words and not is_separator and words[0] != "for":
                yield [words[0].rpartition("bin/")[2], *words[1:]]


def parse(words):
    """Does all that click does before it calls the command."""
    name, *arguments = words
    command, context = program(name), None
    while True:
        # A group's context keeps its arguments private, so they are split off here.
        is_group = isinstance(command, click.Group)
        own = list(takewhile(lambda word: word[0] == "-", arguments)) if is_group else arguments
        arguments = arguments[len(own) :]
        context = click.Context(command, context, name, **command.context_settings)
        with context:
            if own or not arguments:
                command.parse_args(context, own)
            if not arguments:
                return
            name, command, arguments = command.resolve_command(context, arguments)


def every_command(command=None):
    if command is None:
        for name in PROJECT["scripts"]:
            yield from every_command(program(name))
        return
    yield command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from every_command(command.get_command(context, name))
