"""What nonsense from a member of the fleet must not do. Each case was once a fault."""

from random import Random

import pytest

from overlay.core.delivery import receiver
from overlay.core.wire import frames
from overlay.polling import messages
from overlay.polling.messages import Direction, Neighbour, Reply, Request, Status
from overlay.polling.server import Server
from tests.fuzz import members
from tests.support.inside import peer_of


@pytest.mark.parametrize("way", Direction)
def test_a_train_that_places_another_on_the_wrong_track_does_not_crash_the_server(way):
    server = Server(0, rng=Random(0))
    for name in ("honest", "liar"):
        server.receive(0, name, messages.encode(Request(1)))
    polls = {name: messages.decode_untrusted(poll) for name, poll in server.tick(3)}
    asks_for_a_place = Reply(polls["honest"].sequence, Status(None, way, 0), None, None)
    lie = Reply(
        polls["liar"].sequence, Status(0, Direction(-way), 0), None, Neighbour("honest", 5000)
    )
    server.receive(3, "honest", messages.encode(asks_for_a_place))
    server.receive(3, "liar", messages.encode(lie))

    authority = messages.decode_untrusted(dict(server.tick(4))["honest"]).authority
    assert (authority.direction, authority.start_m, authority.end_m) == (
        way,
        -100 * way,
        1000 * way,
    )


def test_fragments_that_never_add_up_cost_the_wayside_no_search_each(monkeypatch):
    rogue = members.Rogue(is_train=True)
    looks = []
    counted = property(
        lambda self: looks.append(1) or vars(self)["dead_us"],
        lambda self, value: vars(self).update(dead_us=value),
    )
    monkeypatch.setattr(receiver._Partial, "dead_us", counted, raising=False)
    for first in range(0, 2000, 100):
        halves = [
            frames.encode_piece(n, 0, 60_000, 0, 0, 2, b"") for n in range(first, first + 100, 2)
        ]
        rogue.seal(0, members.sealed(b"".join(halves)))
    assert len(peer_of(rogue.wayside, "train-1").receiver._partials) == 1000
    assert len(looks) <= 1000
