"""Nothing is forwarded for a revoked train."""

import pytest

from overlay import PeerLeft
from overlay.core.revocation.supplier import Supplier
from tests.core.mesh.line import Line
from tests.support.scene import give, renewal, revocation_of, update


def chatting_line(trains, near, *, away=""):
    line = Line(trains, near)
    line.sim.checker.progress = False
    line.cut_wifi(away)
    line.advance(2)
    for one, other in ((line.a, line.c), (line.c, line.a)):
        one.join_group("all")
        one.seek(other.name)
    line.advance(2)
    assert heard(line)
    return line


def heard(line):
    """What a and c get of all that they send each other."""
    for one, other in ((line.a, line.c), (line.c, line.a)):
        one.messages.clear()
        one.send(other.name, b"direct")
        one.broadcast(b"broadcast")
        one.multicast("all", b"multicast")
    line.advance(3)
    return line.a.payloads + line.c.payloads


def revoke_a(line):
    give(line.wayside, *revocation_of(line, line.a.config.identity.member)["revocations"])
    line.advance(1)


@pytest.mark.parametrize("near", ["", "ab", "ac"])
def test_a_revoked_train_reaches_nobody_and_hears_nobody(near):
    line = chatting_line("abc", near, away="a" if near else "")
    revoke_a(line)
    assert PeerLeft("a", "revoked") in line.c.events(PeerLeft)
    assert heard(line) == [] and not any(map(line.a.engine.reaches, ["wayside", "b", "c"]))
    forwarded = [node.totals()["relay_packets"] for node in (line.b, line.c)]
    line.advance(3)
    assert [node.totals()["relay_packets"] for node in (line.b, line.c)] == forwarded


@pytest.mark.parametrize("restarted", [False, True])
def test_the_wayside_forwards_nothing_that_a_relay_without_the_list_brings(monkeypatch, restarted):
    monkeypatch.setattr(Supplier, "tell", lambda *_: None)  # as if all trains ran release 0.1.0
    line = chatting_line("abc", "ab", away="a")
    revoke_a(line)
    if restarted:
        line.wayside.restart()
    line.advance(3)
    assert heard(line) == [] and line.wayside.totals()["relay_revoked"] > 0


def test_a_train_with_a_new_key_is_forwarded_for_again():
    line = chatting_line("abc", "ab", away="a")
    revoke_a(line)
    update(line.a, **renewal(line, line.a, b"k" * 32))
    line.advance(10)
    assert len(heard(line)) == 6
