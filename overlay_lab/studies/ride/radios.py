"""A train's radios: which access point each is on, and when it moves to another."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from overlay_lab.studies.ride.air import Conditions

# A radio that still hears its access point leaves it only for one that is this much stronger.
MARGIN_DB = 3.0
# Three beacons: how long a radio takes to notice that its access point is gone.
LOST_AFTER_S = 0.3


@dataclass(slots=True)
class Radio:
    name: str
    access_point: int | None = None
    ready_s: float = math.inf  # when it has associated
    heard_s: float = -math.inf

    def serving(self, now_s: float) -> int | None:
        return self.access_point if now_s >= self.ready_s else None

    def rss_dbm(self, now_s: float, heard_dbm: Sequence[float]) -> float:
        serving = self.serving(now_s)
        return -math.inf if serving is None else heard_dbm[serving]


class Radios:
    """One radio, or two that never share an access point and so take turns along the line."""

    def __init__(self, names: Sequence[str], conditions: Conditions) -> None:
        self.all = [Radio(name) for name in names]
        self._conditions = conditions

    def roam(
        self, now_s: float, heard_dbm: Sequence[float], carrying: Collection[str]
    ) -> list[Radio]:
        """Returns the radios that have begun to associate. `carrying` paths are up, too."""
        sensitivity_dbm = self._conditions.sensitivity_dbm
        moved = []
        for radio in self.all:
            if radio.access_point is not None:
                if heard_dbm[radio.access_point] >= sensitivity_dbm:
                    radio.heard_s = now_s
                elif now_s - radio.heard_s >= LOST_AFTER_S:
                    radio.access_point = None
            taken = [other.access_point for other in self.all]
            free = (index for index in range(len(heard_dbm)) if index not in taken)
            best = max(free, key=heard_dbm.__getitem__, default=None)
            if best is None or heard_dbm[best] < sensitivity_dbm:
                continue
            if radio.access_point is None or (
                now_s >= radio.ready_s
                and heard_dbm[best] >= heard_dbm[radio.access_point] + MARGIN_DB
                and self._may_leave(radio, now_s, heard_dbm, carrying)
            ):
                radio.access_point, radio.heard_s = best, now_s
                radio.ready_s = now_s + self._conditions.associate_ms / 1000
                moved.append(radio)
        return moved

    def _may_leave(
        self, radio: Radio, now_s: float, heard_dbm: Sequence[float], carrying: Collection[str]
    ) -> bool:
        """A lone radio must break before it makes. One of two moves while the other carries."""
        own_dbm = radio.rss_dbm(now_s, heard_dbm)
        other = next((other for other in self.all if other is not radio), None)
        if other is None:
            return own_dbm < self._conditions.threshold_dbm
        other_dbm = other.rss_dbm(now_s, heard_dbm)
        covered = other.name in carrying and other_dbm >= self._conditions.sensitivity_dbm
        return covered and (radio.name not in carrying or other_dbm >= own_dbm)
