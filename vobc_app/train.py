"""A stand-in for the real train: its odometer, motors and brakes."""

import math
from dataclasses import dataclass

from overlay.polling import Direction, Status, Vobc, VobcState

ACCELERATION_MPS2 = 1.0
SERVICE_BRAKE_MPS2 = 1.0
EMERGENCY_BRAKE_MPS2 = 2.5
LENGTH_M = 100.0


@dataclass
class Train:
    """With no position, it starts where the wayside places it."""

    position_m: float | None = None
    speed_mps: float = 0.0
    direction: Direction = Direction.UP

    def status(self) -> Status:
        return Status(self.position_m, self.direction, self.speed_mps, LENGTH_M)

    def drive(self, vobc: Vobc, duration_s: float) -> None:
        authority, way = vobc.authority, self.direction
        if authority is None:
            self.speed_mps = 0.0
            return
        if self.position_m is None:
            self.position_m = authority.start_m + LENGTH_M * way
        if vobc.state is VobcState.RUNNING:
            speed_mps = min(self.speed_mps + ACCELERATION_MPS2 * duration_s, authority.speed_mps)
        else:
            speed_mps = max(self.speed_mps - EMERGENCY_BRAKE_MPS2 * duration_s, 0.0)
        room_m = max((authority.end_m - self.position_m) * way, 0.0)
        self.speed_mps = min(speed_mps, math.sqrt(2 * SERVICE_BRAKE_MPS2 * room_m))
        if room_m:
            front_m = self.position_m * way + self.speed_mps * duration_s
            self.position_m = min(front_m, authority.end_m * way) * way
