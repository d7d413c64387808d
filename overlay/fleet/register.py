"""The authority's directory: its key, a copy of each certificate issued, and the revocations."""

import glob
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from overlay.config import keyfiles
from overlay.config.errors import ConfigError, fail
from overlay.core.crypto.identity import DAY_S, IdentityError, Issuer, Member, Role, check_name
from overlay_common.toml import show, suggest

AUTHORITY_KEY = "authority.key"
ISSUED = "issued"
VALID_DAYS = 10 * 365
# Certificates start early, for nodes whose clock or time zone is behind this machine's.
BACKDATE_S = DAY_S


def checked_name(name: str) -> str:
    """Return `name` if a node may have it, and otherwise raise ConfigError."""
    try:
        check_name(name)
    except IdentityError as error:
        raise ConfigError(str(error)) from None
    if name.lower() == Path(AUTHORITY_KEY).stem:
        raise ConfigError(f"{show(name)} names the authority's own files. Name a node.")
    return name


def issue(
    issuer: Issuer,
    name: str,
    role: Role,
    public_key: bytes,
    *,
    days: int = VALID_DAYS,
    after: Member | None = None,
) -> Member:
    """Sign a certificate. `after` is the name's previous certificate, if it has one."""
    now_s = int(time.time())
    # Nodes take the certificate with the later start to be the newer. It must therefore start after
    # the previous one, even if this machine's clock has been set back since.
    start_s = max(now_s - BACKDATE_S, after.not_before_s + 1 if after else 0)
    return issuer.issue(
        name,
        role,
        public_key,
        serial=x509.random_serial_number(),
        not_before_s=start_s,
        not_after_s=max(now_s, start_s) + days * DAY_S,
    )


def certificate_files(member: Member) -> dict[str, str]:
    """The files for a new certificate, in the order in which to write them.

    The authority's copy comes first, so that a crash cannot leave a certificate that the authority
    does not know of, and so could not revoke.
    """
    pem = keyfiles.certificate_pem(member.der)
    return {f"{ISSUED}/{member.name}.{member.serial:x}.crt": pem, f"{member.name}.crt": pem}


class Register:
    """Reads the authority's directory. Use `open_register`, which also locks it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            authority = keyfiles.read_authorities(folder / keyfiles.AUTHORITY_CERTIFICATE)[0]
            seed = keyfiles.read_private_keys(folder / AUTHORITY_KEY, Ed25519PrivateKey)[0]
            self.issuer = Issuer(authority, seed)
        except keyfiles.KeyFileError as error:
            raise ConfigError(f"{error} Name the directory that `overlay init` made.") from None
        except IdentityError as error:
            fail(str(folder / AUTHORITY_KEY), f"{error}. Restore the key that was made with it.")

    def names(self) -> set[str]:
        return {path.stem.rpartition(".")[0] for path in (self.folder / ISSUED).glob("*.crt")}

    def history(self, name: str) -> list[Member]:
        """Every certificate of that name, oldest first."""
        members = set()
        for path in (self.folder / ISSUED).glob(f"{glob.escape(checked_name(name))}.*.crt"):
            try:
                members.add(keyfiles.read_member(path, [self.issuer.authority]))
            except keyfiles.KeyFileError as error:
                raise ConfigError(f"{error} Restore it from a backup.") from None
        # The node's own copy is optional. It may have been moved on board, or be the damaged file
        # that a renewal is about to replace.
        with suppress(keyfiles.KeyFileError):
            members.add(keyfiles.read_member(self.folder / f"{name}.crt", [self.issuer.authority]))
        named = (member for member in members if member.name == name)
        return sorted(named, key=lambda member: (member.not_before_s, member.serial))

    def known_history(self, name: str) -> list[Member]:
        """Like `history`, but raises ConfigError for a name that has never had a certificate."""
        if not (history := self.history(name)):
            advice = suggest(name, sorted(self.names())) or f" The names are in {ISSUED}/."
            fail(str(self.folder), f"no certificate was issued to {show(name)}.{advice}")
        return history

    def revoked(self) -> dict[int, int]:
        """The time of each revocation in Unix seconds, by the certificate's serial number."""
        path = self.folder / keyfiles.REVOCATIONS
        try:
            lists = keyfiles.read_revocations(path, [self.issuer.authority], optional=True)
            return {serial: time_s for each in lists for serial, time_s in each.times_s().items()}
        except keyfiles.KeyFileError as error:
            raise ConfigError(f"{error} Restore it from a backup or from the wayside.") from None


@contextmanager
def open_register(folder: str | os.PathLike[str]) -> Iterator[Register]:
    """Open and lock the directory.

    Without the lock, one of two revocations at once could be lost.
    """
    register = Register(Path(folder))
    with (register.folder / AUTHORITY_KEY).open("rb") as file:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield register
