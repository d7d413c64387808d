"""How much each node has been sending, which tells control messages from bulk."""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass

from overlay.core.units import LONG_AGO, SECOND

# A flow is one service with one lifetime, from one host to one peer. It is light while its messages
# are short and it has sent no more than this in about the last second. 200-byte polls ten times a
# second are light.
LIGHT_MESSAGE_BYTES_MAX = 500
LIGHT_BYTES_MAX = 3000
# What a frame and its IP and UDP headers add to a message, roughly.
OVERHEAD_BYTES = 70
# A flow is steady for as long as it makes no longer pause.
STEADY_GAP_US = 1 * SECOND


@dataclass(frozen=True, slots=True)
class Control:
    """What was known of a control message when it was sent."""

    # The rate of all light flows to its peer.
    light_kbps: float
    # Since when its flow has been steady.
    steady_us: int


class _Meter:
    """Counts bytes and forgets them with a time constant of 1 s, so it reads bytes a second."""

    def __init__(self) -> None:
        self.bytes = 0.0
        self.last_us = self.steady_us = self.heavy_us = LONG_AGO

    def add(self, now_us: int, size: int) -> None:
        gap_us = max(now_us - self.last_us, 0)
        if gap_us > STEADY_GAP_US:
            self.steady_us = now_us
        self.bytes = self.bytes * math.exp(-gap_us / SECOND) + size + OVERHEAD_BYTES
        self.last_us += gap_us


class Flows:
    def __init__(self) -> None:
        self._flows: defaultdict[tuple[str, str, str, int], _Meter] = defaultdict(_Meter)
        self._light: defaultdict[tuple[str, str], _Meter] = defaultdict(_Meter)
        self._heavy_until_us: dict[tuple[str, str, str], int] = {}
        # Lifetimes and their last use. A later use of a shorter one takes the place of the longer
        # ones, so both columns rise.
        self._lifetimes: defaultdict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)

    def sent(
        self, now_us: int, host: str, peer: str, service: str, lifetime_us: int, size: int
    ) -> Control | None:
        """Count a message. Returns None unless it is a control message."""
        lifetimes = self._lifetimes[host, peer]
        while lifetimes and lifetimes[-1][0] >= lifetime_us:
            lifetimes.pop()
        lifetimes.append((lifetime_us, now_us))

        flow = self._flows[host, peer, service, lifetime_us]
        flow.add(now_us, size)
        if size > LIGHT_MESSAGE_BYTES_MAX or flow.bytes > LIGHT_BYTES_MAX:
            flow.heavy_us = now_us
            key = host, peer, service
            self._heavy_until_us[key] = max(self._heavy_until_us.get(key, 0), now_us + lifetime_us)
        if now_us <= flow.heavy_us + lifetime_us:
            return None  # it may have to queue behind bulk of its own flow
        light = self._light[host, peer]
        light.add(now_us, size)
        return Control(light.bytes * 8 / 1000, flow.steady_us)

    def is_light(self, now_us: int, host: str, peer: str, service: str, size: int) -> bool:
        """Whether a message of this size would find no bulk of its own service still alive."""
        heavy_until_us = self._heavy_until_us.get((host, peer, service), LONG_AGO)
        return size <= LIGHT_MESSAGE_BYTES_MAX and now_us > heavy_until_us + SECOND

    def last_use_us(self, host: str, peer: str, shorter_than_us: int) -> int:
        """When `host` last sent `peer` a message with a lifetime under this one."""
        lifetimes = self._lifetimes[host, peer]
        index = bisect_left(lifetimes, (shorter_than_us, LONG_AGO))
        return lifetimes[index - 1][1] if index else LONG_AGO
