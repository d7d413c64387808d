"""A day of a line in the simulator, with its halts held against what the links allowed."""
