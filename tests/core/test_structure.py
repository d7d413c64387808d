"""The rules of the core's design that no linter checks."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import overlay
from overlay import Alarm
from overlay.core import counters
from overlay.core.engine import Engine
from overlay.core.handshake import initiator
from overlay.core.handshake.initiator import HandshakeState
from overlay.core.multipath import failover
from overlay.core.multipath.failover import Failover, FailoverState
from overlay.core.timers import REKEY
from overlay.core.units import MS, SECOND
from tests.support.inside import peer_of
from tests.support.scene import WIFI_ONLY, Scene

ROOT = Path(overlay.__file__).parents[1]
SOURCES = {
    file.relative_to(ROOT).as_posix(): file.read_text("utf-8")
    for package in ("overlay", "overlay_lab")
    for file in (ROOT / package).rglob("*.py")
}


def written_through(text, owner):
    """The assignments whose target is a field of `owner`, or a field of one of its parts."""
    return [
        ast.unparse(node)
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and owner in ast.unparse(node).split(".")[:-1]
    ]


@pytest.mark.parametrize("owner", ["path", "peer", "outbox", "sender", "validator", "table"])
def test_only_its_owner_writes_a_field(owner):
    assert written_through(f"{owner}.part.field = 1", owner)
    core = {name: text for name, text in SOURCES.items() if name.startswith("overlay/core/")}
    found = {name: written_through(text, owner) for name, text in core.items()}
    assert {name: writes for name, writes in found.items() if writes} == {}


def test_nothing_outside_the_core_touches_the_parts_of_an_engine():
    assert Engine.__bases__ == (object,)
    outside = {name: text for name, text in SOURCES.items() if "overlay/core/" not in name}
    assert [
        name for name, text in outside.items() if re.search(r"engine\._|\(Engine\)", text)
    ] == []


def test_the_declared_counters_are_those_that_the_library_moves():
    library = [text for name, text in SOURCES.items() if name.startswith("overlay/")]
    library.remove(SOURCES["overlay/core/counters.py"])
    uses = re.findall(r"(?:counters\[|Rejected\()([^\]\n]*)", "\n".join(library))
    moved = {name for use in uses for name in re.findall(r'"([a-z_]+)"', use)}
    assert len(moved) > 100 and moved - set(counters.ALL) == set()
    assert [name for name in counters.ALL if not any(f'"{name}"' in text for text in library)] == []


def test_a_peers_timer_table_shows_all_that_it_waits_for():
    scene = Scene().joined()
    peer = peer_of(scene.train, "wayside")
    assert set(peer.timers.running()) == {"rekey", "path 0 send", "path 0 silence"}
    scene.wifi.cut()
    scene.lte.cut()
    scene.advance(0.5)
    scene.train.send("wayside", b"report")
    waiting = peer.timers.running()
    assert {"linger", "expiry", "session doubt", "path 0 retry", "path 1 retry"} <= set(waiting)
    assert peer.deadline_us == min(waiting.values())


@pytest.fixture
def rows_taken(monkeypatch):
    """Records the rows of a module's transition table that are followed."""

    def watch(module):
        taken = Counter()

        class Watched(dict):
            def get(self, key, default=None):
                taken[key] += key in self
                return super().get(key, default)

        monkeypatch.setattr(module, "TRANSITIONS", Watched(module.TRANSITIONS))
        return taken

    return watch


def test_the_failover_takes_every_row_of_its_table(rows_taken):
    taken, machine = rows_taken(failover), Failover()

    def after(at_s, *, good):
        machine.update(int(at_s * SECOND), 1000 * MS, primary_good=good)
        return machine.state

    assert after(0, good=False) is FailoverState.ON_BACKUP
    machine.on_peer_returned()
    assert machine.state is FailoverState.STARTING
    assert after(1, good=True) is FailoverState.ON_PRIMARY
    assert after(2, good=False) is FailoverState.ON_BACKUP
    assert after(3, good=True) is after(3.9, good=True) is FailoverState.HOLD_DOWN
    assert after(4, good=True) is FailoverState.ON_PRIMARY
    assert after(5, good=False) is FailoverState.ON_BACKUP
    # It has failed again so soon that the hold-down is twice as long.
    assert after(6, good=True) is after(7.9, good=True) is FailoverState.HOLD_DOWN
    assert after(7.95, good=False) is FailoverState.ON_BACKUP
    assert after(9, good=True) is FailoverState.HOLD_DOWN
    machine.on_peer_returned()
    assert machine.state is FailoverState.ON_PRIMARY
    assert set(+taken) == set(failover.TRANSITIONS)


def test_the_handshake_takes_every_row_of_its_table(rows_taken):
    taken = rows_taken(initiator)
    scene = Scene(WIFI_ONLY).joined()
    peer = peer_of(scene.train, "wayside")

    def after(seconds):
        scene.advance(seconds)
        return peer.handshake.state

    def restart_and_cut():
        scene.wayside.restart()
        while after(0.001) is not HandshakeState.RESET_HINTED:
            pass
        scene.wifi.cut()

    peer.timers.due[REKEY] = scene.train.now()
    assert after(1) is HandshakeState.ESTABLISHED
    scene.wayside.restart()
    assert after(1) is HandshakeState.ESTABLISHED
    restart_and_cut()
    assert after(3) is HandshakeState.REKEYING
    scene.wifi.restore()
    assert after(1) is HandshakeState.ESTABLISHED
    scene.wifi.cut()
    assert after(65) is HandshakeState.CONNECTING
    scene.wifi.restore()
    assert after(5) is HandshakeState.ESTABLISHED
    restart_and_cut()
    peer.retire(scene.train.now(), "goodbye")
    assert peer.handshake.state is HandshakeState.NONE
    # A wayside stops its handshakes, whatever their state, when the other end of a pair joins it.
    for state in HandshakeState:
        peer.handshake.state = state
        peer.handshake.stop()
        assert peer.handshake.state is HandshakeState.NONE
    assert set(+taken) == set(initiator.TRANSITIONS)


def test_a_write_that_spends_a_budget_does_not_reenter_the_engine(monkeypatch):
    scene = Scene(path_keys={"wifi": {"budget_mb": 0.01}}).joined()
    writing, calls = [], []
    transmit, count = scene.train.transmit, scene.train.engine.handle_bytes_used
    monkeypatch.setattr(
        scene.train, "transmit", lambda sent: (writing.append(1), transmit(sent), writing.pop())
    )
    monkeypatch.setattr(
        scene.train.engine, "handle_bytes_used", lambda *a: (calls.append(bool(writing)), count(*a))
    )
    while scene.path("wifi").metered_bytes < 9000:
        scene.advance(0.1)
    scene.train.send("wayside", bytes(1000))
    scene.advance(0)
    assert calls and not any(calls)
    assert scene.train.events(Alarm) == [Alarm("wayside", "budget-spent", "wifi")]
    assert scene.path("lte").state is overlay.PathState.JOINING
