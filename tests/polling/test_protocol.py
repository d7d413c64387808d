from collections import Counter
from itertools import pairwise

import pytest

from overlay.polling import Direction, Server, Status, Vobc, VobcState
from overlay.polling import server as server_module
from overlay.polling.messages import Accept, Poll, Reply, Request, encode
from tests.polling.railway import Railway

STANDING = Status(0.0, Direction.UP, 0.0)


def running(**options):
    railway = Railway({"a": 0.0}, **options)
    railway.run(5)
    return railway, railway.vobcs["a"]


def test_polls_count_up_from_the_initial_number_and_replies_echo_them():
    railway, _ = running()
    (accept,) = railway.messages(Accept, "a")
    numbers = [poll.sequence for poll in railway.messages(Poll, "a")]
    assert numbers == list(range(accept.sequence, accept.sequence + len(numbers)))
    assert [reply.sequence for reply in railway.messages(Reply, "a")] == numbers
    times = [at for at, _, message in railway.sent if isinstance(message, Poll)]
    assert (times[-1] - times[0]) / (len(times) - 1) == pytest.approx(0.5, abs=0.01)


def test_the_server_learns_position_direction_and_speed():
    railway, _ = running()
    status = railway.server.trains["a"].status
    assert status.direction is Direction.UP
    assert 0 < status.position_m <= railway.trains["a"].position_m
    assert status.speed_mps > 0


def test_an_unanswered_poll_is_repeated_with_the_same_number():
    railway, vobc = running()
    railway.cut.add(("a", "up"))
    railway.run(2)
    assert len(set(railway.messages(Poll, "a")[-4:])) == 1
    assert railway.server.trains["a"].missed == 3
    assert vobc.state is VobcState.RUNNING


@pytest.mark.parametrize("halt_after", [1, 3, 5])
def test_the_train_halts_after_the_set_number_of_missed_polls_and_resumes(halt_after):
    railway, vobc = running(halt_after=halt_after)
    railway.silence("a")
    while vobc.state is VobcState.RUNNING and railway.now_s < 20:
        railway.run(0.05)
    assert (vobc.state, vobc.missed) == (VobcState.HALTED, halt_after)
    railway.run(10)
    assert railway.trains["a"].speed_mps == 0

    railway.cut.clear()
    railway.run(0.6)
    assert (vobc.state, vobc.counters["halts"]) == (VobcState.RUNNING, 1)
    assert railway.trains["a"].speed_mps > 0


def test_missed_polls_ask_for_the_backup_until_a_poll_comes_over_the_primary():
    railway, vobc = running(switchover_after=2)
    railway.silence("a")
    railway.run(0.5)
    assert (vobc.missed, vobc.wants_backup) == (1, False)
    railway.run(0.5)
    assert (vobc.missed, vobc.wants_backup) == (2, True)
    poll = encode(railway.messages(Poll, "a")[-1])
    assert vobc.receive(railway.now_s, poll, STANDING, on_backup=True)
    assert vobc.wants_backup
    assert vobc.receive(railway.now_s, poll, STANDING)
    assert not vobc.wants_backup


def test_a_broadcast_poll_is_answered_only_by_the_train_it_names():
    railway = Railway({"a": 0.0, "b": 5000.0}, broadcast=True)
    railway.run(5)
    polls = railway.messages(Poll, "a")
    assert {poll.vobc for poll in polls} == {"a", "b"}
    own = [poll.sequence for poll in polls if poll.vobc == "a"]
    assert [reply.sequence for reply in railway.messages(Reply, "a")] == own
    assert railway.vobcs["a"].receive(5, encode(Poll("b", own[-1], None, None)), STANDING) is None


def test_the_second_radios_copy_of_a_reply_counts_once():
    railway, _ = running()
    before = railway.server.counters["replies"]
    railway.deliver("a", "up", encode(railway.messages(Reply, "a")[-1]))
    assert railway.server.counters["replies"] == before


def test_an_old_reply_does_not_move_the_train_back():
    railway, _ = running()
    railway.silence("a")
    railway.run(0.5)
    status = railway.server.trains["a"].status
    railway.deliver("a", "up", encode(railway.messages(Reply, "a")[0]))
    assert railway.server.trains["a"].status == status


def test_a_restarted_vobc_takes_no_authority_from_a_poll_meant_for_its_last_run():
    railway, _ = running()
    railway.restart_vobc("a")
    vobc = railway.vobcs["a"]
    while not vobc.counters["polls"]:
        railway.run(0.05)
    assert railway.messages(Poll, "a")[-1].authority is not None
    assert vobc.authority is None
    railway.run(0.55)
    assert vobc.authority is not None


def test_an_old_poll_does_not_wake_a_halted_train():
    railway, vobc = running()
    old = encode(railway.messages(Poll, "a")[-2])
    railway.silence("a")
    railway.run(3)
    assert vobc.receive(railway.now_s, old, STANDING) is None
    assert vobc.state is VobcState.HALTED


def test_a_late_answer_to_a_request_does_not_turn_the_numbers_back():
    railway, vobc = running()
    railway.silence("a")
    railway.run(1)
    late = railway.server.receive(railway.now_s, "a", encode(railway.messages(Request, "a")[-1]))
    railway.cut.clear()
    railway.step(0.5)
    railway.in_flight = [item for item in railway.in_flight if item[1] == "down"]
    railway.run(3)
    missed = vobc.counters["missed_polls"]
    railway.deliver("a", "down", late)
    railway.run(3)
    assert vobc.counters["missed_polls"] == missed


def test_a_quick_restart_of_the_server_does_not_stop_the_train():
    railway, vobc = running()
    speed_mps = railway.trains["a"].speed_mps
    railway.restart_server()
    railway.run(5)
    assert vobc.counters["halts"] == 0
    assert railway.trains["a"].speed_mps == pytest.approx(speed_mps + 5)
    assert railway.server.counters["replies"] >= 7


def test_polls_of_a_thousand_trains_are_spread_over_the_cycle():
    server = Server(0.0)
    for number in range(1000):
        server.receive(0.0, f"train-{number}", encode(Request(1)))
    assert len(server.tick(0.0)) == 1000  # the first poll answers the request
    batches = [server.tick(step / 100) for step in range(1, 51)]
    assert Counter(name for batch in batches for name, _ in batch) == Counter(server.trains.keys())
    assert max(map(len, batches)) <= 23


def test_a_paused_server_sends_one_poll_and_keeps_its_rhythm():
    server = Server(0.0)
    server.receive(0.0, "a", encode(Request(1)))
    assert len(server.tick(3600.2)) == 1
    assert server.deadline_s == 3600.5


def test_deadlines_always_move_on():
    server, vobc = Server(0.1, cycle_ms=70), Vobc("a")
    vobc.receive(0.1, server.receive(0.1, "a", vobc.tick(0.1)), STANDING)
    vobc.receive(0.2, server.tick(0.2)[0][1], STANDING)
    for machine in (server, vobc):
        deadlines = []
        for _ in range(2000):
            deadlines.append(machine.deadline_s)
            machine.tick(machine.deadline_s)
        assert all(before < after for before, after in pairwise(deadlines))


def test_the_table_of_trains_is_bounded(monkeypatch):
    monkeypatch.setattr(server_module, "TRAINS_MAX", 2)
    server = Server(0.0)
    answers = [server.receive(0.0, name, encode(Request(1))) for name in "abca"]
    assert [answer is not None for answer in answers] == [True, True, False, True]
    assert server.counters["refused"] == 1


def test_impossible_settings_are_refused():
    with pytest.raises(ValueError, match="cycle_ms is 0"):
        Server(0.0, cycle_ms=0)
    with pytest.raises(ValueError, match="at least 1"):
        Vobc("a", halt_after=0)
