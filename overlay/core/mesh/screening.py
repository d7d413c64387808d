"""Finds the packets that are from or for a revoked node.

A revoked node has no session with us, but a relay that lacks the list may still hand us its
packets. A list holds serial numbers and a route holds names, so only a certificate links the two.
"""

from collections.abc import Sequence
from typing import Final

from overlay.core.crypto.identity import IdentityError, Member, verify_member
from overlay.core.notices import Notice, RevokedSeen
from overlay.core.peer.table import PeerTable
from overlay.core.wire import frames, routes
from overlay.core.wire.routes import FOUND, ID_BYTES, SEEK, SEEK_ID_BYTES, Route
from overlay.core.wire.structs import Rejected
from overlay.util.token_bucket import TokenBucket

REMEMBERED_MAX: Final = 4096
# How many certificates are checked in a second, and in a burst.
CERTIFICATES: Final = 500, 300


class Screening:
    def __init__(self, tables: Sequence[PeerTable]) -> None:
        self._tables = tables
        self._env = tables[0].env
        # The ids of the nodes that have used a revoked certificate, and shown no good one since.
        self._barred: dict[bytes, None] = {}
        self._verified: dict[bytes, Member] = {}
        self._certificates = TokenBucket(*CERTIFICATES)
        for table in tables:
            table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, RevokedSeen):
            self._barred[routes.node_id(notice.name)] = None
            if len(self._barred) > REMEMBERED_MAX:
                del self._barred[next(iter(self._barred))]

    def save(self) -> list[bytes]:
        return list(self._barred)

    def restore(self, barred: list[bytes]) -> None:
        self._barred = dict.fromkeys(barred)

    def refuses(self, now: int, kind: int, route: Route, body: bytes) -> bool:
        """Raises Rejected."""
        identity = self._env.identity
        if not identity.revocations:
            return False
        origin, end = route[:ID_BYTES], route[-ID_BYTES:]
        if kind in (SEEK, FOUND):
            shown = (
                frames.decode_target_untrusted(body[SEEK_ID_BYTES:])[1] if kind == SEEK else body
            )
            member = self._verify(now, shown)
            if member is not None and identity.is_revoked(member):
                return True
            if member is not None and routes.node_id(member.name) == origin:
                self._barred.pop(origin, None)
        if not self._is_barred(origin) and not self._is_barred(end):
            return False
        # A train with a new key must be able to show it to its wayside, which judges it itself.
        return all(routes.node_id(each.name) not in (origin, end) for each in identity.peers)

    def _is_barred(self, node: bytes) -> bool:
        """Whoever has a session has a good certificate, whatever became of an older one."""
        return node in self._barred and not any(
            node in table.views_by_id and table.views_by_id[node].joined for table in self._tables
        )

    def _verify(self, now: int, certificate: bytes) -> Member | None:
        member = self._verified.get(certificate)
        if member is None:
            if not self._certificates.allows(now):
                raise Rejected("handshakes_limited")
            try:
                member = verify_member(self._env.identity.authorities, certificate)
            except IdentityError:
                return None  # its recipient may trust an authority that we do not know yet
            self._verified[certificate] = member
            if len(self._verified) > REMEMBERED_MAX:
                del self._verified[next(iter(self._verified))]
        return member
