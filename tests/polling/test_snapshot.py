from pathlib import Path

import pytest

from overlay.polling import Border, Server, Vobc, VobcState
from overlay.polling.messages import Poll, Request, decode_untrusted, encode
from tests.polling.railway import Railway
from tests.polling.zones import Zones


def test_a_server_on_another_clock_polls_in_the_same_rhythm_and_grants_at_once():
    railway = Railway({"a": 500.0, "b": 0.0})
    railway.run(5)
    old, new = railway.server, Server(70_005.0)
    new.restore(old.snapshot(clock_offset_s=100), clock_offset_s=100 - 70_000)
    assert new.deadline_s == pytest.approx(old.deadline_s + 70_000)
    polls = new.tick(70_005.6)
    assert sorted(polls) == sorted(old.tick(5.6))
    assert all(decode_untrusted(poll).authority for _, poll in polls)


def test_a_vobc_on_another_clock_keeps_its_authority_and_its_deadline():
    railway = Railway({"a": 0.0})
    railway.run(5)
    old, new = railway.vobcs["a"], Vobc("a")
    new.restore(old.snapshot(clock_offset_s=100), clock_offset_s=100 - 70_000)
    assert (new.state, new.authority) == (VobcState.RUNNING, old.authority)
    assert new.deadline_s == pytest.approx(old.deadline_s + 70_000)


def test_the_snapshots_of_version_1_still_open():
    """They were taken 5 s into this same ride."""
    line = Zones([300], {"x": 5.0})
    line.now_s = 5.0
    for name, machine in (line.servers | line.vobcs).items():
        machine.restore((Path(__file__).parent / "snapshots" / f"v1-{name}.bin").read_bytes())
    line.run(1)
    assert line.end_m("x") > 1000
    assert line.vobcs["x"].counters["missed_polls"] == 0
    assert line.servers["B"].counters["connections"] == 1


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x02" + Server(0).snapshot()[1:], "version"),
        (Server(0).snapshot()[:-3], "damaged"),
        (Vobc("a").snapshot(), "damaged"),
    ],
    ids=["later", "cut short", "a train's"],
)
def test_an_unreadable_snapshot_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        Server(0).restore(data)


def test_a_border_may_move_but_not_be_left_out():
    data = Server(0, previous=Border("a", 0), next=Border("c", 1000)).snapshot()
    Server(0, previous=Border("a", 0), next=Border("c", 900)).restore(data)
    with pytest.raises(ValueError, match=r"left out.* c at 1000 m"):
        Server(0, previous=Border("a", 0)).restore(data)


def test_a_server_that_starts_afresh_polls_each_train_as_it_asks():
    server = Server(0.0)
    for number in range(500):
        server.receive(0.01, f"train-{number}", encode(Request(1)))
    assert server.deadline_s == pytest.approx(0.01)
    assert sum(type(decode_untrusted(poll)) is Poll for _, poll in server.tick(0.01)) == 500
