"""Reads the serial numbers of a list a portion at a time, so that a long list delays no poll.

The X.509 library parses a whole list in one call, and its place in a list is no plain value. So
this walks the DER (RFC 5280, section 5.1), but only once the signature has been checked.
"""

from typing import Final

from overlay.core.crypto.identity import Authority, IdentityError, RevocationList

SERIALS_AT_ONCE: Final = 1000
_INTEGER: Final = 0x02
_SEQUENCE: Final = 0x30
_TIMES: Final = (0x17, 0x18)


class ListReader:
    """The constructor and `read_some` raise IdentityError."""

    def __init__(self, authority: Authority, der: bytes) -> None:
        authority.check_list_signature(der)
        self._authority_key = authority.public_key
        self._der = der
        self._serials: set[int] = set()
        self._at, self._end = _find_entries(der)

    def read_some(self) -> RevocationList | None:
        """Return the list once all of it has been read."""
        der = self._der
        for _ in range(SERIALS_AT_ONCE):
            if self._at >= self._end:
                return RevocationList(self._authority_key, der, frozenset(self._serials))
            _, entry, self._at = _element(der, self._at)
            tag, start, end = _element(der, entry)
            if tag != _INTEGER:
                raise IdentityError("it is not a revocation list")
            self._serials.add(int.from_bytes(der[start:end], signed=True))
        return None


def _find_entries(der: bytes) -> tuple[int, int]:
    """The entries are the first sequence after a time. A certificate has no time at this depth."""
    _, at, signed_end = _element(der, _element(der, 0)[1])
    dated = False
    while at < signed_end:
        tag, start, at = _element(der, at)
        if dated and tag == _SEQUENCE:
            return start, at
        dated = dated or tag in _TIMES
    if not dated:
        raise IdentityError("it is not a revocation list")
    return 0, 0


def _element(der: bytes, at: int) -> tuple[int, int, int]:
    """Return the tag of the element at this place, and where its content starts and ends."""
    if at + 2 > len(der):
        raise IdentityError("it is not a revocation list")
    start, length = at + 2, der[at + 1]
    if length & 0x80:
        start += length & 0x7F
        length = int.from_bytes(der[at + 2 : start])
    return der[at], start, start + length
