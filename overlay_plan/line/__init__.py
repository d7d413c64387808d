"""A line: its sections, access points and receivers, and the files that describe it."""
