"""Puts kindred parsers behind one target, and gives those that read files a folder."""

import atexit
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

type Target = Callable[[bytes], None]

_OUTSIDE = re.compile(rb"""(?<=["'])/+(?![/>])|\.\./""")


def one_of(*kinds: tuple[Target, Sequence[bytes | str]]) -> tuple[Target, list[bytes]]:
    """A target whose first byte chooses the parser, and the seeds of them all."""

    def target(data: bytes) -> None:
        if data:
            kinds[data[0] % len(kinds)][0](data[1:])

    return target, [
        bytes([number]) + (seed.encode() if isinstance(seed, str) else seed)
        for number, (_, seeds) in enumerate(kinds)
        for seed in seeds
    ]


@cache
def folder() -> Path:
    made = tempfile.mkdtemp(prefix="railoverlay-fuzz-")
    atexit.register(shutil.rmtree, made, ignore_errors=True)
    return Path(made)


def saved(name: str, data: bytes) -> Path:
    """The input as a file. A path that it names stays inside the folder."""
    file = folder() / name
    file.unlink(missing_ok=True)  # some file systems flush a file that is overwritten
    file.write_bytes(_OUTSIDE.sub(b"", data))
    return file


def check_refusal(error: Exception) -> None:
    """It names the file, and holds nothing that a terminal would act on."""
    assert str(folder()) in str(error), error
    assert str(error).replace("\n", "").isprintable(), repr(error)
