"""What each of the engine's methods answers, at its limits."""

from dataclasses import replace

import pytest

from overlay import Message, MessageExpired, MessagesDropped, Outcome, PathState
from overlay.config import SpoolConfig
from overlay.core.delivery.age import narrow
from overlay.core.engine import AGAIN, BATCHED, BLOCKED, NO_PEER, QUEUED, Stored, Ticket
from overlay.core.events import Attachment
from overlay.core.snapshot.codec import SnapshotError
from overlay.core.spool.parcel import STORED_LIFETIME_MS_MAX
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from overlay.testing.simulator import Simulator
from overlay.util import lanes
from tests.support.inside import peer_of
from tests.support.scene import Scene, act, set_enabled


@pytest.fixture
def scene():
    scene = Scene()
    scene.advance(0.05)
    return scene


def call(node, method, *arguments, **options):
    """As `act`, but the engine is not polled afterwards."""
    return getattr(node.engine, method)(node.now(), *arguments, **options)


def spooled():
    sim = Simulator(1)
    spool = SpoolConfig("unused", size_mb=1, store_over_ms=5000)
    wayside = sim.add(replace(sim.fleet.wayside(), spool=spool))
    train = sim.add(replace(sim.fleet.train("train-1"), spool=spool))
    sim.advance(0.05)
    return sim, train, wayside


@pytest.mark.parametrize("method", ["send", "send_tracked"])
@pytest.mark.parametrize(
    ("size", "lifetime_ms", "service", "words"),
    [
        (65_537, None, "", "over the limit"),
        (1, 0, "", "from 1 to 600000"),
        (1, 600_001, "", "from 1 to 600000"),
        (1, None, "!spool", "cannot name a service"),
    ],
)
def test_a_message_past_a_limit_is_refused(scene, method, size, lifetime_ms, service, words):
    with pytest.raises(ValueError, match=words):
        call(scene.train, method, "wayside", bytes(size), lifetime_ms, service)


def test_a_message_for_an_unknown_peer_is_counted_and_only_a_possible_train_is_sought(scene):
    train, question = scene.train, Message("stranger", b"", "wifi", 0.0)
    results = [
        act(train, "send", "#no-train", b""),
        act(train, "send_tracked", "train-2", b""),
        act(train, "reply", question, b""),
    ]
    assert results == [NO_PEER] * 3 and train.engine.can_send("stranger", 1, None)
    counters = train.engine.counters
    assert (counters["messages_no_peer"], counters["seeks"]) == (3, 2)
    scene.advance(1)
    seeks = counters["seeks"]
    scene.advance(3)
    assert counters["seeks"] == seeks > 4


def test_a_batch_takes_like_messages_and_is_closed_by_any_other_or_by_a_look_at_the_figures(scene):
    train = scene.train
    results = [call(train, "send", "wayside", b"%d" % n, more=True) for n in range(3)]
    assert results == [QUEUED, BATCHED, BATCHED]
    assert call(train, "send", "wayside", b"3", 500) is AGAIN
    assert call(train, "send", "wayside", b"3", 500, more=True) is QUEUED
    assert call(train, "send_tracked", "wayside", b"") is AGAIN
    call(train, "send", "wayside", b"4", more=True)
    assert train.statistics().counters["messages_sent"] == 5
    call(train, "send", "wayside", bytes(5000), more=True)
    assert train.statistics().peers["wayside"].queued == 6


def test_a_sender_that_can_wait_is_blocked_before_the_queue_is_full_but_not_in_an_outage(scene):
    train = scene.train

    def fill(**options):
        count = 0
        while call(train, "send", "wayside", bytes(1000), **options) is QUEUED:
            count += 1
        return count

    assert fill(can_wait=True) == 2 and not train.engine.can_send("wayside", 1000, None)
    assert train.engine.can_send("wayside", 1000, 9000)
    assert train.engine.can_send("wayside", 1000, None, "other")
    assert call(train, "send_tracked", "wayside", b"", can_wait=True) is BLOCKED
    assert isinstance(call(train, "send_tracked", "wayside", b""), Ticket)
    assert call(train, "reply", Message("wayside", b"", "wifi", 0.0), b"") is QUEUED
    act(train, "handle_link", "wifi", up=False)
    assert fill(can_wait=True) > 50 and fill() == 0
    assert call(train, "reply", Message("wayside", b"", "wifi", 0.0), b"") is BLOCKED
    assert train.engine.counters["messages_queue_full"] == 1


def test_a_peer_without_options_gets_no_request_and_no_ip_packet_and_confirms_nothing(scene):
    train, engine = scene.train, scene.train.engine
    call(train, "update_paths", replace(engine.settings, tun=True))
    peer_of(train, "wayside").outbox.restart(0)
    assert call(train, "send", "wayside", b"", None, lanes.SPARSE_NORMAL) is NO_PEER
    call(train, "send_tracked", "wayside", b"request", answer_within_ms=0)
    call(train, "send_tracked", "wayside", b"confirmed")
    call(train, "reply", Message("wayside", b"", "wifi", 0.0, request_id=7), b"reply")
    verdicts = [(each.outcome, each.failure) for each in call(train, "take_output").verdicts]
    assert verdicts == [(Outcome.DROPPED, "unsupported"), (Outcome.UNKNOWN, "unsupported")]
    pieces = peer_of(train, "wayside").outbox.flows.find("", 1000).pieces
    assert [(each.body, each.ticket) for each in pieces] == [(b"confirmed", 0), (b"reply", 0)]


@pytest.mark.parametrize(("timeout", "seconds"), [(None, 0.6), (0.1, 0.1)])
def test_a_request_waits_for_its_timeout_or_for_twice_its_lifetime(scene, timeout, seconds):
    assert scene.train.engine.default_answer_ms(None, "") == 2000
    pending = scene.train.request("wayside", b"?", lifetime_ms=300, timeout=timeout)
    scene.advance(seconds - 0.001)
    assert pending.outcome is None and not scene.train.engine.awaits_acks()
    scene.advance(0.002)
    assert pending.failure == "timeout"


def test_a_forgotten_ticket_gets_no_verdict_and_its_message_still_goes(scene):
    scene.train.engine.forget(call(scene.train, "send_tracked", "wayside", b"x"))
    assert scene.train.engine.awaits_acks()
    verdicts = []
    scene.train.listener = lambda outputs: verdicts.extend(outputs.verdicts)
    scene.advance(0.2)
    assert scene.wayside.payloads == [b"x"] and verdicts == []


def test_a_subscribed_service_is_read_apart_and_tells_when_its_next_message_goes_stale(scene):
    wayside, engine = scene.wayside, scene.wayside.engine
    wayside.reading = False
    engine.subscribe("doors")
    with pytest.raises(ValueError, match="cannot name a service"):
        engine.subscribe("!spool")
    sent_us = wayside.now()
    for lifetime_ms in (100, 500):
        scene.train.send("wayside", b"%d" % lifetime_ms, service="doors", lifetime_ms=lifetime_ms)
    scene.advance(0.2)
    assert engine.has_messages("doors") and not (engine.has_messages() or engine.readable)
    assert call(wayside, "expiry_us", "doors") == pytest.approx(sent_us + narrow(495 * MS), abs=MS)
    assert call(wayside, "read") is None and not engine.poll_due
    assert call(wayside, "read", "doors").payload == b"500" and engine.poll_due
    assert call(wayside, "expiry_us", "doors") == NEVER
    wayside.flush(wayside.now())
    assert not engine.poll_due and engine.inspect.subscriptions() == [lanes.LANES, "doors"]
    engine.unsubscribe("doors")
    scene.advance(0.001)
    assert wayside.events(MessagesDropped) and "doors" not in engine.inspect.subscriptions()


def test_the_inspector_answers_for_a_peer_and_gives_none_for_a_stranger(scene):
    inspect, now = scene.train.engine.inspect, scene.train.now()
    wayside = scene.wayside.config.identity.member
    assert inspect.peer_names() == ["wayside"] and inspect.certificates() == [wayside.der]
    assert inspect.figures(now, "wayside") == scene.train.statistics().peers["wayside"]
    assert now - 50 * MS < inspect.heard_us("wayside") == inspect.heard_us("wayside", "wifi") <= now
    assert inspect.heard_us("wayside", "lte") is inspect.duplicate_us("wayside") is None
    assert inspect.path_state("wayside", "lte") is PathState.IDLE
    assert inspect.attachment("wayside") is Attachment.ATTACHED and inspect.can_relay_to("wayside")
    assert inspect.remotes_on("wifi") == [None] and inspect.routes("wifi") == []
    asked = [
        inspect.heard_us,
        inspect.duplicate_us,
        inspect.attachment,
        scene.train.engine.prefixes,
    ]
    assert [ask("stranger") for ask in asked] == [None] * 4
    assert inspect.figures(now, "stranger") is inspect.path_state("stranger", "wifi") is None
    assert not inspect.can_relay_to("stranger") and not inspect.dials("stranger")
    assert list(call(scene.train, "statistics", ["stranger", "wayside"]).peers) == ["wayside"]
    scene.wayside.stop()
    scene.advance(0.01)
    assert inspect.certificates() == scene.train.engine.joined() == []
    assert inspect.heard_us("wayside") is None and not inspect.can_relay_to("wayside")


def test_the_last_path_or_listener_in_service_is_known_and_stays_out_through_a_take_over(scene):
    def last(node, *names):
        return [node.engine.inspect.is_last_enabled(name) for name in names]

    assert last(scene.train, "wifi", "lte", "none") == [False] * 3
    assert last(scene.wayside, "all", "none") == [True, False]
    with pytest.raises(ValueError, match="this node has: wifi, lte"):
        set_enabled(scene.train, "all", False)
    for node, name in [(scene.train, "lte"), (scene.wayside, "all")]:
        set_enabled(node, name, False)
        node.take_over()
        act(node, "update_paths", node.engine.settings)
        assert node.engine.inspect.disabled() == {name}
    assert last(scene.train, "wifi", "lte") == [True, False]
    scene.wayside.engine.handle_datagrams(scene.wayside.now(), "listen:all", [(b"", None)] * 3)
    assert scene.wayside.engine.counters["frames_out_of_service"] == 3
    act(scene.wayside, "update_paths", replace(scene.wayside.engine.settings, listens=("new",)))
    assert scene.wayside.engine.inspect.disabled() == set()


def test_news_of_a_path_that_a_reload_has_removed_is_ignored(scene):
    call(scene.train, "handle_link", "gone", up=False)
    scene.train.engine.handle_bytes_used("gone", 100)
    assert not scene.train.engine.poll_due
    with pytest.raises(ValueError, match="this node's paths: wifi, lte"):
        scene.train.join_path("gone")


@pytest.mark.parametrize(
    ("frame", "counter"),
    [
        (b"\x1a" * 4, "frames_malformed"),
        (b"\x1a" * (frames.SEALED_BYTES - 1), "frames_malformed"),
        (b"\x1a" * frames.SEALED_BYTES, "frames_unknown_session"),
        (b"\x1a" * 1472, "frames_unknown_session"),
        (b"\x1a" * 1473, "frames_malformed"),
        (b"\x1f" * 60, "frames_malformed"),
        (b"\x2a" * 60, "frames_other_version"),
    ],
)
@pytest.mark.parametrize("count", [1, 3])
def test_each_datagram_that_is_dropped_is_counted_by_its_reason(scene, frame, counter, count):
    for node, transport in [(scene.train, "wifi"), (scene.wayside, "listen:all")]:
        node.engine.counters.clear()
        call(node, "handle_datagrams", transport, [(frame, None)] * count)
        assert node.engine.counters == {counter: count}
    assert call(scene.train, "take_output").datagrams == []


def test_closing_says_goodbye_once_reports_all_that_is_open_and_leaves_no_timer(scene):
    train = scene.train
    call(train, "send_tracked", "wayside", b"confirmed")
    call(train, "send", "wayside", b"batched", more=True)
    for _ in range(2):
        call(train, "close")
    outputs = call(train, "poll_output")
    assert [frame[0] for _, frame in outputs.datagrams] == [frames.NODE_GOODBYE]
    assert {e.payload for e in outputs.events if isinstance(e, MessageExpired)} == {
        b"confirmed",
        b"batched",
    }
    assert [verdict.outcome for verdict in outputs.verdicts] == [Outcome.DROPPED]
    assert outputs.deadline_us == NEVER and train.engine.closed
    with pytest.raises(SnapshotError, match="has closed"):
        call(train, "snapshot")


def test_a_long_lifetime_goes_to_the_spool_within_its_limits():
    _, train, _ = spooled()
    assert call(train, "send", "wayside", b"", 5000) is QUEUED
    stored = call(train, "send", "wayside", b"", STORED_LIFETIME_MS_MAX)
    assert isinstance(stored, Stored) and train.statistics().counters["spool_waiting"] == 1
    train.engine.withdraw(stored)
    assert train.statistics().counters["spool_waiting"] == 0
    for method, payload, lifetime_ms, service, words in [
        ("send", b"", STORED_LIFETIME_MS_MAX + 1, "", "30 days"),
        ("send", bytes(65_537), 5001, "", "over the limit"),
        ("send", b"", 5001, "a b", "cannot name a service"),
        ("send_tracked", b"", 5001, "", "at most 5000"),
    ]:
        with pytest.raises(ValueError, match=words):
            call(train, method, "wayside", payload, lifetime_ms, service)
    assert act(train, "send", "train-2", b"", 5001) is NO_PEER
    assert train.engine.counters["messages_no_peer"] == train.engine.counters["seeks"] == 1
    results = [call(train, "send", "wayside", bytes(65_000), 5001) for _ in range(6)]
    assert results.index(BLOCKED) == 5 and not train.engine.can_send("wayside", 65_000, 5001)
    assert train.engine.can_send("wayside", 100, 5001)


def test_a_stored_message_is_read_under_its_service_after_one_more_write():
    sim, train, wayside = spooled()
    wayside.reading = False
    wayside.engine.subscribe("log")
    train.send("wayside", b"entry", lifetime_ms=9000, service="log")
    sim.advance(0.2)
    assert wayside.engine.has_messages("log") and not wayside.engine.readable
    assert call(wayside, "read", "log") is None and wayside.engine.poll_due
    wayside.flush(wayside.now())
    sim.advance(0.01)
    assert call(wayside, "read", "log").payload == b"entry"


def test_a_disk_that_does_not_answer_has_an_alarm_and_takes_nothing_until_it_does():
    sim, train, _ = spooled()
    train.send("wayside", b"entry", lifetime_ms=9000)
    train.engine.handle_disk_failed()
    assert [alarm.reason for alarm in train.engine.disk_alarms()] == ["spool-unwritable"]
    assert call(train, "send", "wayside", b"", 9000) is BLOCKED
    sim.advance(0.02)
    assert train.engine.disk_alarms() == [] and train.engine.can_send("wayside", 1, 9000)


def test_the_figures_tell_of_the_last_switchover_and_of_each_path(scene):
    scene.train.report_signal("lte", snr_db=25)
    act(scene.train, "handle_link", "wifi", up=False)
    scene.wifi.cut()
    assert scene.train.statistics().peers["wayside"].active_path is None
    scene.advance(0.5)
    figures = scene.train.statistics().peers["wayside"]
    assert (figures.joined, figures.active_path, figures.switchovers) == (True, "lte", 1)
    assert figures.last_switchover_s == pytest.approx(0.45, abs=0.001)
    wifi, lte = figures.paths.values()
    assert (wifi.carrying, wifi.snr_db, lte.carrying, lte.snr_db) == (False, None, True, 25)
    assert lte.metered_bytes > lte.bytes_sent + lte.bytes_received and lte.in_service
    assert not lte.degraded and scene.path("lte", "wayside").in_service
    assert (
        scene.train.now()
        < call(scene.train, "poll_output").deadline_us
        < scene.train.now() + SECOND
    )


def test_a_closing_node_saves_its_spools_clock():
    _, train, _ = spooled()
    assert call(train, "poll_output").disk_changes is None
    call(train, "close")
    assert list(call(train, "poll_output").disk_changes) == [b"clock"]


def test_a_reload_first_queues_the_open_batch_under_the_old_lifetime(scene):
    call(scene.train, "send", "wayside", b"batched", more=True)
    call(scene.train, "update_paths", replace(scene.train.engine.settings, lifetime_ms=50))
    assert peer_of(scene.train, "wayside").outbox.flows.find("", 1000).pieces
