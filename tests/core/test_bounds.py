"""The limits that the simulator holds a node to. One that grew unnoticed would check nothing."""

from overlay.testing.simulator import Simulator

KB, MB = 1 << 10, 1 << 20


def test_a_wayside_with_two_trains_has_these_limits():
    sim = Simulator(1)
    wayside = sim.add_wayside()
    for name in "ab":
        sim.add_train(name)
    sim.advance(0.05)
    wayside.send("b", bytes(2000))
    bounds = {name: (size, most) for name, size, most in wayside.engine.inspect.bounds()}
    assert {name: most for name, (_, most) in bounds.items()} == {
        "inbox": 64 * MB + 2 * (4 * MB + 256 * KB),
        "sessions": 4,
        "session ids": 8,
        "timers": 80,
        "offers": 8192,
        "answered Discovers": 8192,
        "incarnations": 2,
        "rate limits": 4096,
        "outbox": 10 * MB,
        "flows": 512,
        "flow": MB + 256 * KB,
        "received ranges": 8194,
        "fragments": 2 * MB + 256 * KB,
        "services in order": 256,
        "messages in a service's order": 4 * MB,
        "messages out of order": 2 * MB + 256 * KB,
        "paths": 16,
        "send queue": 24_576,
        "bytes in flight": 2_000_000,
        "addresses on test": 4,
        "seeks seen": 4096,
        "trains joined": 256,
        "trains met": 4096,
        "messages held": MB + 256 * KB,
        "parts of lists": 12 * MB,
        "lists being fetched": 4,
    }
    assert bounds["outbox"][0] > 2000 and bounds["sessions"][0] == 2
