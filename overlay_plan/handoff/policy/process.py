"""The decision process of Zhu and others, as arrays.

Axes come in the order held, pair, action, window. A pair is the two SNR levels as one number,
`first * levels + second`. Index 0 of the window's axis is a window of one packet.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay_plan.errors import PlanError
from overlay_plan.handoff.policy import link
from overlay_plan.handoff.policy.channels import Channels
from overlay_plan.handoff.policy.parameters import PolicyParameters
from overlay_plan.line.model import Floats

# Both what is held and what is chosen.
FIRST, SECOND, BOTH = range(3)
# A policy: the action for each (held, pair, window).
Actions = NDArray[np.intp]


@dataclass(frozen=True, slots=True)
class Process:
    parameters: PolicyParameters
    start_pair: int
    pair_steps: Floats  # (pair, next pair)
    window_steps: Floats  # (held, pair, window, next window)
    reward: Floats  # (held, pair, action, window); minus infinity where it is not allowed
    throughput_kbit_s: Floats  # (held, pair, window)
    delay_ms: Floats  # (held, pair)
    loss: Floats  # (held, pair)
    # Where `held` has first, second, both after first, and both after second.
    rows: tuple[int, ...] = (FIRST, SECOND, BOTH, BOTH)


def build(parameters: PolicyParameters, channels: Channels) -> Process:
    if len(channels.first) != parameters.levels:
        raise PlanError(
            f"the matrices of {channels.source} have {len(channels.first)} levels, but levels_db "
            f"makes {parameters.levels}. Give {len(channels.first) - 1} bounds, or estimate the "
            "matrices from an SNR log or from path loss."
        )
    by_level = link.frame_error_rate(np.array(parameters.snr_db, dtype=float), parameters)
    first, second = np.repeat(by_level, parameters.levels), np.tile(by_level, parameters.levels)
    # Two paths carry the same packets, so an attempt fails only if it fails on both.
    error_rate = np.stack([first, second, first * second])
    delay_ms = link.delay_ms(error_rate, parameters)
    loss = error_rate**parameters.attempts

    earned = quality(delay_ms, parameters)
    # An epoch that changes path earns nothing.
    reward = np.zeros((3, len(first), 3, parameters.window_max))
    for held in (FIRST, SECOND, BOTH):
        reward[held, :, held] = earned[held] - (parameters.penalty if held == BOTH else 0)
    reward[FIRST, :, SECOND] = reward[SECOND, :, FIRST] = -np.inf
    start = channels.start or (parameters.levels - 1, 0)
    return Process(
        parameters,
        start[0] * parameters.levels + start[1],
        np.kron(channels.first, channels.second).astype(float),
        window_steps(delay_ms, loss, parameters),
        reward,
        throughput_kbit_s(delay_ms, parameters),
        delay_ms,
        loss,
    )


def throughput_kbit_s(delay_ms: Floats, parameters: PolicyParameters) -> Floats:
    """One window in each round trip, for each size of window."""
    windows = np.arange(1, parameters.window_max + 1)
    return np.asarray(windows * 8 * parameters.packet_bytes / (2 * delay_ms[..., None]))


def quality(delay_ms: Floats, parameters: PolicyParameters) -> Floats:
    """What an epoch earns before any cost, for each size of window."""
    windows = np.arange(1, parameters.window_max + 1)
    quickness = (link.delay_ms(np.zeros(1), parameters) / delay_ms)[..., None]
    return np.asarray(
        quickness
        * (
            parameters.weight * parameters.throughput_scale * windows / parameters.window_max
            + (1 - parameters.weight) * parameters.delay_scale
        )
    )


def window_steps(delay_ms: Floats, loss: Floats, parameters: PolicyParameters) -> Floats:
    """When a round trip ends, the window grows if all of it arrived, and else is halved.

    Here the loss is that of the paths held. The paper takes the window as independent of them.
    """
    round_ends = np.minimum(parameters.epoch_ms / (2 * delay_ms), 1)
    steps = np.zeros((*loss.shape, parameters.window_max, parameters.window_max))
    for window in range(1, parameters.window_max + 1):
        grown = 2 * window if window < parameters.window_threshold else window + 1
        arrives = (1 - loss) ** window
        row = steps[:, :, window - 1]
        row[..., window - 1] += 1 - round_ends
        row[..., min(grown, parameters.window_max) - 1] += round_ends * arrives
        row[..., max(window // 2, 1) - 1] += round_ends * (1 - arrives)
    return steps
