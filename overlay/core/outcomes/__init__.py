"""Tells a sender what became of a message, and matches replies with their requests."""
