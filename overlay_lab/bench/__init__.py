"""Measurements on a real clock: the overlay alone, and beside its alternatives."""
