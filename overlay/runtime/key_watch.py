"""Keeps a running node's identity in step with its files, and warns before certificates end."""

import contextlib
import stat
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import trio

from overlay.config import Config, keyfiles
from overlay.config.hop_keys import HopKeyFile
from overlay.config.keyfiles import KeyFileError
from overlay.config.model import IdentityFiles
from overlay.core.crypto.identity import (
    AUTHORITY_WARNING_S,
    DAY_S,
    EXPIRY_WARNING_S,
    Authority,
    Identity,
    Member,
    RevocationList,
)
from overlay.core.engine import Engine
from overlay.core.wire.chain import HopKeys
from overlay.observe.log import log_info, log_warning
from overlay.runtime.learned_lists import LearnedLists

# Polled, because change notices miss network mounts and swapped symbolic links.
LOOK_INTERVAL_S = 0.5


class _Part[T]:
    """Files that only make sense together. A broken part holds up no other."""

    def __init__(self, paths: Sequence[Path], read: Callable[[], T], value: T) -> None:
        self._paths, self._read, self.value = paths, read, value
        self._stamps: object = None
        self._settled = False
        self.fresh: T | None = None
        self.problem: str | None = None

    def look(self) -> None:
        """Blocks. Sets `fresh` if the files hold something new, or `problem` if they are broken."""
        self.fresh = self.problem = None
        stamps = [stamp_of(path) for path in self._paths]
        unchanged = stamps == self._stamps
        if unchanged and self._settled:
            return
        # Each change is read twice. A copy may be under way, and file times are coarse.
        self._stamps, self._settled = stamps, unchanged
        try:
            for path, stamp in zip(self._paths, stamps, strict=True):
                if stamp and not stat.S_ISREG(stamp[0]):  # opening a pipe may never return
                    raise KeyFileError(f"{path}: it is not an ordinary file.")
            value = self._read()
        except KeyFileError as error:
            self.problem = str(error) if unchanged else None
            return
        if value != self.value:
            self.fresh = self.value = value


def stamp_of(path: Path) -> tuple[int, ...] | None:
    with contextlib.suppress(OSError):
        found = path.stat()
        return found.st_mode, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return None


class _Reloader:
    def __init__(self, identity: Identity, files: IdentityFiles) -> None:
        self.identity = identity
        self._files = files
        loaded = files.loaded
        # Every part is read again when the authorities change, so files may come in any order.
        self._revoked = _Part(
            [files.revoked, files.authority], self._read_revoked, loaded.revocations
        )
        self._own = _Part(
            [files.certificate, files.key, files.authority],
            self._read_own,
            (loaded.member, loaded.private_key),
        )
        self.follow_peers(files)

    def follow_peers(self, files: IdentityFiles) -> None:
        self.peer_files = files.peers
        self._peers = _Part(
            [*files.peers, files.authority], partial(self._read_peers, files), files.loaded.peers
        )
        self._trusted = _Part(
            [files.authority, files.certificate, files.key, *files.peers],
            self._read_trusted,
            self.identity.authorities,
        )
        self._parts = self._trusted, self._revoked, self._own, self._peers

    def look(self) -> None:
        for part in self._parts:
            part.look()

    def listed(self) -> tuple[RevocationList, ...]:
        """What the operator's file of revocations holds."""
        return self._revoked.value

    def take_changes(self) -> bool:
        """After `look`: log what it found, and return whether `identity` has changed."""
        old = new = self.identity
        node = old.member.name
        for problem in dict.fromkeys(part.problem for part in self._parts if part.problem):
            log_warning(node, "identity_file_ignored", problem=problem)
        if (authorities := self._trusted.fresh) is not None:
            new = replace(new, authorities=authorities)
            log_info(node, "authorities_loaded", authorities=len(authorities))
        if (lists := self._revoked.fresh) is not None:
            new, listed = new.with_revocations(lists), replace(new, revocations=lists).revoked
            log_info(node, "revocations_loaded", certificates=len(listed))
            held = tuple(filter(new.authority_of, old.revocations))
            if dropped := replace(new, revocations=held).revoked - listed:
                advice = "restore the newest list; this node goes on refusing them"
                log_warning(node, "revocations_missing", certificates=len(dropped), advice=advice)
        if self._own.fresh is not None:
            member, private_key = self._own.fresh
            new = replace(new, member=member, private_key=private_key)
            log_info(node, "certificate_loaded", until=_date(member))
        if self._peers.fresh is not None:
            new = replace(new, peers=self._peers.fresh)
        self.identity = new
        return new is not old

    def _read_trusted(self) -> tuple[Authority, ...]:
        """An authority is let go only once this node's own files can do without it."""
        files = self._files
        authorities = keyfiles.read_authorities(files.authority)
        keys = {authority.public_key for authority in authorities}
        if any(old.public_key not in keys for old in self._trusted.value):
            try:
                member = self._read_successor(files.certificate, self.identity.member, authorities)
                keyfiles.read_key_of(files.key, member, files.certificate)
                for path in self.peer_files:
                    keyfiles.read_member(path, authorities)
            except KeyFileError as error:
                raise KeyFileError(
                    f"{files.authority}: it lacks an authority that this node still needs, "
                    f"so the node could not restart. Put the renewed file here too: {error}"
                ) from None
        return authorities

    def _read_revoked(self) -> tuple[RevocationList, ...]:
        path, optional = self._files.revoked, self._files.revoked_optional
        return keyfiles.read_revocations(path, self._trusted.value, optional=optional)

    def _read_own(self) -> tuple[Member, bytes]:
        files, identity = self._files, self.identity
        member = self._read_successor(files.certificate, identity.member)
        if member != identity.member and identity.is_revoked(member):
            raise KeyFileError(f"{files.certificate}: it is revoked.")
        return member, keyfiles.read_key_of(files.key, member, files.certificate)

    def _read_peers(self, files: IdentityFiles) -> tuple[Member, ...]:
        return tuple(map(self._read_successor, files.peers, files.loaded.peers, strict=True))

    def _read_successor(
        self, path: Path, old: Member, authorities: Sequence[Authority] = ()
    ) -> Member:
        new = keyfiles.read_member(path, authorities or self._trusted.value)
        if (new.name, new.role) != (old.name, old.role):
            raise KeyFileError(
                f"{path}: it is for the {new.role} {new.name}, not the {old.role} {old.name}."
            )
        return new


class _Reminder:
    """One line a day for each certificate that needs an operator."""

    def __init__(self) -> None:
        self._said: set[tuple[str, int]] = set()
        self._forget_s = trio.current_time() + DAY_S

    def remind(self, identity: Identity, peers: Sequence[Member]) -> None:
        if trio.current_time() >= self._forget_s:
            self._said.clear()
            self._forget_s = trio.current_time() + DAY_S
        soon_s = time.time() + EXPIRY_WARNING_S
        for member in (identity.member, *peers):
            if identity.is_revoked(member):
                event = "certificate_revoked"
            elif member.not_after_s < soon_s:
                event = "certificate_expires"
            else:
                continue
            if (event, member.serial) not in self._said:
                self._said.add((event, member.serial))
                log_warning(identity.member.name, event, holder=member.name, until=_date(member))
        for authority in identity.authorities:
            event, key_id = "authority_expires", authority.key_id
            said = event, int.from_bytes(key_id)
            if authority.not_after_s < time.time() + AUTHORITY_WARNING_S and said not in self._said:
                self._said.add(said)
                until = _date(authority)
                log_warning(identity.member.name, event, authority=key_id.hex(), until=until)


def _date(signed: Member | Authority) -> str:
    return datetime.fromtimestamp(signed.not_after_s, UTC).date().isoformat()


class IdentityWatch:
    def __init__(
        self, config: Config, engine: Engine, now: Callable[[], int], flush: Callable[[int], None]
    ) -> None:
        self._engine, self._now, self._flush = engine, now, flush
        self._identity = config.identity
        self._reloader = _Reloader(config.identity, config.files) if config.files else None
        self._learned: LearnedLists | None = None
        if config.files and self._reloader:
            self._learned = LearnedLists(config.files, engine, now, self._reloader.listed)
        self._sleep = trio.CancelScope()
        self._next_look = trio.Event()
        self._hurried = False

    async def recall(self) -> None:
        """Put in force the revocations that this node learned before it last stopped."""
        if self._learned:
            await self._learned.recall()

    async def keep_learned(self) -> None:
        if self._learned:
            await self._learned.run()

    async def run(self) -> None:
        engine, reloader, reminder = self._engine, self._reloader, _Reminder()
        # A limiter of our own: an application that fills Trio's must not delay a revocation.
        limiter = trio.CapacityLimiter(1)
        while True:
            peers = map(engine.inspect.certificate, engine.inspect.peer_names())
            reminder.remind(engine.identity, list(peers))
            with trio.CancelScope() as self._sleep:
                await trio.sleep(0 if self._hurried else LOOK_INTERVAL_S)
            looked, self._next_look, self._hurried = self._next_look, trio.Event(), False
            if reloader is not None:
                await trio.to_thread.run_sync(
                    reloader.look, abandon_on_cancel=True, limiter=limiter
                )
                if reloader.take_changes():
                    self._identity = reloader.identity
                    engine.update_identity(self._now(), self._identity)
                    self._flush(self._now())
            looked.set()

    async def look(self) -> None:
        """Have `run` look at the files now, and wait until what it found is in force."""
        self._hurried = True
        self._sleep.cancel()
        await self._next_look.wait()

    def follow_peers(self, files: IdentityFiles) -> None:
        """A reload may name other waysides' certificates."""
        if (reloader := self._reloader) and set(files.peers) != set(reloader.peer_files):
            reloader.follow_peers(files)
            self._identity = reloader.identity = replace(self._identity, peers=files.loaded.peers)
            self._engine.update_identity(self._now(), self._identity)


async def watch_hop_key(config: Config, keys: HopKeys) -> None:
    node, loaded = config.identity.member.name, config.hop_key
    if loaded is None or loaded.path is None:
        return
    read = partial(HopKeyFile.read, loaded.path, config.identity.authority.overlay_id)
    part, limiter = _Part([loaded.path], read, loaded), trio.CapacityLimiter(1)
    while True:
        await trio.sleep(LOOK_INTERVAL_S)
        await trio.to_thread.run_sync(part.look, abandon_on_cancel=True, limiter=limiter)
        if part.problem:
            log_warning(node, "identity_file_ignored", problem=part.problem)
        if fresh := part.fresh:
            keys.replace(fresh.by_epoch(), fresh.epoch)
            log_info(node, "hop_key_loaded", epoch=fresh.epoch)
            if fresh.previous != loaded.current:
                advice = "this is not the next file, so neighbours may refuse our frames"
                log_warning(node, "hop_key_out_of_step", epoch_before=loaded.epoch, advice=advice)
            loaded = fresh
