"""Random fleets under random faults, on the simulator."""
