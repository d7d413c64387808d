"""The signal along a line, by a path-loss model, by rays or by the parabolic equation."""
