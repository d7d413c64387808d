"""A new process goes on from the old one's snapshot, and the peer notices only a pause."""

from dataclasses import replace
from itertools import pairwise

import pytest
import trio

import overlay
from overlay import (
    Alarm,
    MessageExpired,
    Outcome,
    PathChanged,
    PathState,
    PeerLeft,
    Switchover,
)
from overlay.config import ServiceConfig
from overlay.core.crypto.session import Session
from overlay.core.engine import SnapshotError
from overlay.core.wire import frames
from overlay.testing import PropertyViolation
from overlay.testing.faults import CrashToStandby, TakeOver
from overlay.testing.simulator import Simulator
from tests.core.mesh.line import Line
from tests.core.ride import Ride
from tests.core.spool.railway import HOUR_MS, Railway
from tests.support.inside import peer_of
from tests.support.scene import (
    WIFI_ONLY,
    Scene,
    give,
    lose,
    renewal,
    revocation_of,
    set_enabled,
    with_backup,
)

ENDS = pytest.mark.parametrize("end", ["wayside", "train"])
ORDERED = [{"name": "orders", "in_order": True}]


def handshakes(node):
    return node.totals()["handshakes"]


def with_identity(node, **changes):
    node.config = replace(node.config, identity=replace(node.config.identity, **changes))


# Delivery


@ENDS
@pytest.mark.parametrize("called_off", [False, True])
def test_nothing_is_lost_or_doubled_and_no_handshake_is_needed(end, called_off):
    scene = Scene().joined().talk()
    changes = [len(node.events(PathChanged)) for node in (scene.train, scene.wayside)]
    getattr(scene, end).take_over(0.05, called_off=called_off)
    scene.advance(1)
    assert handshakes(scene.train) == handshakes(scene.wayside) == 1
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert max(scene.up.gap_s, scene.down.gap_s) < 0.075
    assert [len(node.events(PathChanged)) for node in (scene.train, scene.wayside)] == changes
    assert scene.lte.bytes == 0


@pytest.mark.parametrize("order", ["none", "service", "all"])
def test_bursts_and_fragments_come_whole_through_take_overs_on_a_lossy_link(order):
    services = ORDERED if order == "service" else []
    scene = Scene(WIFI_ONLY, lifetime_ms=20_000, in_order=order == "all", services=services)
    scene.joined().wifi.set(loss=0.15, bandwidth_kbps=4000)
    sent = []
    for turn in range(30):
        for size in (10, 9000, 300):
            sent.append(len(sent).to_bytes(size))
            assert scene.train.send("wayside", sent[-1], service="orders")
        scene.advance(0.02)
        (scene.train, scene.wayside)[turn % 2].take_over(0.003)
        scene.advance(0.04)
    scene.advance(10)
    received = scene.wayside.payloads
    assert (received if order != "none" else sorted(received, key=int.from_bytes)) == sent
    figures = scene.train.statistics().services["orders"]
    assert (figures.sent, figures.queued, figures.expired) == (90, 0, 0)


def test_a_half_read_bundle_goes_on_where_the_reader_stopped():
    scene = Scene().joined()
    scene.wayside.reading = False
    sent = [bytes([n]) for n in range(10)]
    scene.train.send_burst("wayside", sent, None)
    scene.advance(0.1)
    first = [scene.wayside.engine.read(scene.wayside.now()).payload for _ in range(4)]
    scene.wayside.take_over(0.01)
    scene.wayside.reading = True
    scene.advance(0.1)
    assert first + scene.wayside.payloads == sent


def test_what_expires_after_a_take_over_is_reported_in_full():
    scene = Scene(WIFI_ONLY, services=ORDERED).joined()
    scene.wifi.cut()
    sent = [b"large" * 1000, b"a", b"b", b"c"]
    scene.train.send("wayside", sent[0], service="orders")
    scene.train.send_burst("wayside", sent[1:], None)
    scene.train.take_over()
    scene.advance(2)
    assert sorted(e.payload for e in scene.train.events(MessageExpired)) == sorted(sent)


def test_a_frame_from_before_the_take_over_is_still_a_replay():
    scene, heard = Scene().joined(), []
    scene.wifi.tap = lambda way, datagram: way == "up" and heard.append(datagram)
    scene.train.send("wayside", b"once")
    scene.advance(0.01)
    scene.wayside.take_over()
    scene.wayside.arrive("listen:all", scene.wifi.address, heard[0])
    assert scene.wayside.totals()["frames_replayed"] == 1
    assert scene.wayside.payloads == [b"once"]


@ENDS
def test_the_simulator_notices_a_counter_that_does_not_continue(end, monkeypatch):
    scene, save = Scene().joined(), Session.save

    def one_behind(session):
        state = save(session)
        return state.__replace__(counters={id: n - 1 for id, n in state.counters.items()})

    monkeypatch.setattr(Session, "save", one_behind)
    getattr(scene, end).take_over(0.01)
    with pytest.raises(PropertyViolation, match="nonce"):
        scene.advance(0.1)


def test_an_engine_that_has_let_go_seals_and_delivers_nothing():
    scene = Scene().joined()
    scene.train.reading = False
    scene.wayside.send("train-1", b"unread")
    scene.advance(0.01)
    scene.train.send("wayside", b"unacknowledged")
    engine, now = scene.train.engine, scene.train.now()
    engine.relinquish()
    engine.send(now, "wayside", b"too late")
    engine.close(now)
    engine.handle_timeout(now + 5_000_000)
    outputs = engine.poll_output(now + 5_000_000)
    assert (outputs.datagrams, outputs.events, engine.read(now)) == ([], [], None)


@pytest.mark.parametrize("end", ["a", "w"])
@pytest.mark.parametrize("after_s", [0, 0.03])
def test_a_stored_message_arrives_once_although_its_transfer_is_interrupted(end, after_s):
    line = Railway("a")
    payload = b"axle 3 is warm. " * 2000
    assert line.a.send("wayside", payload, lifetime_ms=HOUR_MS)
    line.sim.advance(after_s)
    getattr(line, end).take_over(0.02)
    line.sim.advance(30)
    assert line.w.payloads == [payload]


def test_a_message_that_waits_for_its_train_to_be_found_still_goes():
    line = Line("ab", "")
    line.a.broadcast(b"hello")
    line.advance(1)
    line.b.stop()
    line.advance(0.1)
    line.b.start()
    line.b.messages.clear()
    assert line.a.send("b", b"held", lifetime_ms=10_000)
    line.a.take_over(0.01)
    line.advance(3)
    assert line.b.payloads == [b"held"]


# Outcomes


def test_a_sender_is_told_read_although_the_receipt_was_lost_before_the_take_over():
    scene = Scene(WIFI_ONLY).joined()
    scene.wifi.cut("down")
    pending = scene.train.send_confirmed("wayside", b"limit 25", lifetime_ms=200)
    scene.advance(0.1)
    scene.wayside.take_over(0.3)
    scene.advance(1)
    # The train has asked meanwhile, and no second report, of DROPPED, may wait beside the first.
    assert scene.wayside.statistics().peers["train-1"].queued == 1
    scene.wifi.restore()
    scene.advance(3)
    assert pending.outcome is Outcome.READ


def test_a_message_that_was_read_just_before_the_snapshot_has_its_receipt():
    scene = Scene().joined()
    wayside = scene.wayside
    wayside.reading = False
    pending = scene.train.send_confirmed("wayside", b"limit 25")
    scene.advance(0.05)
    assert wayside.engine.read(wayside.now())
    wayside.flush, flush = lambda now: None, wayside.flush
    wayside.take_over()
    wayside.flush = flush
    scene.advance(3)
    assert pending.outcome is Outcome.READ


@pytest.mark.parametrize(("pause_s", "outcome"), [(0.1, Outcome.READ), (2, Outcome.DROPPED)])
def test_an_unread_message_is_read_or_goes_stale_in_the_new_process(pause_s, outcome):
    scene = Scene().joined()
    scene.wayside.reading = False
    pending = scene.train.send_confirmed("wayside", b"limit 25")
    scene.advance(0.05)
    scene.wayside.take_over(pause_s)
    scene.wayside.reading = True
    scene.advance(5)
    assert pending.outcome is outcome
    assert len(scene.wayside.messages) == (outcome is Outcome.READ)


def test_the_new_process_answers_a_request_that_the_old_one_had_not_read():
    scene = Scene().joined()
    wayside = scene.wayside
    wayside.engine.subscribe("route")
    pending = scene.train.request("wayside", b"route?", service="route")
    scene.advance(0.05)
    wayside.take_over(0.05)
    wayside.on_message = lambda message: wayside.reply(message, b"platform 2")
    scene.advance(0.2)
    assert pending.reply.payload == b"platform 2"


def test_the_old_process_learns_no_outcome_but_its_message_still_goes():
    scene = Scene().joined()
    scene.wifi.cut()
    pending = scene.train.send_confirmed("wayside", b"limit 25")
    scene.train.take_over(0.01)
    scene.advance(1)
    assert (pending.outcome, scene.wayside.payloads) == (Outcome.UNKNOWN, [b"limit 25"])


# Paths


@ENDS
def test_a_long_pause_takes_no_path_down_at_the_node_that_paused(end):
    scene = Scene(with_backup("standby")).joined()
    node = getattr(scene, end)
    before = len(node.events(PathChanged))
    node.take_over(0.7)
    scene.advance(1.5)
    assert len(node.events(PathChanged)) == before
    assert scene.path("wifi", end).round_trip_ms < 15


@ENDS
def test_the_pause_is_not_taken_for_a_round_trip(end):
    scene = Scene().joined().talk()
    getattr(scene, end).take_over(0.15)
    scene.advance(0.155)
    assert scene.path("wifi", end).round_trip_ms < 11


@ENDS
@pytest.mark.parametrize("after_s", [0.1, 0.31, 0.33, 0.36, 0.6])
def test_a_take_over_in_the_middle_of_a_switchover_loses_nothing(end, after_s):
    scene = Scene(lifetime_ms=2000).joined().talk()
    scene.wifi.cut()
    scene.advance(after_s)
    getattr(scene, end).take_over(0.02)
    scene.advance(1)
    scene.wifi.restore()
    scene.advance(2)
    scene.hush()
    assert scene.up.whole and scene.down.whole
    for node in (scene.train, scene.wayside):
        assert [each.reason for each in node.events(Switchover)] == ["failure", "failback"]


def test_the_choices_of_the_application_and_the_operator_stay():
    scene = Scene(path_keys={"lte": {"budget_mb": 1}}).joined()
    scene.train.join_path("lte")
    scene.train.join_group("eastbound")
    set_enabled(scene.train, "wifi", False)
    scene.advance(1)
    before = scene.path("lte").metered_bytes
    scene.train.take_over(0.01)
    scene.wayside.take_over(0.01)
    scene.advance(0.02)
    assert scene.wayside.multicast("eastbound", b"slow") == 1
    scene.advance(0.05)
    assert scene.train.payloads == [b"slow"]
    assert scene.path("wifi").state is PathState.IDLE
    assert scene.path("lte").metered_bytes > before > 0
    set_enabled(scene.train, "wifi", True)
    scene.train.leave_group("eastbound")
    scene.advance(3)
    assert scene.train.statistics().peers["wayside"].active_path == "lte"
    assert scene.wayside.multicast("eastbound", b"slow") == 0


def test_a_train_stays_on_the_radio_that_it_was_handed_to():
    ride = Ride()
    ride.hear(a=30, b=10)
    ride.hear(a=17, b=30)
    ride.train.take_over(0.01)
    ride.hear(a=22, b=22)
    assert ride.joined_paths() == ["b"]
    assert ride.changes() == [("a", "b", "handoff")]


def test_an_alarm_that_stands_is_not_raised_again():
    scene = Scene(with_backup("standby")).joined()
    scene.lte.cut()
    scene.advance(4)
    scene.train.take_over(0.01)
    scene.advance(4)
    assert scene.train.events(Alarm) == [Alarm("wayside", "backup-dead", "lte")]
    assert scene.path("lte").alarm == "backup-dead"


@pytest.mark.parametrize("name", ["a", "b", "wayside"])
def test_a_path_through_relays_outlives_a_take_over_of_any_node_on_it(name):
    line = Line("abc", "ab bc")
    line.cut_wifi("ab")
    line.advance(2)
    line.talk(line.a, line.wayside, 0.04)
    before = [len(node.events(PathChanged)) for node in line.sim.nodes.values()]
    met = line.b.statistics().counters["adhoc_handshakes"]
    line.sim.nodes[name].take_over(0.03)
    line.advance(1)
    assert line.b.statistics().counters["adhoc_handshakes"] == met
    line.advance(3.5)
    assert line.hush() < 90
    assert line.route("a") == "abcw"
    assert [len(node.events(PathChanged)) for node in line.sim.nodes.values()] == before


@pytest.mark.parametrize("name", ["a", "b"])
def test_two_trains_go_on_talking_and_still_part_when_idle(name):
    line = Line("ab", "")
    line.a.broadcast(b"hello")
    line.advance(1)
    line.talk(line.a, line.b, 0.04)
    line.sim.nodes[name].take_over(0.03)
    line.advance(5)
    assert line.hush() < 90
    line.advance(62)
    assert line.a.events(PeerLeft) == [PeerLeft("b", "idle")]


# Sessions


@ENDS
@pytest.mark.parametrize("at_ms", [2, 7, 12, 17])
def test_a_take_over_during_the_first_handshake_delays_the_join_only_by_its_pause(end, at_ms):
    scene = Scene(WIFI_ONLY)
    scene.advance(at_ms / 1000)
    getattr(scene, end).take_over(0.001)
    scene.advance(0.04)
    assert scene.is_up("wifi")
    assert handshakes(scene.train) == 1


@ENDS
def test_the_session_is_renewed_soon_after_with_no_gap(end):
    scene = Scene().joined().talk()
    getattr(scene, end).take_over()
    scene.advance(12)
    scene.hush()
    assert handshakes(scene.train) == 2
    assert scene.up.whole and scene.down.whole
    assert max(scene.up.gap_s, scene.down.gap_s) < 0.016


def test_a_fleet_renews_its_sessions_one_by_one():
    sim = Simulator()
    wayside = sim.add_wayside()
    for number in range(40):
        sim.add_train(f"train-{number}", heartbeat_ms=1000)
    sim.advance(1)
    wayside.take_over()
    counts = []
    for _ in range(50):
        counts.append(handshakes(wayside))
        sim.advance(0.1)
    assert (counts[0], counts[-1]) == (40, 80)
    assert max(after - before for before, after in pairwise(counts)) <= 6


def test_a_request_to_renew_holds_no_message_back_if_the_way_down_then_fails():
    scene = Scene(WIFI_ONLY).joined()
    scene.wayside.take_over()
    while not peer_of(scene.train, "wayside").handshake.under_way:
        scene.advance(0.001)
    scene.wifi.cut("down")
    scene.advance(0.5)
    scene.train.send("wayside", b"position")
    scene.advance(0.05)
    assert scene.wayside.payloads == [b"position"]


def test_a_train_that_skips_the_request_to_renew_is_not_disturbed(monkeypatch):
    monkeypatch.setattr(frames, "encode_renew", lambda: b"\xff\0\0")
    scene = Scene().joined().talk(0.05)
    scene.wayside.take_over()
    scene.advance(15)
    scene.hush()
    assert handshakes(scene.train) == 1
    assert scene.up.whole and scene.down.whole


# New files


def test_a_peer_that_the_new_files_revoke_is_dropped_before_it_is_heard():
    scene = Scene().joined()
    with_identity(scene.wayside, **revocation_of(scene, scene.train.config.identity.member))
    scene.wayside.take_over(0.05)
    scene.train.send("wayside", b"too late")
    scene.advance(1)
    assert scene.wayside.events(PeerLeft) == [PeerLeft("train-1", "revoked")]
    assert scene.wayside.messages == scene.train.engine.joined() == []


def test_learned_revocations_stay_and_later_ones_still_spread():
    scene = Scene().joined()
    for serials in ([900], [900, 901], [900, 901, 902]):
        give(scene.wayside, scene.sim.fleet.issuer.revoke(dict.fromkeys(serials, 0), now_s=0))
        scene.advance(1)
        for node in (scene.train, scene.wayside):
            node.take_over()
            assert node.engine.identity.revoked == set(serials)


@ENDS
def test_a_new_key_comes_into_use_with_nothing_lost(end):
    scene = Scene().joined().talk()
    node = getattr(scene, end)
    with_identity(node, **renewal(scene, node, bytes(range(32))))
    node.take_over(0.01)
    scene.advance(8)
    scene.hush()
    other = scene.train if end == "wayside" else scene.wayside
    assert other.engine.inspect.certificate(node.name).serial == 99
    assert scene.up.whole and scene.down.whole


@pytest.mark.parametrize("change", ["reordered", "removed", "added", "slower"])
def test_the_paths_may_change_as_in_a_reload(change):
    scene = Scene(with_backup("standby")).joined().talk()
    train = scene.train
    wifi, lte = train.config.paths
    slower = replace(wifi, heartbeat_ms=200), lte
    steps = {"reordered": [(lte, wifi)], "removed": [(wifi,)], "added": [(wifi,), (lte, wifi)]}
    for paths in steps.get(change, [slower]):
        train.config = replace(train.config, paths=paths)
        train.take_over(0.01)
        scene.advance(4)
    scene.hush()
    assert scene.up.whole and scene.down.whole
    assert scene.is_up("wifi") and not scene.wayside.events(Alarm)
    assert scene.path("lte", "wayside").state == ("idle" if change == "removed" else "up")
    heartbeat_ms = peer_of(scene.wayside, "train-1").paths[0].join.heartbeat_ms
    assert heartbeat_ms == (200 if change == "slower" else 100)


def test_a_queued_message_survives_a_change_of_its_service():
    scene = Scene().joined()
    lose(scene, b"first", service="orders")
    scene.train.config = replace(scene.train.config, services=(ServiceConfig(**ORDERED[0]),))
    scene.train.take_over()
    scene.train.send("wayside", b"second", service="orders")
    scene.advance(1)
    assert sorted(scene.wayside.payloads) == [b"first", b"second"]


def test_what_waited_for_a_wayside_that_is_no_longer_configured_is_reported():
    sim = Simulator()
    sim.add_wayside()
    sim.add_wayside("zone-2")
    train = sim.add_train(paths=WIFI_ONLY, waysides=["wayside", "zone-2"])
    sim.advance(1)
    sim.link(train, "zone-2-wifi").cut()
    assert train.send("zone-2", b"position")
    train.config = replace(train.config, paths=train.config.paths[:1], peers=())
    train.take_over()
    sim.advance(0.1)
    assert train.events(MessageExpired) == [MessageExpired("zone-2", b"position", "unconfirmed")]
    assert train.engine.inspect.peer_names() == ["wayside"]


@pytest.mark.parametrize("name", ["a", "b"])
def test_a_wayside_may_give_up_its_path_to_one_that_has_a_path_to_it(name):
    sim = Simulator()
    ends = {one: sim.add_wayside(one, peers=[other]) for one, other in ("ab", "ba")}
    sim.advance(3)
    ends[name].config = replace(ends[name].config, paths=())
    ends[name].take_over(0.01)
    sim.advance(5)
    assert ends["a"].send("b", b"to b") and ends["b"].send("a", b"to a")
    sim.advance(0.1)
    assert (ends["a"].payloads, ends["b"].payloads) == ([b"to a"], [b"to b"])


def test_the_old_process_goes_on_if_the_settings_cannot_be_reconciled():
    scene = Scene().joined().talk()
    config = scene.wayside.config
    scene.wayside.config = replace(config, overlay=replace(config.overlay, in_order=True))
    with pytest.raises(SnapshotError, match="in_order needs a restart"):
        scene.wayside.take_over()
    scene.hush()
    assert scene.up.whole and scene.down.whole


# The faults


def test_a_standby_knows_nothing_but_has_the_train_back_in_three_round_trips():
    scene = Scene().joined().talk()
    scene.sim.apply([CrashToStandby("wayside", duration_s=0.05)])
    scene.advance(1)
    scene.hush()
    assert scene.train.events(PeerLeft) == [PeerLeft("wayside", "restarted")]
    assert scene.up.gap_s < 0.05 + 0.03 + 0.011
    assert not scene.up.doubled and not scene.down.doubled


def test_trio_code_runs_on_through_a_take_over_and_keeps_its_subscription():
    sim = Simulator()
    wayside, train = sim.add_wayside(), sim.add_train()
    sim.apply([TakeOver(name, at_s=1, duration_s=0.05) for name in sim.nodes])

    async def answer():
        async with overlay.open_node(wayside.config) as node:
            async for message in node.subscribe("route"):
                node.reply(message, message.payload)

    async def ask():
        async with overlay.open_node(train.config) as node:
            await trio.sleep(1.5)
            return await node.request("wayside", b"route?", service="route")

    assert sim.run(ask, apps=[answer]).payload == b"route?"
    assert wayside.starts == 1


def test_a_timer_may_seal_at_a_time_before_the_last_frame_was_read():
    """The driver notes the time, reads its sockets, and only then runs the timers."""
    scene = Scene(WIFI_ONLY).joined()
    [path] = peer_of(scene.wayside, "train-1").paths.values()
    path.stamp_us = 0
    _, _, held_us, flags, _ = frames.TIMING.unpack(path.stamp(1))
    assert (held_us, flags & frames.FLAG_ECHO) == (0, 0)
