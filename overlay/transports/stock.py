"""A node's open sockets, kept track of so that the process that takes over can use them again."""

import socket
from collections.abc import Callable, Mapping

from overlay.util.forks import close_in_children


class SocketStock:
    """Each socket has a key that says what it is for. Two releases must agree on the keys."""

    def __init__(self) -> None:
        self._open: list[tuple[str, socket.socket]] = []
        self._inherited: dict[str, list[socket.socket]] = {}
        self._changes: list[Callable[[], object]] = []
        # How long a listener waits for a port, which a process that was just killed may still hold.
        self.patience_s = 0.0

    def note(self, key: str, opened: socket.socket) -> None:
        self._open = [each for each in self._open if each[1].fileno() >= 0]
        self._open.append((key, opened))
        close_in_children(opened)

    def save(self) -> dict[str, socket.socket]:
        return {
            f"{number} {key}": opened
            for number, (key, opened) in enumerate(self._open)
            if opened.fileno() >= 0
        }

    def inherit(self, saved: Mapping[str, socket.socket]) -> None:
        for name, opened in saved.items():
            self._inherited.setdefault(name.partition(" ")[2], []).append(opened)

    def take(
        self, key: str, change: Callable[[socket.socket], object] = lambda opened: None
    ) -> socket.socket | None:
        """The latest inherited socket of this key, if any. `commit` will call `change` on it."""
        if not self._inherited.get(key):
            return None
        opened = self._inherited[key].pop()
        self._changes.append(lambda: change(opened))
        self.note(key, opened)
        return opened

    def commit(self) -> None:
        """The old process no longer uses the sockets, so their options are now ours to set."""
        while self._changes:
            self._changes.pop()()
        self.close()

    def close(self) -> None:
        """Close the inherited sockets that nothing has taken."""
        while self._inherited:
            for opened in self._inherited.popitem()[1]:
                opened.close()
