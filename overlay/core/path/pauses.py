"""The rules that keep a pause from being mistaken for a fault of the path.

A busy host can stop a process for a while, and a modem can hold frames. To the protocol, either
looks like a silent path followed by a very slow one. Each rule here covers one way in which that
would cause a needless switchover or spoil the estimate of the round trip.
"""

from typing import Final

from overlay.core.congestion.rtt import RttEstimator
from overlay.core.units import MS, SECOND

# A busy host keeps a process waiting for up to this long.
PAUSE_US_MAX: Final = 100 * MS
FIRST_SAMPLE_US_MAX: Final = 5 * SECOND


def echo_waited_for_us(since_sent_us: int, heartbeat_us: int) -> bool:
    """Whether we were paused while an echo lay in our socket. It then measures only the pause.

    A node that runs sends a frame on each path that is up about once in a heartbeat.
    """
    return since_sent_us > 2 * heartbeat_us


def silence_is_our_fault(since_sent_us: int, heartbeat_us: int) -> bool:
    """Whether we were paused, and so gave the peer nothing to echo.

    The path then asks for an echo once, before it calls itself down.
    """
    return since_sent_us > 2 * heartbeat_us - heartbeat_us // 4


def peer_may_be_paused(silent_us: int, detection_us: int) -> bool:
    """Whether a path went down after a silence so short that the peer's host may explain it.

    A paused peer is silent on every path, and then answers on all of them in any order. So the
    backups carry at once, but the switchover is not declared until the peer has answered on
    another path and this one has had a round trip to do the same.
    """
    return detection_us <= silent_us and detection_us < PAUSE_US_MAX


def believable_first_sample(sample_us: int, rtt: RttEstimator, heartbeat_us: int) -> int:
    """The first echo after an outage may have sat in a modem, so it is believed only so far."""
    ceiling_us = 2 * rtt.least_us + heartbeat_us if rtt.known else FIRST_SAMPLE_US_MAX
    return min(sample_us, ceiling_us, FIRST_SAMPLE_US_MAX)
