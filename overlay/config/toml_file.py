"""Parses a TOML file, and says how to mend one that does not parse."""

import os
import re
import tomllib

from overlay.config.table import ConfigError, Table, fail, shorten
from overlay_common.text import TextFileError, read_text

CONFIG_BYTES_MAX = 256 * 1024
# Text copied from a web page or a word processor is often spaced with these.
_WIDE_SPACES = "\u00a0\u202f\u3000"
# A PEM header outside a comment, or the start of any X25519 or Ed25519 private key in base 64.
_PEM_PATTERN = r"^[^#\n]*-----BEGIN |MC4CAQAwBQYDK2V"


def read_toml(path: str | os.PathLike[str]) -> Table:
    source = os.fspath(path)
    try:
        text = read_text(path, bytes_max=CONFIG_BYTES_MAX)
    except TextFileError as error:
        raise ConfigError(str(error)) from None
    # Checked first, because a syntax error quotes its line.
    if re.search(_PEM_PATTERN, text, re.MULTILINE):
        fail(
            source,
            "this holds a key or a certificate. Name the node's .toml file, "
            "and in it give only the names of key files.",
        )
    try:
        return Table(source, "", "", tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        fail(
            source,
            f"not valid TOML: {shorten(str(error), 300)}.{_advise_on_syntax(text, str(error))}",
        )
    except (ValueError, RecursionError):
        fail(source, "not valid TOML: a value is too long or too deeply nested.")


def _advise_on_syntax(text: str, error: str) -> str:
    found = re.search(r"\(at line (\d+),[^(]*$", error)
    lines = text.split("\n")
    line = lines[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    if re.search("[\u201c\u201d\u201e\u2018\u2019]", line):
        advice = "Use straight quotes."
    elif any(space in line for space in _WIDE_SPACES):
        advice = "Replace its non-breaking spaces with plain ones."
    elif "\\" in line:
        advice = "Write file names with / or in single quotes."
    elif "twice" in error or "overwrite" in error:
        advice = "Set each key once, and start each path with [[path]], in double brackets."
    else:
        advice = 'Write key = "text" or key = 100, with no unit, and start comments with #.'
    if re.search(r"(?i)passw|://.*@", line):
        return f" The line may hold a password, so it is not shown. {advice}"
    return f" The line is `{shorten(line.strip())}`. {advice}"
