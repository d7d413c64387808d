"""The certificates of the nodes that we can seal a parcel to.

They are kept on disk, so that a node which restarts out of coverage can still store messages.
"""

from collections.abc import Iterator, Mapping
from typing import Final

from overlay.core.context import Environment
from overlay.core.crypto.identity import ForeignError, IdentityError, Member, verify_member
from overlay.core.spool.store import ROWS_AT_ONCE, Store

CONTACTS_MAX: Final = 4096
_CONTACT: Final = b"m"


class Contacts:
    def __init__(self, env: Environment, store: Store) -> None:
        self._env = env
        self._store = store
        self._members: dict[str, Member] = {}

    def load(self, rows: Mapping[bytes, bytes]) -> Iterator[None]:
        """Pause after each certificate, since checking its signature takes a while."""
        env = self._env
        for count, (key, der) in enumerate(rows.items(), 1):
            if key.startswith(_CONTACT):
                try:
                    member = verify_member(env.identity.authorities, der)
                    self._members[member.name] = member
                except ForeignError:  # its authority has been retired
                    self._store.write(key, None)
                except IdentityError:
                    env.counters["spool_damaged"] += 1
                    self._store.write(key, None)
            if key.startswith(_CONTACT) or count % ROWS_AT_ONCE == 0:
                yield None
        for member in env.identity.peers:
            self.learn(member)

    def get(self, name: str) -> Member | None:
        identity, member = self._env.identity, self._members.get(name)
        if member is None or not identity.is_void(member):
            return member
        renewed = (each for each in identity.peers if each.name == name)
        return next((each for each in renewed if not identity.is_void(each)), None)

    def is_revoked(self, name: str) -> bool:
        """Whether the newest certificate that we have seen under this name is revoked."""
        known = self._members.get(name)
        return known is not None and self._env.identity.is_revoked(known) and not self.get(name)

    def learn(self, member: Member, *, live: bool = False) -> None:
        """Keep the newer certificate. One from a `live` session is kept whatever its date."""
        known = self.get(member.name)
        if known and (known == member or (not live and known.not_before_s >= member.not_before_s)):
            return
        self._members.pop(member.name, None)
        self._members[member.name] = member
        self._store.write(_CONTACT + member.name.encode(), member.der)
        if len(self._members) > CONTACTS_MAX:
            oldest = self._members.pop(next(iter(self._members)))
            self._store.write(_CONTACT + oldest.name.encode(), None)
            self._env.counters["spool_contacts_dropped"] += 1
