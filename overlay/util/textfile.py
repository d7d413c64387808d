"""Reads a text file in whatever way an editor, a shell or a spreadsheet saved it."""

import codecs
import os

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 4096
_DOS_END_OF_FILE = "\x1a"


class TextFileError(ValueError):
    """A file that cannot be read as text. The message starts with the file's name."""


def read_text(path: str | os.PathLike[str], *, bytes_max: int) -> str:
    """Return the file's text, with no byte-order mark and with "\\n" for each line ending."""
    name = printable(os.fspath(path))
    try:
        with open(path, "rb") as file:
            data = file.read(bytes_max + 1)
    except FileNotFoundError:
        raise TextFileError(f"{name}: no such file.") from None
    except IsADirectoryError:
        raise TextFileError(f"{name}: this is a directory. Name a file in it.") from None
    except OSError as error:
        raise TextFileError(f"{name}: cannot be read: {error.strerror}.") from None
    except ValueError:
        raise TextFileError(f"{name}: no file can have this name.") from None
    if len(data) > bytes_max:
        raise TextFileError(f"{name}: larger than the limit of {bytes_max:,} bytes.")

    text = _decode(data)
    if text is None or "\0" in text:
        raise TextFileError(f"{name}: not a text file, or cut short. Save it as UTF-8 text.")
    text = text.lstrip("\ufeff").removesuffix(_DOS_END_OF_FILE)
    # CR CR LF is what comes of writing CRLF to a file that Windows opened in text mode.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """Escape control characters, so that a user's text cannot steer a terminal or forge a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _decode(data: bytes) -> str | None:
    for encoding in _encodings_to_try(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def _encodings_to_try(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    # Our formats are mostly ASCII, so in unmarked UTF-16 nearly every second byte is zero.
    sample = data[:_SAMPLE_BYTES]
    for zeros_at, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if sample[zeros_at::2].count(0) > len(sample) // 4:
            return (encoding,)
    # Syntax and numbers are ASCII in every legacy code page, so a wrong guess cannot alter them.
    return ("utf-8", "cp1252", "latin-1")
