"""The ways in which a train can use its radios."""

from collections.abc import Mapping
from dataclasses import dataclass

from overlay.config import HandoffConfig
from overlay.core.settings import PolicyTable, Use
from overlay_lab.studies.ride.air import Conditions

FIRST, SECOND = "radio-a", "radio-b"


@dataclass(frozen=True, slots=True)
class Scheme:
    """`steered`: the train reports its signal, and the overlay makes the handoff."""

    paths: Mapping[str, Use]
    steered: bool = False


SCHEMES = {
    "break-before-make": Scheme({FIRST: Use.PRIMARY}),
    "join-on-failure": Scheme({FIRST: Use.PRIMARY, SECOND: Use.JOIN_ON_FAILURE}),
    "standby": Scheme({FIRST: Use.PRIMARY, SECOND: Use.STANDBY}),
    "complete-redundancy": Scheme({FIRST: Use.PRIMARY, SECOND: Use.COMPLETE_REDUNDANCY}),
    "two-primaries": Scheme({FIRST: Use.PRIMARY, SECOND: Use.PRIMARY}),
    "threshold": Scheme({FIRST: Use.PRIMARY, SECOND: Use.JOIN_ON_FAILURE}, steered=True),
    "policy": Scheme({FIRST: Use.PRIMARY, SECOND: Use.JOIN_ON_FAILURE}, steered=True),
}


def handoff_config(scheme: str, conditions: Conditions, table: PolicyTable | None) -> HandoffConfig:
    if not SCHEMES[scheme].steered:
        return HandoffConfig()
    if scheme == "policy":
        assert table is not None
        return HandoffConfig(paths=(FIRST, SECOND), table=table, noise_dbm=conditions.noise_dbm)
    # The level at which a lone radio moves, so that the two compare.
    threshold_db = conditions.threshold_dbm - conditions.noise_dbm
    return HandoffConfig(
        paths=(FIRST, SECOND), threshold_db=threshold_db, noise_dbm=conditions.noise_dbm
    )
