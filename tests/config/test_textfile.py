import codecs

import pytest

from overlay.util.textfile import TextFileError, printable, read_text
from overlay_plan import text as plan_text
from overlay_plan.errors import PlanError

TEXT = "# Zürich, 5 €\nmisses = 3\n"
# The planner may not import the library, so it has a reader of its own.
both_readers = pytest.mark.parametrize(
    "reader", [read_text, plan_text.read_text], ids=["node", "plan"]
)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@both_readers
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, ending, reader):
    path = tmp_path / "file"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert reader(path, bytes_max=1000) == TEXT


def test_the_planner_leaves_no_mark_before_a_legacy_code_page():
    """An agency's export cannot be saved again, so it is read. A node refuses such a file."""
    assert plan_text.decode(codecs.BOM_UTF8 + TEXT.encode("cp1252"), "stops.txt") == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"x" * 101, "limit of 100 bytes"),
        (b"PK\x03\x04\x00\x00\x08\x00abcdefghijk", "not a text file"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
    ],
)
@both_readers
def test_what_is_not_a_small_text_is_refused(tmp_path, data, cause, reader):
    path = tmp_path / "file"
    path.write_bytes(data)
    with pytest.raises((TextFileError, PlanError), match=cause):
        reader(path, bytes_max=100)


@pytest.mark.parametrize(
    ("name", "cause"), [("gone", "gone: no such file"), ("", "a directory"), ("a\0", "this name")]
)
def test_a_wrong_name_gets_its_cause(tmp_path, name, cause):
    with pytest.raises(TextFileError, match=cause):
        read_text(tmp_path / name, bytes_max=100)
    with pytest.raises(PlanError, match=tmp_path.name):
        plan_text.read_text(tmp_path / name, bytes_max=100)


def test_control_characters_are_escaped_and_letters_kept():
    assert printable("é \x1b[2J\n\u202e") == "é \\x1b[2J\\n\\u202e"
