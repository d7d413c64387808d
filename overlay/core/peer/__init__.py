"""Peers: the table that finds them, and what this node keeps for each one."""
