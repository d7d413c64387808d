"""The [identity] table: finds a node's key and certificates, and checks that they go together."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from overlay.config import keyfiles
from overlay.config.document import Table
from overlay.config.hop_keys import HOP_KEY_FILE, HopKeyFile
from overlay.config.model import IdentityFiles, IdentityKeys
from overlay.core.crypto.identity import Identity, Role


def read_identity(table: Table, peer_names: Iterable[str]) -> IdentityFiles:
    """Load the files that `table` names; by default, the ones that `overlay init` makes."""
    keys = _read_keys(table)
    authority_file = _locate(table, keys.authority)
    certificate_file, key_file = _certificate_file(table, keys), private_key_file(table)
    revoked_file = _locate(table, keys.revoked)
    optional = "revoked" not in table

    with _blame(table, "authority", "the fleet's authority.crt"):
        authorities = keyfiles.read_authorities(authority_file)
    with _blame(table, "certificate", "this node's certificate from this fleet"):
        member = keyfiles.read_member(certificate_file, authorities)
    with _blame(table, "key", f"the private key of {member.name}"):
        private_key = keyfiles.read_key_of(key_file, member, certificate_file)
    peer_files = _peer_files(table, keys, peer_names, member.role)
    with _blame(table, "peers", "the certificate of each path's peer"):
        peers = tuple(keyfiles.read_member(file, authorities) for file in peer_files)
    with _blame(table, "revoked", "this fleet's revocation list", "`overlay revoke` makes it"):
        lists = keyfiles.read_revocations(revoked_file, authorities, optional=optional)
    # The paths are absolute, since a program may change its directory while the node runs.
    return IdentityFiles(
        Identity(authorities, member, private_key, peers, keys.trust_clock).with_revocations(lists),
        authority_file.absolute(),
        certificate_file.absolute(),
        key_file.absolute(),
        tuple(file.absolute() for file in peer_files),
        revoked_file.absolute(),
        optional,
    )


def _peer_files(table: Table, keys: IdentityKeys, names: Iterable[str], role: Role) -> list[Path]:
    """A default file may be missing, since the node can fetch it. A train needs at least one."""
    if keys.peers is not None:
        return list(dict.fromkeys(_locate(table, name) for name in keys.peers))
    files = list(dict.fromkeys(_locate(table, f"{name}.crt") for name in names))
    present = [file for file in files if os.path.lexists(file)]
    return present if present or role is not Role.TRAIN else files


def read_hop_key(table: Table, identity: Identity) -> HopKeyFile:
    with _blame(table, "hop_key", f"this fleet's {HOP_KEY_FILE}", "`overlay hop-key` makes it"):
        file = _locate(table, table.read(IdentityKeys).hop_key)
        return HopKeyFile.read(file, identity.authority.overlay_id)


def private_key_file(table: Table) -> Path:
    keys = _read_keys(table)
    if keys.key is not None:
        return _locate(table, keys.key)
    certificate = _certificate_file(table, keys)
    return certificate.parent / f"{certificate.stem}.key"


def _read_keys(table: Table) -> IdentityKeys:
    # Only a node on a chain reads hop_key, so another node is not refused for a bad one.
    return table.read(IdentityKeys, hop_key=HOP_KEY_FILE)


def _certificate_file(table: Table, keys: IdentityKeys) -> Path:
    default = f"{Path(table.source).stem}.crt"
    return _locate(table, default if keys.certificate is None else keys.certificate)


def _locate(table: Table, name: str) -> Path:
    # A file written on Windows must work on the train too.
    return Path(table.source).parent / name.replace("\\", "/")


@contextmanager
def _blame(
    table: Table, key: str, wanted: str, maker: str = "`overlay init` makes them"
) -> Iterator[None]:
    try:
        yield
    except keyfiles.KeyFileError as error:
        verb = "cannot be used" if key in table else "is not set, and its default cannot be used"
        table.fail(
            key,
            f"{verb}: {error} Name {wanted}, relative to this file; {maker}.",
        )
