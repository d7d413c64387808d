"""Routes, and the packets and adverts that hold them.

A route is the ids of its nodes, end to end, as one string of bytes. A packet holds its whole
route, and no route names a node twice, so a packet cannot loop whatever anybody believes.
"""

import hashlib
from collections.abc import Iterable
from functools import lru_cache
from typing import Final

from overlay.core.settings import RELAYS_MAX
from overlay.core.wire.structs import Rejected

ID_BYTES: Final = 6
# The longest route leads from a train through relays to the wayside, and on to another train.
NODES_MAX: Final = 2 * RELAYS_MAX + 3
ADVERT_ROUTES_MAX: Final = 8

# The kinds of packets.
FRAME: Final = 1
SEEK: Final = 2
FOUND: Final = 3
SEEK_ID_BYTES: Final = 4

Route = bytes


@lru_cache(maxsize=1 << 15)
def node_id(name: str) -> bytes:
    return hashlib.blake2s(name.encode(), digest_size=ID_BYTES).digest()


def nodes(route: Route) -> list[bytes]:
    return [route[start : start + ID_BYTES] for start in range(0, len(route), ID_BYTES)]


def relay_count(route: Route) -> int:
    return len(route) // ID_BYTES - 2


def reverse(route: Route) -> Route:
    return b"".join(reversed(nodes(route)))


def is_valid(route: Route) -> bool:
    """Whether a route names no node twice, and is not too long."""
    ids = nodes(route)
    return len(set(ids)) == len(ids) <= NODES_MAX


def encode_packet(kind: int, route: Route, body: bytes) -> bytes:
    return bytes([kind, len(route) // ID_BYTES]) + route + body


def decode_packet_untrusted(packet: bytes) -> tuple[int, Route, bytes]:
    route, body = _take_route(packet[1:])
    return packet[0], route, body


def encode_advert(routes: Iterable[Route]) -> bytes:
    return b"".join(bytes([len(route) // ID_BYTES]) + route for route in routes)


def decode_advert_untrusted(advert: bytes) -> list[Route]:
    routes: list[Route] = []
    while advert and len(routes) < ADVERT_ROUTES_MAX:
        route, advert = _take_route(advert)
        routes.append(route)
    return routes


def _take_route(data: bytes) -> tuple[Route, bytes]:
    end = 1 + data[0] * ID_BYTES if data else 1
    if not 1 < end <= len(data) or not is_valid(data[1:end]):
        raise Rejected
    return data[1:end], data[end:]
