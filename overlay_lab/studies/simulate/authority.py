"""A change of the fleet's authority in the middle of a run, whatever else is going wrong."""

from dataclasses import replace
from random import Random

from overlay.core.crypto.identity import KEY_BYTES, Identity, Issuer, Member, Role
from overlay.testing.fleet import VALID_S
from overlay.testing.host import SimulatedNode
from overlay.testing.simulator import Simulator


def change(sim: Simulator, rng: Random, seconds: float) -> None:
    """Each node trusts both, then each is renewed with the waysides last, then the old one goes."""
    old = sim.fleet.issuer.authority
    new = Issuer.create(old.overlay_id, seed=rng.randbytes(KEY_BYTES), **VALID_S)
    nodes = rng.sample(list(sim.nodes.values()), len(sim.nodes))
    nodes.sort(key=lambda node: node.config.identity.member.role is Role.WAYSIDE)
    times_s = iter(sorted(rng.uniform(0, seconds) for _ in range(3 * len(nodes))))

    def renewed(member: Member) -> Member:
        holder = member.name, member.role, member.public_key
        return new.issue(
            *holder,
            serial=member.serial,
            not_before_s=member.not_before_s + 1,
            not_after_s=member.not_after_s,
        )

    both = [replace(node.config.identity, authorities=(old, new.authority)) for node in nodes]
    moved = [replace(each, member=renewed(each.member)) for each in both]
    retired = [
        replace(each, authorities=(new.authority,), peers=tuple(map(renewed, each.peers)))
        for each in moved
    ]
    for identities in both, moved, retired:
        for node, identity in zip(nodes, identities, strict=True):
            sim.after(next(times_s), install, node, identity)


def install(node: SimulatedNode, identity: Identity) -> None:
    """Put new files on a node. One that is not running finds them when it starts."""
    node.config = replace(node.config, identity=identity)
    if node.running:
        node.engine.update_identity(node.now(), identity)
        node.flush(node.now())
