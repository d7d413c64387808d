"""Polls beside bulk, in the simulator and in network namespaces."""
