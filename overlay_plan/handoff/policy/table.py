"""The table that a train looks its action up in."""

from dataclasses import asdict
from typing import Any

import numpy as np

from overlay_plan.handoff.policy.channels import PAPER, Channels
from overlay_plan.handoff.policy.parameters import PolicyParameters
from overlay_plan.handoff.policy.process import Actions, build
from overlay_plan.handoff.policy.solver import solve

FORMAT = "railoverlay-policy"
VERSION = 1
HELD = ("first", "second", "both")
_LETTERS = np.array(["1", "2", "B"])


def policy_table(
    parameters: PolicyParameters | None = None, channels: Channels = PAPER
) -> dict[str, Any]:
    """Solve for the best policy. Saved as JSON, the result is what `[handoff] table` names."""
    parameters = parameters or PolicyParameters()
    return as_table(solve(build(parameters, channels)).actions, parameters, channels)


def as_table(actions: Actions, parameters: PolicyParameters, channels: Channels) -> dict[str, Any]:
    letters = _LETTERS[actions].reshape(3, parameters.levels, parameters.levels, -1)
    return {
        "format": FORMAT,
        "version": VERSION,
        "epoch_ms": parameters.epoch_ms,
        "levels_db": [float(bound) for bound in parameters.levels_db],
        "actions": {
            held: [["".join(windows) for windows in row] for row in rows]
            for held, rows in zip(HELD, letters, strict=True)
        },
        "made_with": {
            **asdict(parameters),
            "levels_db": list(parameters.levels_db),
            "level_snr_db": list(parameters.snr_db),
            "channels": channels.source,
        },
    }
