"""The rules for two waysides that each have paths to the other.

They have one session, over the paths of the end that joined. The other end keeps its own paths in
reserve, and joins over them when none of the first is up. Delivery then passes from the one peer
object to the other, so the change loses and repeats nothing.
"""

from typing import Final

from overlay.core.handshake.responder import Offer
from overlay.core.path.state import JOINING, UP
from overlay.core.peer.initiator import InitiatorPeer
from overlay.core.peer.peer import Peer
from overlay.core.units import SECOND

# Two handshakes that are this close in time may have crossed on the way.
CROSSING_US: Final = SECOND


def needs_reserve(now: int, joined: Peer) -> bool:
    """Whether the paths over which the other wayside has joined us are all out."""
    fresh = joined.session is not None and now < joined.session.created_us + CROSSING_US
    return not any(
        path.state is UP or (fresh and path.state is JOINING) for path in joined.paths.values()
    )


def gives_way(own_name: str, ours: InitiatorPeer, offer: Offer) -> bool:
    """Whether the other wayside's join replaces ours. Of two that cross, the lower name's stays."""
    live = ours.session
    if live is None:
        return True
    if offer.incarnation.train[1] != ours.remote_incarnation:
        return live.serial < offer.session.serial
    return own_name > ours.name or offer.session.created_us >= live.created_us + CROSSING_US
