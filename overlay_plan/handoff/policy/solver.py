"""Value iteration."""

from dataclasses import dataclass

import numpy as np

from overlay_plan.handoff.policy.process import Actions, Process
from overlay_plan.line.model import Floats

# The policy's expected total reward is within this of the best. An epoch earns about 1.
EPSILON = 1e-3
# Actions that differ by less differ by rounding only.
_TIE = 1e-7


@dataclass(frozen=True, slots=True)
class Optimum:
    actions: Actions
    value: Floats  # (held, pair, window)
    iterations: int


def solve(process: Process) -> Optimum:
    discount = process.parameters.discount
    enough = EPSILON * (1 - discount) / (2 * discount)  # the paper's stopping rule
    window_steps = np.ascontiguousarray(discount * process.window_steps.swapaxes(2, 3))

    def action_values(value: Floats) -> Floats:
        # The action is what is held next. Levels and window step independently, so the matrix of
        # all states is never formed.
        return process.reward + (process.pair_steps @ value).swapaxes(0, 1) @ window_steps

    value = np.zeros_like(process.throughput_kbit_s)
    iterations = 0
    while True:
        iterations += 1
        improved = action_values(value).max(axis=2)
        change = improved - value
        low, high = change.min(), change.max()
        if max(-low, high) < enough:
            return Optimum(_choose(action_values(improved)), improved, iterations)
        # Add at once what all states have yet to gain alike (MacQueen's bounds). A constant
        # changes no choice, and the stopping rule holds from any starting point.
        value = improved + discount / (1 - discount) * (low + high) / 2


def _choose(action_values: Floats) -> Actions:
    """Of equal actions take the first, which is a single path: the held one, if one is held."""
    best = action_values >= action_values.max(axis=2, keepdims=True) - _TIE
    return np.asarray(best.argmax(axis=2))
