"""The certificates that a node can seal to. They are kept on disk, to outlast coverage."""

from collections.abc import Mapping

from overlay.core.context import Context
from overlay.core.crypto.identity import IdentityError, Member
from overlay.core.spool.store import Shelf

CONTACTS_MAX = 4096
_CONTACT = b"m"


class Contacts:
    def __init__(self, context: Context, shelf: Shelf, rows: Mapping[bytes, bytes]) -> None:
        self._context = context
        self._shelf = shelf
        self._members: dict[str, Member] = {}
        for key, der in rows.items():
            if key.startswith(_CONTACT):
                try:
                    member = context.identity.authority.verify(der)
                    self._members[member.name] = member
                except IdentityError:
                    context.counters["spool_damaged"] += 1
                    shelf.write(key, None)
        for member in context.identity.peers:
            self.learn(member)

    def get(self, name: str) -> Member | None:
        member = self._members.get(name)
        return None if member is None or member.serial in self._context.identity.revoked else member

    def learn(self, member: Member, *, live: bool = False) -> None:
        """A certificate from a `live` session counts for more than its date."""
        known = self.get(member.name)
        if known and (known == member or (not live and known.not_before_s >= member.not_before_s)):
            return
        self._members.pop(member.name, None)
        self._members[member.name] = member
        self._shelf.write(_CONTACT + member.name.encode(), member.der)
        if len(self._members) > CONTACTS_MAX:
            oldest = self._members.pop(next(iter(self._members)))
            self._shelf.write(_CONTACT + oldest.name.encode(), None)
            self._context.counters["spool_contacts_dropped"] += 1
