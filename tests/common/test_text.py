import codecs

import pytest

from overlay_common.text import TextFileError, printable, read_text
from overlay_plan.errors import PlanError

TEXT = "# Zürich, 5 €\nmisses = 3\n"
strict_and_lenient = pytest.mark.parametrize("lenient", [False, True])


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@strict_and_lenient
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, ending, lenient):
    path = tmp_path / "file"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path, bytes_max=1000, lenient=lenient) == TEXT


def test_a_legacy_code_page_after_the_mark_of_utf_8_is_read_only_on_request(tmp_path):
    path = tmp_path / "stops.txt"
    path.write_bytes(codecs.BOM_UTF8 + TEXT.encode("cp1252"))
    assert read_text(path, bytes_max=1000, lenient=True) == TEXT
    with pytest.raises(TextFileError, match="not a text file"):
        read_text(path, bytes_max=1000)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"x" * 101, "limit of 100 bytes"),
        (b"PK\x03\x04\x00\x00\x08\x00abcdefghijk", "not a text file"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
    ],
)
@strict_and_lenient
def test_what_is_not_a_small_text_is_refused(tmp_path, data, cause, lenient):
    path = tmp_path / "file"
    path.write_bytes(data)
    with pytest.raises(TextFileError, match=cause):
        read_text(path, bytes_max=100, lenient=lenient)


@pytest.mark.parametrize(
    ("name", "cause"), [("gone", "gone: no such file"), ("", "a directory"), ("a\0", "this name")]
)
def test_a_wrong_name_gets_its_cause(tmp_path, name, cause):
    with pytest.raises(TextFileError, match=cause):
        read_text(tmp_path / name, bytes_max=100)
    with pytest.raises(PlanError, match=cause):
        read_text(tmp_path / name, bytes_max=100, error=PlanError)


def test_control_characters_are_escaped_and_letters_kept():
    assert printable("é \x1b[2J\n\u202e") == "é \\x1b[2J\\n\\u202e"
