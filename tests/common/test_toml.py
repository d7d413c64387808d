import re
from dataclasses import dataclass
from typing import Annotated

import pytest
from msgspec import Meta

from overlay_common.toml import Key, Table, keys_of, parse


@dataclass
class Radio:
    band: Annotated[str, Key(choices=("wi-fi", "lte"), default="lte")]
    channel: int
    gain_dbi: Annotated[float, Meta(ge=0, le=30)] | None = None
    names: Annotated[tuple[str, ...], Key(names=("name",))] = ()
    derived: Annotated[int, Key(names=())] = 0


def refuse(problem):
    raise ValueError(problem)


def read(text, **given):
    return Table(parse(text, refuse), "[radio]", refuse).read(Radio, **given)


def test_the_class_declares_the_keys_and_their_defaults():
    assert keys_of(Radio) == ("band", "channel", "gain_dbi", "name")
    assert read("channel = 6") == Radio("lte", 6)
    text = 'band = "WiFi"\nchannel = 6\ngain_dbi = 3\nname = [" a "]'
    assert read(text, derived=2) == Radio("wi-fi", 6, 3.0, ("a",), 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "channel in [radio] is missing. Add it as a whole number"),
        ("channel = true", "channel in [radio] is true, but must be a whole number"),
        ("chanel = 6", 'unknown key "chanel" in [radio]. Did you mean "channel"?'),
        ("derived = 1", "The keys here are band, channel, gain_dbi, name."),
        ("channel = 6\ngain_dbi = 31", "is 31, but must be a number from 0 to 30"),
        ("gain_dbi = 2,5", "The line is `gain_dbi = 2,5`. Write a number with a decimal point"),
        ("[radio]\n[radio]", "in double brackets"),
    ],
)
def test_a_mistake_gets_its_place_and_a_fix(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize("part", ["a.", '"a" . ', "'#'.", '"\\"".'])
@pytest.mark.parametrize("form", ["{}a = 1", "[{}a]", "[[{}a]]", 'x = {{y = """a"""", {}a = 1}}'])
def test_a_long_dotted_key_is_refused_before_it_is_parsed(part, form):
    with pytest.raises(Exception, match="line 3 has a dotted key of more than 8 parts"):
        parse("z = '''\n'''\n" + form.format(part * 500), refuse)


def test_dots_in_strings_comments_and_numbers_make_no_key():
    dots = "a." * 20
    text = f'# {dots}\na = \'{dots}\'\nb = """\n"{dots}"""\nc = [{"1.5, " * 20}]'
    assert parse(text, refuse) == {"a": dots, "b": f'"{dots}', "c": [1.5] * 20}
