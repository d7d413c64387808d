"""Decides which program is a forward's main client, when the configuration names none."""

import socket

from overlay.tunnel.local import SocketAddress, is_in_use
from overlay.tunnel.saved import SavedMainClient

# We cannot see whether a client on another machine has exited, so we assume that it has after this
# much silence. A client that speaks seldom is given twice its last pause, up to the second limit.
REMOTE_SILENCE_S = 2.0
REMOTE_SILENCE_S_MAX = 10.0
SUCCESSORS_MAX = 8


class MainClient:
    """The first program to send, and after it has gone, one that started since it last spoke.

    A program that restarts on a new port thus stays the main client, while a second program that
    runs beside it does not displace it.
    """

    def __init__(self) -> None:
        self._address: SocketAddress | None = None
        self._heard_s = 0.0
        self._pause_s = 0.0
        # The programs that have appeared since a remote main client last spoke, in order.
        self._successors: list[SocketAddress] = []
        # A client that was replaced for its silence. It gets its place back if it speaks again.
        self._displaced: SocketAddress | None = None

    def address(self, now_s: float) -> SocketAddress | None:
        """Where the server's datagrams go. A successor may be waiting for them in silence."""
        if self._successors and self._address and self._is_silent(now_s):
            host = self._address[0]
            successor = min(self._successors, key=lambda each: each[0] != host)
            self._successors.remove(successor)
            self._displaced = self._address
            self._appoint(successor, now_s)
        return self._address

    def hear(self, now_s: float, source: SocketAddress, *, is_new: bool) -> bool:
        """Note a datagram, and return whether it is the main client's."""
        if self._address is None or source == self._displaced:
            self._address, self._displaced = source, None
        elif source != self._address:
            if is_new:
                self._consider(now_s, source, self._address)
            if source != self.address(now_s):
                return False
        else:
            self._pause_s = now_s - self._heard_s
        self._heard_s = now_s
        self._successors.clear()
        return True

    def save(self, now_s: float) -> SavedMainClient:
        silent_s, successors = now_s - self._heard_s, list(self._successors)
        return SavedMainClient(self._address, silent_s, self._pause_s, successors, self._displaced)

    def restore(self, now_s: float, saved: SavedMainClient) -> None:
        self._address, self._displaced = saved.address, saved.displaced
        self._heard_s, self._pause_s = now_s - saved.silent_s, saved.pause_s
        self._successors = list(saved.successors)

    def _consider(self, now_s: float, source: SocketAddress, main: SocketAddress) -> None:
        in_use = is_in_use(socket.AF_INET if len(main) == 2 else socket.AF_INET6, main)
        if in_use is None:
            self._successors = [*self._successors, source][-SUCCESSORS_MAX:]
        elif not in_use:
            self._appoint(source, now_s)

    def _appoint(self, source: SocketAddress, now_s: float) -> None:
        self._address, self._heard_s, self._pause_s = source, now_s, 0.0

    def _is_silent(self, now_s: float) -> bool:
        patience_s = min(max(REMOTE_SILENCE_S, 2 * self._pause_s), REMOTE_SILENCE_S_MAX)
        return now_s - self._heard_s >= patience_s
