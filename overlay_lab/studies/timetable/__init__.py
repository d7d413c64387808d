"""A timetable in the simulator: how much of the planned time online the relays really reach."""
