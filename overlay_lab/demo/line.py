"""The demo's two zones, and a train that can be fast-forwarded to the border between them."""

from dataclasses import dataclass

from overlay.fleet.zones import WAYSIDE
from overlay.polling import Vobc
from vobc_app.train import Train

FIRST, SECOND = ZONES = WAYSIDE, "zone-2"
FAST_FORWARD = 8


def path_name(zone: str, link: str) -> str:
    return link if zone == FIRST else f"{zone}-{link}"


def link_of(path: str) -> str:
    return path.removeprefix(f"{SECOND}-")


@dataclass
class PacedTrain(Train):
    """Its time runs `pace` times as fast as that of the polls. At first it stands still."""

    pace: int = 0

    def drive(self, vobc: Vobc, duration_s: float) -> None:
        super().drive(vobc, duration_s * self.pace)
