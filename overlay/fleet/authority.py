"""Changes a fleet's authority: adds a new one beside the old, and later retires the old."""

from pathlib import Path

from overlay.config import keyfiles
from overlay.config.errors import fail
from overlay.config.keyfiles import AUTHORITIES_MAX, AUTHORITY_CERTIFICATE, certificate_pem
from overlay.core.crypto.identity import Authority, Role
from overlay.fleet.ca import command_line, names_of, replace_in
from overlay.fleet.register import (
    AUTHORITY_KEY,
    RETIRED,
    authority_key_pem,
    lists_pem,
    new_issuer,
    open_register,
)


def add(folder: Path, *, key_lost: bool = False) -> Authority:
    """Make an authority for the same overlay, which signs every certificate from now on."""
    with open_register(folder, key_lost=key_lost) as register:
        old = register.authorities
        if register.changing and old[-1].public_key in register.issuers:
            fail(
                str(folder),
                "a change of authority is under way. Finish it first: "
                f"`{command_line('retire-authority', folder)}` names the nodes that are left.",
            )
        if len(old) >= AUTHORITIES_MAX:
            fail(
                str(folder / AUTHORITY_CERTIFICATE),
                f"it holds {len(old)} authorities, and nodes read no more. "
                "Remove one that no node depends on.",
            )
        new = new_issuer(old[0].overlay_id)
        certificates = "".join(certificate_pem(each.der) for each in (*old, new.authority))
        # The key comes first, so that a crash cannot leave an authority without one.
        keys = authority_key_pem([*register.seeds, new.seed])
        replace_in(folder, [(AUTHORITY_KEY, keys), (AUTHORITY_CERTIFICATE, certificates)])
        return new.authority


def retire(folder: Path) -> tuple[Authority, ...]:
    """Stop trusting all but the newest authority, and return those that were retired."""
    with open_register(folder) as register:
        if not register.changing:
            fail(
                str(folder),
                "the fleet has only one authority. "
                f"To change it, begin with `{command_line('add-authority', folder)}`.",
            )
        if left := register.unrenewed():
            left.sort(key=lambda member: member.role is Role.WAYSIDE)
            fail(
                str(folder),
                f"the old authority is still needed by {names_of(left)}. Renew each, beginning "
                f"with `{command_line('renew', folder, left[0].name)}`, or revoke those that "
                "have left the fleet.",
            )
        old, new, lists = register.authorities[:-1], register.issuer, register.lists()
        # The register still has to read what they signed, so that no revoked key comes back.
        files = {}
        for authority in old:
            stem = f"{RETIRED}/{authority.key_id.hex()}"
            files[f"{stem}.crt"] = certificate_pem(authority.der)
            if own := [each for each in lists if each.authority_key == authority.public_key]:
                files[f"{stem}.crl"] = lists_pem(own)
        files[AUTHORITY_CERTIFICATE] = certificate_pem(new.authority.der)
        files[AUTHORITY_KEY] = authority_key_pem([new.seed])
        replace_in(folder, files.items())
        return old


def is_changing(folder: Path) -> bool:
    return len(keyfiles.read_authorities(folder / AUTHORITY_CERTIFICATE)) > 1
