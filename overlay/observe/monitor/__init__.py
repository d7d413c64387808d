"""The web server for a node's status, metrics and dashboard, which runs in a child process.

The node itself imports only `launch` and `feed`, which load no web stack.
"""
