"""Studies on a simulated clock, whose results are the same on any machine."""
