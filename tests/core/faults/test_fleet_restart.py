from collections import Counter

from overlay import PathChanged, PathState, PeerJoined
from overlay.core.handshake import cookies
from overlay.testing.simulator import Simulator

TRAINS = 1000


def test_a_thousand_trains_rejoin_spread_out_and_those_that_are_back_are_polled(monkeypatch):
    sim = Simulator(1)
    with monkeypatch.context() as patch:  # only to make the first joining short
        patch.setattr(cookies, "WITHOUT_COOKIE", (TRAINS, TRAINS))
        wayside = sim.add_wayside()
        trains = [sim.add_train(f"train-{n}", {"wifi": "primary"}) for n in range(TRAINS)]
        sim.advance(0.05)
    assert len(wayside.engine.joined()) == TRAINS

    wayside.restart()
    polls, joined = Counter(), [0]
    while joined[-1] < TRAINS:
        assert len(joined) <= 25, "some are not back after 2.5 s"
        sim.advance(0.1)
        names = wayside.engine.joined()
        joined.append(len(names))
        polls.update(name for name in names[len(joined) % 5 :: 5] if wayside.send(name, b"poll"))
    sim.advance(0.05)

    bursts = cookies.WITH_COOKIE[1] + cookies.WITHOUT_COOKIE[1]
    assert joined[5] < bursts + (cookies.WITH_COOKIE[0] + cookies.WITHOUT_COOKIE[0]) / 2 < TRAINS
    assert polls.total() > TRAINS
    for train in trains:
        assert len(train.payloads) == polls[train.name]
        assert len(train.events(PeerJoined)) == 2
        assert train.events(PathChanged)[-1].state is PathState.UP
