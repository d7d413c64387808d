"""What the library and the planner share. It is private, and needs neither numpy nor Trio."""
