"""Decides which paths are joined, which carry messages, and which one is active."""
