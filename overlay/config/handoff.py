"""`[handoff]`: how a train acts on reported signal, and the table of a policy."""

from __future__ import annotations

import os
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec

from overlay.config.table import ConfigError, Table, fail, show, suggest
from overlay.core.settings import BOTH, FIRST, SECOND_PATH, HandoffSettings, PolicyTable, Use
from overlay_common.text import TextFileError, read_text

if TYPE_CHECKING:
    from overlay.config.model import Config

HandoffConfig = HandoffSettings

POLICY_FORMAT, POLICY_VERSION = "railoverlay-policy", 1
POLICY_BYTES_MAX = 1024 * 1024
WINDOWS_MAX = 64
# What may follow what: there is no step from one single path straight to the other.
_ACTIONS = {
    "first": (FIRST, FIRST + BOTH),
    "second": (SECOND_PATH, SECOND_PATH + BOTH),
    "both": (BOTH, FIRST + SECOND_PATH + BOTH),
}
_LIMITS = {"threshold_db": (-20, 100), "hysteresis_db": (0, 50), "noise_dbm": (-150, -30)}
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
    try:
        text = read_text(path, bytes_max=POLICY_BYTES_MAX)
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
    except TextFileError as error:
        raise ConfigError(str(error)) from None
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


def read_handoff(document: Table) -> HandoffConfig:
    table, policy = document.table("handoff"), None
    if "table" in table:
        try:
            policy = load_policy(Path(document.source).parent / table.text("table"))
        except ConfigError as error:
            table.fail("table", f"names {error}")
    return HandoffConfig(
        paths=tuple(table.texts("paths")), table=policy, **table.present(table.number, *_LIMITS)
    )


def check_handoff(config: Config) -> None:
    source, handoff = config.source, config.handoff
    if handoff != HandoffConfig() and not config.paths:
        fail(source, "[handoff] is for a train, which chooses among its paths. Remove it.")
    for key, (least, most) in _LIMITS.items():
        if not least <= (value := getattr(handoff, key)) <= most:
            hint = " It is an SNR: subtract noise_dbm from a level in dBm." * (
                key == "threshold_db"
            )
            fail(source, f"{key} in [handoff] is {show(value)}. Use {least} to {most}.{hint}")
    if not handoff.paths and not handoff.table:
        return
    if len(set(handoff.paths)) != 2 or len(handoff.paths) != 2:
        fail(
            source,
            f"paths in [handoff] is {show(handoff.paths)}, but must name the two that take turns, "
            'such as ["radio-a", "radio-b"].',
        )
    named = {path.name: path for path in config.paths}
    for name in handoff.paths:
        has = f"paths in [handoff] has {show(name)}"
        if name not in named:
            advice = suggest(name, named) or f" The paths are {', '.join(named)}."
            fail(source, f"{has}, but no [[path]] has that name.{advice}")
        if named[name].use == Use.COMPLETE_REDUNDANCY:
            fail(source, f'{has}, which is never left. Give it use = "join-on-failure".')
        if named[name].transport == "adhoc":
            fail(source, f"{has}, an ad-hoc path, which chooses its own neighbours. Name another.")
    if len({named[name].peer for name in handoff.paths}) > 1:
        fail(source, "paths in [handoff] lead to different peers. Name two paths to one peer.")
