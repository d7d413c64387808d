"""Byte layouts. Nothing here knows a session or a peer."""
