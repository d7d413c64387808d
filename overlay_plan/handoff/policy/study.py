"""The policy beside the paper's two baselines, and how it hangs on what the paper leaves open."""

from dataclasses import dataclass, replace

import numpy as np

from overlay_plan.handoff.policy.channels import Channels, level_name
from overlay_plan.handoff.policy.outcome import Outcome, evaluate
from overlay_plan.handoff.policy.parameters import LIMITS, SNR_DB_MAX, PolicyParameters
from overlay_plan.handoff.policy.process import BOTH, FIRST, SECOND, Actions, build
from overlay_plan.handoff.policy.solver import solve
from overlay_plan.progress import Progress

PENALTIES = (0.0, 0.01, 0.05, 0.1, 0.25, 0.5)
WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True, slots=True)
class Comparison:
    penalty: float
    weight: float
    policies: dict[str, Outcome]


@dataclass(frozen=True, slots=True)
class Sensitivity:
    """The best policy after one change, and the share of the table's actions that differ."""

    change: str
    outcome: Outcome
    changed_share: float


@dataclass(frozen=True, slots=True)
class Study:
    comparison: Comparison
    penalty_sweep: list[Comparison]
    weight_sweep: list[Comparison]
    sensitivity: list[Sensitivity]


def best_snr(parameters: PolicyParameters) -> Actions:
    """Head for the higher level, by way of both paths. Between equals, stay."""
    first, second = np.divmod(np.arange(parameters.levels**2), parameters.levels)
    actions = np.stack(
        [
            np.where(second > first, BOTH, FIRST),
            np.where(first > second, BOTH, SECOND),
            np.where(second > first, SECOND, FIRST),
        ]
    )
    return np.repeat(actions[..., None], parameters.window_max, axis=2)


def window_blind(parameters: PolicyParameters, channels: Channels) -> Actions:
    """The same process with no window. Throughput is the window's, so only delay is left."""
    actions = solve(build(replace(parameters, weight=0, window_max=1), channels)).actions
    return np.repeat(actions, parameters.window_max, axis=2)


def compare(parameters: PolicyParameters, channels: Channels) -> Comparison:
    process = build(parameters, channels)
    policies = {
        "smdp": solve(process).actions,
        "window-blind": window_blind(parameters, channels),
        "best-snr": best_snr(parameters),
    }
    outcomes = {name: evaluate(process, actions) for name, actions in policies.items()}
    return Comparison(parameters.penalty, parameters.weight, outcomes)


def study(
    parameters: PolicyParameters, channels: Channels, actions: Actions, progress: Progress
) -> Study:
    """`actions` is the best policy for these parameters."""
    by_penalty = [replace(parameters, penalty=k) for k in sorted({*PENALTIES, parameters.penalty})]
    by_weight = [replace(parameters, weight=w) for w in sorted({*WEIGHTS, parameters.weight})]
    cases, changes = dict.fromkeys(by_penalty + by_weight), _changes(parameters)
    compared, sensitivity = {}, []
    for case in cases:
        compared[case] = compare(case, channels)
        progress(len(compared) / (len(cases) + len(changes)))
    for change, case in changes.items():
        process = build(case, channels)
        other = solve(process).actions
        sensitivity.append(
            Sensitivity(change, evaluate(process, other), float(np.mean(other != actions)))
        )
        progress((len(cases) + len(sensitivity)) / (len(cases) + len(changes)))
    return Study(
        compared[parameters],
        [compared[case] for case in by_penalty],
        [compared[case] for case in by_weight],
        sensitivity,
    )


def _changes(parameters: PolicyParameters) -> dict[str, PolicyParameters]:
    changes = {}
    for name, factors in (
        ("bandwidth_mhz", (0.5, 2)),
        ("throughput_scale", (0.25, 4)),
        ("delay_scale", (0.25, 4)),
    ):
        low, high = LIMITS[name]
        for value in (getattr(parameters, name) * factor for factor in factors):
            if low <= value <= high:
                changes[f"{name} {value:g}"] = replace(parameters, **{name: value})
    lowest_db, next_db, *rest_db = parameters.snr_db
    for snr_db in (lowest_db - 2.5, lowest_db + 1, lowest_db + 2.5):
        if -SNR_DB_MAX <= snr_db < next_db:
            changes[f"lowest level at {snr_db:g} dB"] = replace(
                parameters, level_snr_db=(snr_db, next_db, *rest_db)
            )
    # Its lower bound is the least that the level above the lowest could fairly stand for.
    if lowest_db < (bound_db := parameters.levels_db[0]) < next_db:
        changes[f"next level at {bound_db:g} dB"] = replace(
            parameters, level_snr_db=(lowest_db, bound_db, *rest_db)
        )
    return changes


def warnings(actions: Actions, parameters: PolicyParameters) -> list[str]:
    """Where a policy that is best in the model would serve a train badly."""
    by_level = actions.reshape(3, parameters.levels, parameters.levels, -1)
    lowest = level_name(0, parameters.levels_db)
    found = []
    for held, name, on_lowest in (
        (FIRST, "first", by_level[FIRST, 0]),
        (SECOND, "second", by_level[SECOND, :, 0]),
    ):
        # Light traffic, such as polling, keeps the overlay's window at 1.
        if stays := [level for level in range(1, len(on_lowest)) if on_lowest[level, 0] == held]:
            found.append(
                f"At a window of 1 this table stays on the {name} path at {lowest} dB although "
                f"the other is at {level_name(stays[-1], parameters.levels_db)} dB. If that "
                "level means a dying link, lower its SNR (--level-snr-db) or raise --weight."
            )
    if (by_level[BOTH, -1, -1] == BOTH).any():
        found.append(
            "This table can keep both paths while both are at their best. Raise --penalty."
        )
    return found
