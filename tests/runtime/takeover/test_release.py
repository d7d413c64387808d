"""Take-overs and standbys beside real nodes of release 0.1.0."""

import pytest

from tests.release import live
from tests.support.releases import COMMITS
from tests.support.waiting import until


@pytest.fixture(scope="module")
def first_release(tmp_path_factory, unavailable):
    try:
        return live.install("0.1.0", COMMITS["0.1.0"], tmp_path_factory.mktemp("release-"))
    except live.HistoryMissingError as error:
        unavailable(str(error))


async def test_its_train_rides_through_a_take_over(line, first_release):
    old = await line.serve(line.wayside)
    async with live.open_live_node(first_release, line.train) as train:
        await train.ask("wait_for_peer", peer="wayside")
        new, sent = line.start(line.wayside, "take-over"), 0
        while not (train.messages and train.messages[-1].payload.endswith(b" %d" % new.pid)):
            assert new.process.poll() is None, new.output
            sent += 1
            await train.ask("send", peer="wayside", payload=(b"%d" % sent).hex())
            await until(lambda sent=sent: len(train.messages) >= sent)
        await old.ends(0)
    answers = [tuple(map(int, each.payload.split()[:2])) for each in train.messages]
    assert answers == [(number, number) for number in range(1, sent + 1)]
    assert len(train.events_like("PeerJoined")) == 1


async def test_its_node_cannot_hand_over_but_a_standby_waits_for_it(line, first_release):
    async with live.open_live_node(first_release, line.train):
        await line.start(line.train, "take-over").says("release 0.1.0.* Restart it")
        standby = await line.start(line.train, "standby").says("standing_by")
        assert "serving" not in standby.output
    await standby.says("serving")
