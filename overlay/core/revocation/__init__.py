"""Carries the signed lists of revocations from the nodes that have them to those that do not."""
