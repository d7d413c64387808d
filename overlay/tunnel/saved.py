"""What running forwards pass to the next ones, in a reload or to the process that takes over.

Sockets travel beside this, and are known by the address to which they are bound. Within a version,
fields may be added if they have a default.
"""

import msgspec

VERSION = 1

SavedAddress = tuple[str | int, ...]


class SavedMainClient(msgspec.Struct, frozen=True):
    address: SavedAddress | None
    silent_s: float  # an age, since each process has its own clock
    pause_s: float
    successors: list[SavedAddress]
    displaced: SavedAddress | None


class SavedListen(msgspec.Struct, frozen=True, tag="listen"):
    main: SavedMainClient
    # Each other client's tag and address, in order of last use.
    others: list[tuple[str, SavedAddress]]


class SavedTarget(msgspec.Struct, frozen=True, tag="target"):
    # The target's address family, and whether it is on loopback. None if it has not resolved.
    reach: tuple[int, bool] | None
    # Each client's peer, tag and source address, in order of last use.
    clients: list[tuple[str, str, SavedAddress]]


class SavedForwards(msgspec.Struct, frozen=True):
    version: int = VERSION
    # Each end with its service and its peer. A target has no peer.
    ends: list[tuple[str, str | None, SavedListen | SavedTarget]] = []
    # What each configured address stands for, so that nothing has to wait for a name server.
    resolved: dict[str, list[tuple[int, SavedAddress]]] = {}


def encode(saved: SavedForwards) -> bytes:
    return msgspec.json.encode(saved)


def decode(state: bytes) -> SavedForwards:
    """Raises ValueError."""
    saved = msgspec.json.decode(state, type=SavedForwards)
    if saved.version != VERSION:
        raise ValueError(
            f"its forwards are saved in version {saved.version}, and this release reads {VERSION}"
        )
    return saved
