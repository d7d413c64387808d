"""Provisions a fleet: its files, its certificate authority, and the checks of `overlay check`."""
