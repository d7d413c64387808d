"""The admin socket: the Unix socket through which commands such as `overlay status` reach a node.

Logs and error messages call it the "control socket".
"""
