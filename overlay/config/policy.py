"""Reads the table of a handoff policy, which `overlay-plan policy` writes as JSON.

`levels_db` holds rising bounds, and an SNR's level is the number of bounds that it has reached.
`actions` has a table for each set of paths that the train may hold. Its rows are the levels of the
first path, and its columns those of the second. A cell has one character for each size of the send
window: `1` to hold the first path, `2` the second and `B` both. Other keys are ignored.
"""

import os
from itertools import pairwise
from typing import Annotated

import msgspec

from overlay.config.errors import ConfigError, fail
from overlay.core.settings import BOTH, FIRST, SECOND_PATH, PolicyTable
from overlay_common.text import read_text
from overlay_common.toml import show

POLICY_FORMAT, POLICY_VERSION = "railoverlay-policy", 1
POLICY_BYTES_MAX = 1024 * 1024
WINDOWS_MAX = 64
# For each set of paths that a train holds: its sign, and the signs of the sets that may follow it.
# A train never goes from one path straight to the other, but holds both in between.
_ACTIONS = {
    "first": (FIRST, FIRST + BOTH),
    "second": (SECOND_PATH, SECOND_PATH + BOTH),
    "both": (BOTH, FIRST + SECOND_PATH + BOTH),
}
_REMAKE = "Write it again with `overlay-plan policy`."


class _Head(msgspec.Struct):
    format: str
    version: int


class _Policy(msgspec.Struct):
    epoch_ms: Annotated[int, msgspec.Meta(ge=10, le=1000)]
    levels_db: Annotated[tuple[float, ...], msgspec.Meta(min_length=1, max_length=15)]
    actions: dict[str, tuple[tuple[str, ...], ...]]


def load_policy(path: str | os.PathLike[str]) -> PolicyTable:
    """Read what `overlay-plan policy` wrote, or raise ConfigError."""
    source = os.fspath(path)
    text = read_text(path, bytes_max=POLICY_BYTES_MAX, error=ConfigError)
    try:
        head = msgspec.json.decode(text, type=_Head)
        if head.format != POLICY_FORMAT:
            fail(source, f"format is {show(head.format)}, so this is no policy table. {_REMAKE}")
        if head.version != POLICY_VERSION:
            fail(
                source,
                f"version is {show(head.version)}, but this release reads version "
                f"{POLICY_VERSION}. Upgrade railoverlay.",
            )
        policy = msgspec.json.decode(text, type=_Policy)
    except (msgspec.DecodeError, RecursionError) as error:
        fail(source, f"not a policy table: {error}. {_REMAKE}")
    if any(low >= high for low, high in pairwise(policy.levels_db)):
        fail(source, f"levels_db is {show(policy.levels_db)}, but must rise. {_REMAKE}")
    levels = len(policy.levels_db) + 1
    for name, (_, allowed) in _ACTIONS.items():
        rows = policy.actions.get(name, ())
        if [len(row) for row in rows] != [levels] * levels:
            fail(source, f"actions.{name} must have {levels} rows of {levels}. {_REMAKE}")
        for cell in (cell for row in rows for cell in row):
            if not 1 <= len(cell) <= WINDOWS_MAX or not set(cell) <= set(allowed):
                fail(
                    source,
                    f"actions.{name} has {show(cell)}, but each entry is 1 to {WINDOWS_MAX} of "
                    f"the signs {', '.join(allowed)}. {_REMAKE}",
                )
    actions = {held: policy.actions[name] for name, (held, _) in _ACTIONS.items()}
    return PolicyTable(policy.epoch_ms, policy.levels_db, actions)
