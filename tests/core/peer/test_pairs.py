"""Which of two waysides' joins stays, and when the paths in reserve are called on."""

import pytest
from msgspec.structs import replace

from overlay.core.crypto.session import Session
from overlay.core.handshake.responder import Incarnation, Offer
from overlay.core.path.state import Trigger
from overlay.core.peer import pairs
from overlay.core.units import SECOND
from tests.support.joined import Joined


@pytest.mark.parametrize(
    ("own_name", "later_us", "restarted", "newer", "gives_way"),
    [
        ("a", SECOND - 1, False, True, False),
        ("z", SECOND - 1, False, True, True),
        ("a", SECOND, False, True, True),
        ("a", 0, True, True, True),
        ("z", 0, True, False, False),
    ],
)
def test_of_two_joins_that_cross_the_lower_names_stays_and_otherwise_the_newer(
    own_name, later_us, restarted, newer, gives_way
):
    ours = Joined(own="a").table.peers["wayside"]
    live = ours.session.save()
    serial, created_us = live.serial + (1 if newer else -1), live.created_us + later_us
    session = Session.restored(replace(live, serial=serial, created_us=created_us))
    incarnation = Incarnation(b"", ("wayside", b"new" if restarted else ours.remote_incarnation))
    offer = Offer(session, ours.member, incarnation, b"")
    assert pairs.gives_way(own_name, ours, offer) is gives_way


def test_the_reserve_is_needed_when_no_path_is_up_unless_a_new_session_is_still_joining():
    joined = Joined().table.peers["a"]
    old_us, (path,) = joined.session.created_us + SECOND, joined.paths.values()
    needs = []
    for trigger in (Trigger.ANSWERED, Trigger.PEER_RESTARTED, Trigger.SILENCE):
        path.change(old_us, trigger)
        needs.append([pairs.needs_reserve(now, joined) for now in (old_us - 1, old_us)])
    assert needs == [[False, False], [False, True], [True, True]]


def test_one_path_that_is_up_is_enough():
    joined = Joined(own="a", metered=True).table.peers["wayside"]
    assert [path.state for path in joined.paths.values()] == ["down", "up"]
    assert not pairs.needs_reserve(joined.session.created_us + SECOND, joined)
