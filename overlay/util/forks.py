"""Keeps a node's sockets from forked children, which could hold its ports after it has died."""

import os
import socket
import weakref

_ours = weakref.WeakSet[socket.socket]()


def close_in_children(opened: socket.socket) -> None:
    _ours.add(opened)


def _close_all() -> None:
    for each in _ours:
        each.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_all)
