"""Plain SCTP, which resends on the other path where the paper's scheme sends on both."""

from dataclasses import replace

import numpy as np

from overlay_plan.handoff.policy import link
from overlay_plan.handoff.policy.process import (
    BOTH,
    FIRST,
    SECOND,
    Process,
    quality,
    throughput_kbit_s,
    window_steps,
)

# The paper gives none. This is the least retransmission timeout that RFC 4960 recommends.
TIMEOUT_MS = 1000.0
TIMEOUT_MS_MAX = 60_000


def plain_sctp(process: Process, timeout_ms: float) -> Process:
    """The same process, except while both paths are held.

    A packet then goes on the path that was held before. If that loses it, the window is halved,
    and after the timeout the packet is sent once on the other path. Only one radio sends at a
    time, so there is no penalty K. The result can be evaluated, but not solved.

    This flatters SCTP, which after a timeout also shrinks its window to one packet, and holds later
    packets back until the lost one arrives.
    """
    parameters = process.parameters
    own, other = [FIRST, SECOND], [SECOND, FIRST]
    delay_ms, loss = process.delay_ms[own], process.loss[own]
    # No sender can know of a loss in less than a round trip.
    resent_ms = np.maximum(timeout_ms, 2 * delay_ms) + process.delay_ms[other]
    # A path's mean delay counts a lost packet with the time of its attempts. The resend's time
    # takes the place of that.
    given_up_ms = link.delay_ms(np.ones(1), parameters)
    delay_ms = np.concatenate([delay_ms, delay_ms + loss * (resent_ms - given_up_ms)])

    reward = process.reward[[FIRST, SECOND, BOTH, BOTH]]
    reward[BOTH:, :, BOTH] = quality(delay_ms[BOTH:], parameters)
    return replace(
        process,
        window_steps=window_steps(delay_ms, np.concatenate([loss, loss]), parameters),
        reward=reward,
        throughput_kbit_s=throughput_kbit_s(delay_ms, parameters),
        delay_ms=delay_ms,
        loss=np.concatenate([loss, loss * process.loss[other]]),
        rows=(0, 1, 2, 3),
    )
