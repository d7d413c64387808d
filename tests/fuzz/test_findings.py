"""What nonsense from a member, or in a file, must not do. Each case was once a fault."""

import re
from random import Random

import pytest

from overlay.core.delivery import receiver
from overlay.core.wire import frames
from overlay.polling import messages
from overlay.polling.messages import Direction, Neighbour, Reply, Request, Status
from overlay.polling.server import Server
from overlay_lab.accept.record import RecordError
from overlay_lab.accept.requirement import RequirementError, load_requirement
from overlay_lab.accept.results import load_summary
from overlay_plan import PlanError
from overlay_plan.line.msi import load_msi
from tests.fuzz import acceptance, members, operation
from tests.fuzz.kinds import folder, saved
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


def test_a_roster_whose_schema_is_no_text_is_set_aside():
    operation.open_roster(operation.ROSTER.replace(b"autoindex_node", b"autoindex_nod\xdd"))
    assert any(folder().glob("fuzz.roster.damaged-*"))


@pytest.mark.parametrize("field", ["period_ms", "sent_s", "arrived_s", "delay_ms_max", "at_s"])
@pytest.mark.parametrize("number", [b"1e308", b"-1e308"])
def test_a_record_with_a_number_that_no_run_gives_is_refused(field, number):
    key = b'"%b":' % field.encode()
    text = re.sub(key + rb"[\d.]+", key + number, acceptance.RECORD.path.read_bytes())
    with pytest.raises(RecordError, match=rf"line \d+ is damaged.*{field}"):
        load_summary(saved("record.jsonl", text))


def test_a_refusal_escapes_the_control_characters_that_it_quotes():
    with pytest.raises(RequirementError, match=r"me\\x1bsage"):
        load_requirement(saved("requirement.toml", b"me\x1bsage_bytes = 200"))
    with pytest.raises(PlanError, match=r"0\\x7f00"):
        load_msi(saved("panel-2.msi", b"HORIZONTAL 1\n0.0 0\x7f00"), 2440, "vertical")
