"""The certificate authority's operations: revoking, renewing, requesting and signing."""

import hashlib
import os
import shlex
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from overlay.config import keyfiles
from overlay.config.errors import ConfigError, fail
from overlay.core.crypto.identity import (
    KEY_BYTES,
    Issuer,
    Member,
    RevocationList,
    Role,
    public_key_of,
)
from overlay.fleet.addresses import AS_USUAL, Order, prefixes_for, renewed_prefixes
from overlay.fleet.create import new_train_toml, new_wayside_files
from overlay.fleet.files import replace_files
from overlay.fleet.register import (
    VALID_DAYS,
    Register,
    certificate_files,
    checked_name,
    issue,
    lists_pem,
    open_register,
)
from overlay.fleet.zones import Zone

REQUEST_SUFFIX = ".req"
_REQUEST_LABEL = "OVERLAY REQUEST"
_REQUEST_VERSION = 1
_DIGEST_BYTES = 16
_NAMES_SHOWN_MAX = 20


@dataclass(frozen=True, slots=True)
class Request:
    """The file with which a node asks for a certificate.

    It is not PKCS #10, because that must be signed by the key in it, and an X25519 key cannot sign.
    Its PEM block holds the version (one byte), the public key, the name in ASCII and a digest of
    those three, which is the fingerprint.
    """

    name: str
    public_key: bytes = field(repr=False)

    @classmethod
    def read(cls, path: Path) -> Self:
        advice = f"Name the {REQUEST_SUFFIX} file that `overlay request` made."
        try:
            data = keyfiles.read_pem(path, _REQUEST_LABEL)[0]
        except keyfiles.KeyFileError as error:
            raise ConfigError(f"{error} {advice}") from None
        body = data[:-_DIGEST_BYTES]
        if len(body) <= 1 + KEY_BYTES or data != body + _digest(body):
            fail(str(path), "the request is damaged. Copy it again.")
        if body[0] != _REQUEST_VERSION:
            fail(str(path), f"the request has version {body[0]}. Upgrade railoverlay.")
        try:
            name = checked_name(body[1 + KEY_BYTES :].decode("latin-1"))
        except ConfigError as error:
            fail(str(path), str(error))
        return cls(name, body[1 : 1 + KEY_BYTES])

    @property
    def fingerprint(self) -> str:
        """A digest for the requester and the signer to compare, as anyone can make a request."""
        return _digest(self._body()).hex("-", 2)

    def pem(self) -> str:
        return keyfiles.pem(_REQUEST_LABEL, self._body() + _digest(self._body()))

    def _body(self) -> bytes:
        return bytes([_REQUEST_VERSION]) + self.public_key + self.name.encode()


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_DIGEST_BYTES]


@dataclass(frozen=True, slots=True)
class Revocation:
    added: int  # how many certificates were not revoked already
    # How many of the name's certificates nodes still accept, as their authority's key is lost.
    unenforced: int
    # How many are of a retired authority, and so stay good at nodes that still trust it.
    retired: int


def revoke(folder: Path, name: str, *, superseded: bool = False) -> Revocation:
    """Revoke the certificates of `name`, or with `superseded` all but the newest."""
    with open_register(folder) as register:
        history, lists = register.known_history(name), register.lists()
        members, now_s = history[:-1] if superseded else history, int(time.time())
        added: defaultdict[Issuer, set[int]] = defaultdict(set)
        unenforced = retired = 0
        for member in members:
            signers = {each.authority_key for each in lists if member.serial in each.serials}
            # If its own authority can no longer sign, it goes on the newest one's list. Nodes
            # ignore it there, but the register then knows that it is not to be renewed.
            issuer = register.issuers.get(member.authority_key, register.issuer)
            if member.authority_key in signers:
                continue
            if issuer.authority.public_key not in signers:
                added[issuer].add(member.serial)
            unenforced += register.trusts(member) and member.authority_key not in register.issuers
            retired += not register.trusts(member)
        for issuer, serials in added.items():
            own = [each for each in lists if each.authority_key == issuer.authority.public_key]
            times_s = {serial: time_s for each in own for serial, time_s in each.times_s().items()}
            lists = [each for each in lists if each not in own]
            lists.append(issuer.revoke(times_s | dict.fromkeys(serials, now_s), now_s=now_s))
        if added:
            replace_in(folder, [(keyfiles.REVOCATIONS, _revocations_pem(register, lists))])
        return Revocation(sum(map(len, added.values())), unenforced, retired)


def _revocations_pem(register: Register, lists: Sequence[RevocationList]) -> str:
    """A retired authority's list stays while there is room, for nodes that still trust it."""
    # The file may use half of the limit, so that nodes can still read it after an editor has saved
    # it as UTF-16.
    room = keyfiles.REVOCATIONS_BYTES_MAX // 2
    if len(text := lists_pem(lists)) > room:
        text = lists_pem(filter(register.trusts, lists))
    if len(text) > room:
        verb = "retire" if register.changing else "add"
        fail(
            str(register.folder / keyfiles.REVOCATIONS),
            f"the list is full. Change the authority, with `overlay {verb}-authority`.",
        )
    return text


def renew(
    folder: Path,
    name: str,
    *,
    new_key: bool = False,
    days: int = VALID_DAYS,
    early: bool = False,
    order: Order = AS_USUAL,
) -> Member:
    """Issue a new certificate to a known node, for its present key or for a new one."""
    with open_register(folder) as register:
        history = register.known_history(name)
        latest, key_name = history[-1], f"{name}.key"
        if not early:
            _refuse_early_wayside(register, latest)
        public_key, before, after = latest.public_key, [], []
        if new_key:
            key = X25519PrivateKey.generate().private_bytes_raw()
            public_key = public_key_of(key)
            # The key file holds both keys while the certificate is replaced. After a crash at any
            # point, the certificate on disk therefore still has its key.
            before = [(key_name, _keys_pem([key, *_read_keys(folder / key_name, lenient=True)]))]
            after = [(key_name, _keys_pem([key]))]
        advice = command_line("renew", folder, name, "--new-key")
        _refuse_revoked_key(register, history, public_key, advice)
        prefixes = renewed_prefixes(register, latest, order)
        member = issue(
            register.issuer,
            name,
            latest.role,
            public_key,
            days=days,
            after=latest,
            prefixes=prefixes,
        )
        replace_in(folder, [*before, *certificate_files(member).items(), *after])
        return member


def make_request(folder: Path, name: str, *, new_key: bool = False) -> Request:
    """Ask for a certificate for the newest key in `NAME.key`, which is made if there is none."""
    key_name = f"{checked_name(name)}.key"
    keys, files = _read_keys(folder / key_name), []
    if new_key or not keys:
        keys = [X25519PrivateKey.generate().private_bytes_raw(), *_still_needed(folder, name, keys)]
        files.append((key_name, _keys_pem(keys)))
        if len(files[0][1]) > keyfiles.PEM_BYTES_MAX // 2:
            fail(str(folder / key_name), "too many of its keys await a certificate. Sign one.")
    request = Request(name, public_key_of(keys[0]))
    replace_in(folder, [*files, (name + REQUEST_SUFFIX, request.pem())])
    return request


def sign(
    folder: Path,
    request: Request,
    *,
    renewal: bool = False,
    days: int = VALID_DAYS,
    early: bool = False,
    zone: Zone | None = None,
    neighbours: Sequence[str] = (),
    order: Order = AS_USUAL,
) -> Member:
    """Issue a certificate for a request.

    A request cannot choose its role or its prefixes. A known name keeps its own, and a new name
    becomes a train, or the wayside of `zone` if the signer gives one.
    """
    with open_register(folder) as register:
        name, history = request.name, register.history(request.name)
        latest = history[-1] if history else None
        if latest and not renewal:
            fail(
                str(folder),
                f"the {latest.role} {name} already has a certificate. If the request really "
                "comes from it, add --renew. Otherwise ask for a request with another name.",
            )
        if latest and not early:
            _refuse_early_wayside(register, latest)
        advice = f"overlay request {name} --new-key"
        _refuse_revoked_key(register, history, request.public_key, advice)
        role = latest.role if latest else Role.WAYSIDE if zone else Role.TRAIN
        if latest:
            prefixes = renewed_prefixes(register, latest, order)
        else:
            prefixes = prefixes_for(register, name, role, order)
        member = issue(
            register.issuer,
            name,
            role,
            request.public_key,
            days=days,
            after=latest,
            prefixes=prefixes,
        )
        files = certificate_files(member)
        if not latest and os.path.lexists(folder / f"{name}.crt"):
            fail(str(folder / f"{name}.crt"), "already exists. Move it, or choose another name.")
        if not latest and not os.path.lexists(folder / f"{name}.toml"):
            if zone:
                made = new_wayside_files(register, zone, neighbours, prefixes)
            else:
                made = {f"{name}.toml": new_train_toml(register, member)}
            if taken := next((each for each in made if os.path.lexists(folder / each)), None):
                fail(str(folder / taken), "already exists. Move it, or choose another name.")
            files |= made
        replace_in(folder, files.items())
        return member


def command_line(verb: str, folder: Path, *words: str) -> str:
    """An `overlay` command that the user can paste in their current directory."""
    return shlex.join(["overlay", verb, *[str(folder)] * (folder != Path()), *words])


def names_of(members: Sequence[Member]) -> str:
    names = ", ".join(member.name for member in members[:_NAMES_SHOWN_MAX])
    more = len(members) - _NAMES_SHOWN_MAX
    return f"{names} and {more} more" if more > 0 else names


def _refuse_early_wayside(register: Register, latest: Member) -> None:
    """A train that is not yet renewed may not know the new authority either."""
    moves = register.changing and latest.authority_key != register.issuer.authority.public_key
    if latest.role is not Role.WAYSIDE or not moves:
        return
    if others := [each for each in register.unrenewed() if each.role is not Role.WAYSIDE]:
        fail(
            str(register.folder),
            "waysides renew last, because a node that lacks the new "
            f"{keyfiles.AUTHORITY_CERTIFICATE} would refuse {latest.name}. First renew or revoke "
            f"{names_of(others)}. If each of them has that file already, you may add --early.",
        )


def _refuse_revoked_key(
    register: Register, history: Sequence[Member], public_key: bytes, command: str
) -> None:
    """Refuse to certify a key again if the newest certificate for it has been revoked."""
    holders = [member for member in history if member.public_key == public_key]
    if holders and holders[-1].serial in register.revoked():
        fail(
            str(register.folder),
            f"this key of {holders[-1].name} is revoked, and may be in other hands. "
            f"To admit the node again, use `{command}`.",
        )


def _still_needed(folder: Path, name: str, keys: list[bytes]) -> list[bytes]:
    """The keys to keep: the one in use, and any newer one, which may still get a certificate."""
    try:
        authorities = keyfiles.read_authorities(folder / keyfiles.AUTHORITY_CERTIFICATE)
        member = keyfiles.read_member(folder / f"{name}.crt", authorities)
        return keys[: [public_key_of(key) for key in keys].index(member.public_key) + 1]
    except ValueError:
        return keys


def _read_keys(path: Path, *, lenient: bool = False) -> list[bytes]:
    """The keys in a file, newest first.

    A missing file has none, as has a broken one if `lenient`.
    """
    try:
        return keyfiles.read_private_keys(path, X25519PrivateKey)
    except keyfiles.KeyFileError as error:
        if lenient or not os.path.lexists(path):
            return []
        raise ConfigError(f"{error} Restore it, or move it away to get a new key.") from None


def _keys_pem(keys: Iterable[bytes]) -> str:
    return "".join(keyfiles.private_key_pem(X25519PrivateKey.from_private_bytes(k)) for k in keys)


def replace_in(folder: Path, files: Iterable[tuple[str, str]]) -> None:
    try:
        replace_files(folder, files)
    except OSError as error:
        fail(str(folder), f"cannot write here: {error.strerror}. The files in use still work.")
