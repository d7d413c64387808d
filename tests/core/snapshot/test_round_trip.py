"""In each kind of state, a successor holds and shows all that the old process did."""

import gc
from dataclasses import replace

import pytest

from overlay.core.notices import RevokedSeen
from overlay.core.snapshot import codec
from overlay.testing.simulator import Simulator
from tests.support.inside import table_of
from tests.support.scene import act, give


def switching_over(sim):
    sim.add_wayside()
    train = sim.add_train("a", services=[{"name": "log", "in_order": True}])
    sim.advance(0.05)
    train.join_group("crew")
    act(train, "handle_link", "wifi", up=False)
    sim.link("a", "wifi").cut()
    sim.advance(0.02)
    for _ in range(2):
        train.send_confirmed("wayside", bytes(3000), service="log")


def relaying(sim):
    sim.add_wayside()
    sim.add_train("a", {"wifi": "primary"}, relays=True)
    sim.add_train("b", {"adhoc": "primary"})
    sim.advance(0.15)
    sim.nodes["b"].seek("a")
    give(sim.nodes["a"], sim.fleet.issuer.revoke({77: 0}, now_s=0))
    table_of(sim.nodes["a"]).env.post(RevokedSeen("stolen"))
    sim.advance(0.1)
    sim.nodes["b"].broadcast(b"stop")


def two_zones(sim):
    sim.add_wayside(peers=["wayside-2"])
    sim.add_wayside("wayside-2", peers=["wayside"])
    train = sim.add_train("a", waysides=["wayside", "wayside-2"], on_demand=["wayside-2"])
    sim.advance(0.1)
    train.attach("wayside-2")
    train.release("wayside")


@pytest.mark.parametrize("scenario", [switching_over, relaying, two_zones])
def test_a_successor_saves_the_same_state_and_shows_the_same_figures(scenario):
    scenario(sim := Simulator(1))
    for _ in range(2):
        sim.advance(0.006)
        for node in sim.nodes.values():
            now, old = node.now(), node.engine
            snapshot, new = old.snapshot(now), Simulator(1).add(node.config).engine
            new.restore(now, snapshot)
            assert kept(new.snapshot(now)) == kept(snapshot)
            assert shown(new, now) == shown(old, now)


def kept(snapshot):
    state = codec.decode(snapshot)
    # A handshake is begun again, and an inherited session is renewed sooner.
    for table in [state.table, *([state.mesh.neighbours.table] if state.mesh.neighbours else [])]:
        table.peers[:] = {
            each.peer.name: (each.peer, getattr(each, "policy", None)) for each in table.peers
        }.items()
        table.peers.sort(key=lambda pair: pair[0])
    return state


def shown(engine, now):
    figures = engine.statistics(now)
    peers = {
        name: replace(peer, paths={k: replace(p, carrying=False) for k, p in peer.paths.items()})
        for name, peer in figures.peers.items()
    }
    return peers, figures.counters, figures.services, [engine.reaches(name) for name in peers]


def test_garbage_is_not_collected_while_the_trains_wait_and_is_again_afterwards():
    with codec.collector_paused():
        with codec.collector_paused():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()
