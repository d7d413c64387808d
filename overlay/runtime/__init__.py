"""Runs the core under Trio, with real sockets, files and clocks."""
