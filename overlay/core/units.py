"""The core counts time in whole microseconds of a monotonic clock, whose origin may be anything."""

from typing import Final

MS: Final = 1_000
SECOND: Final = 1_000_000
# Small enough that sums and differences of times stay machine integers in a compiled core.
NEVER: Final = 1 << 60
LONG_AGO: Final = -NEVER

# A frame's timestamp is the low 32 bits of the sender's clock.
STAMP_MASK: Final = 0xFFFF_FFFF
_STAMP_HALF: Final = 0x8000_0000


def stamp_difference(difference: int) -> int:
    """Undo the wrap in a difference of 32-bit timestamps, by taking the value nearest to zero."""
    return ((difference + _STAMP_HALF) & STAMP_MASK) - _STAMP_HALF
