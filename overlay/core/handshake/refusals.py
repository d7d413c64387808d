"""Tells the operator which members a listener refuses, and why."""

from typing import Final

from overlay.core.context import Environment
from overlay.core.crypto.identity import IdentityError, Member, verify_member
from overlay.core.events import PeerRefused
from overlay.core.handshake import credentials
from overlay.core.notices import RevokedSeen
from overlay.core.units import LONG_AGO, SECOND
from overlay.util.token_bucket import TokenBucket

# How often one member is named for one reason.
REPEAT_US: Final = 60 * SECOND
# How many members are named in a second, and in a burst.
REPORTS: Final = 2, 20


class Refusals:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self._reports = TokenBucket(*REPORTS)
        # When each name and reason was last reported. The rate of reports bounds its size.
        self._said_us: dict[tuple[str, str], int] = {}

    def note(self, now: int, certificate: bytes, proven_key: bytes) -> None:
        """A handshake was refused. A name counts only if an authority of ours has signed it."""
        try:
            member = verify_member(self._env.identity.authorities, certificate)
        except IdentityError:
            return
        reason = self._reason(member, proven_key)
        if reason == "revoked":
            self._env.post(RevokedSeen(member.name))
        said_us = self._said_us.get((member.name, reason), LONG_AGO)
        if now >= said_us + REPEAT_US and self._reports.allows(now):
            self._said_us = {key: at for key, at in self._said_us.items() if now < at + REPEAT_US}
            self._said_us[member.name, reason] = now
            self._env.emit(PeerRefused(member.name, reason))

    def _reason(self, member: Member, proven_key: bytes) -> str:
        identity = self._env.identity
        if member.public_key != proven_key:  # anybody may have shown this certificate
            return "wrong-key"
        if identity.is_revoked(member):
            return "revoked"
        if not credentials.may_join(member, self._env):
            return "wrong-role"
        if member.name == identity.member.name:
            return "same-name"
        from_s = max(member.not_before_s, (identity.authority_of(member) or member).not_before_s)
        return "not-yet-valid" if self._env.calendar_s() < from_s else "expired"
