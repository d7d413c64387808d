"""Makes and rotates the hop key in the authority's directory."""

import os
import secrets
from pathlib import Path

from overlay.config.errors import ConfigError, fail
from overlay.config.hop_keys import HOP_KEY_FILE, HopKeyFile
from overlay.config.keyfiles import KeyFileError
from overlay.core.wire.chain import KEY_BYTES
from overlay.fleet.files import replace_files
from overlay.fleet.register import Register, open_register


def new_hop_key() -> HopKeyFile:
    previous, current, following = (secrets.token_bytes(KEY_BYTES) for _ in range(3))
    return HopKeyFile(1, previous, current, following)


def read_hop_key(register: Register) -> HopKeyFile:
    try:
        return HopKeyFile.read(register.folder / HOP_KEY_FILE, register.issuer.authority.overlay_id)
    except KeyFileError as error:
        raise ConfigError(
            f"{error} Restore it from a node of the chain. For a first one, use `overlay hop-key`."
        ) from None


def ensure_hop_key(folder: Path, *, rotate: bool = False) -> tuple[int, bool]:
    """Make the hop key if it is missing, or rotate it.

    Returns its epoch, and whether it was written.
    """
    with open_register(folder) as register:
        if rotate:
            key = read_hop_key(register).rotated(secrets.token_bytes(KEY_BYTES))
        elif os.path.lexists(folder / HOP_KEY_FILE):
            return read_hop_key(register).epoch, False
        else:
            key = new_hop_key()
        try:
            replace_files(folder, [(HOP_KEY_FILE, key.pem(register.issuer.authority.overlay_id))])
        except OSError as error:
            fail(str(folder), f"cannot write here: {error.strerror}. Nothing has changed.")
        return key.epoch, True
