"""`[[peer]]`: when a node joins each of the peers that its paths lead to."""

from overlay.config.errors import fail, place_of
from overlay.config.model import ATTACH, Config
from overlay.core.crypto.identity import Role
from overlay_common.toml import advice, show


def check_peers(config: Config) -> None:
    source, seen = config.source, set()
    reached = list(dict.fromkeys(path.peer for path in config.paths))
    for index, peer in enumerate(config.peers):
        place = place_of("peer", index, peer.name)
        if peer.name not in reached:
            fix = advice(peer.name, reached) if reached else "Add one, or remove this [[peer]]."
            fail(
                source, f"name in {place} is {show(peer.name)}, but no [[path]] leads there. {fix}"
            )
        if peer.name in seen:
            fail(source, f"name in {place} is used twice. Keep one [[peer]] for each peer.")
        seen.add(peer.name)
        if peer.attach not in ATTACH:
            fix = advice(str(peer.attach), ATTACH)
            fail(source, f"attach in {place} is {show(peer.attach)}. {fix}")
        if config.identity.member.role is not Role.TRAIN:
            fail(source, f"{place} is for a train, since waysides are always joined. Remove it.")
