"""What a node keeps for a peer as that joins, renews its keys, restarts and leaves."""

from dataclasses import replace

import pytest

from overlay import Alarm, PathChanged, PathTested, PeerJoined, PeerLeft
from overlay.core.delivery.age import ClockOffset
from overlay.core.settings import PathSettings, Use
from overlay.core.snapshot.codec import SnapshotError
from overlay.core.units import MS, NEVER
from overlay.core.wire import frames
from overlay.testing.simulator import Simulator
from tests.support.inside import peer_of, table_of
from tests.support.parts import Notices
from tests.support.scene import (
    WIFI_ONLY,
    Scene,
    act,
    lose,
    renewal,
    revocation_of,
    update,
    with_backup,
)


def joined(paths=None, **options):
    scene = Scene(paths, **options)
    scene.advance(0.15)
    for node in (scene.train, scene.wayside):
        node.timeline.clear()
    return scene


def sizes(node):
    return {name: size for name, size, _ in node.engine.inspect.bounds() if size}


def timers(node, peer):
    return set(peer_of(node, peer).timers.running())


def story(node):
    return [
        f"{event.path} {event.reason}" if isinstance(event, PathChanged) else event
        for _, event in node.timeline
    ]


def reload(node, rows, moved=()):
    act(node, "update_paths", replace(node.engine.settings, paths=tuple(rows)), moved)


def test_the_bytes_of_the_handshake_count_for_the_trains_path():
    scene = joined(WIFI_ONLY)
    scene.advance(0.01)
    path = scene.path("wifi")
    assert (path.bytes_sent, path.bytes_received) == (scene.wifi.up.bytes, scene.wifi.down.bytes)
    assert scene.train.engine.counters == scene.wayside.engine.counters == {"handshakes": 1}


def test_renewals_keep_two_sessions_and_a_goodbye_leaves_nothing_at_the_wayside():
    scene = joined(WIFI_ONLY)
    for _ in range(3):
        peer_of(scene.train, "wayside").handshake.start(scene.train.now())
        act(scene.train, "test_path", "wifi")
        scene.advance(0.02)
    for node in (scene.train, scene.wayside):
        assert (sizes(node)["sessions"], sizes(node)["session ids"]) == (2, 2)
        assert node.engine.counters["handshakes"] == 4 and not node.events(PeerJoined)
    scene.train.stop()
    scene.advance(16)
    assert story(scene.wayside) == ["wifi left", PeerLeft("train-1", "goodbye")]
    table = table_of(scene.wayside)
    assert sizes(scene.wayside) == {} and not (table.views or table.views_by_id)
    assert act(scene.wayside, "poll_output").deadline_us == NEVER


def test_a_train_whose_wayside_has_left_keeps_only_its_attempts_to_join_again():
    scene = joined(WIFI_ONLY)
    scene.wayside.send("train-1", b"poll")
    scene.wayside.flush(scene.wayside.now())
    scene.wayside.stop()
    scene.advance(0.006)
    assert story(scene.train) == [PeerLeft("wayside", "goodbye"), "wifi peer-left"]
    assert timers(scene.train, "wayside") == {"handshake", "path 0 retry"}
    view = table_of(scene.train).views["wayside"]
    assert not (view.joined or view.reachable or view.takes_packets or view.incarnation)
    assert (view.features, view.progress, view.bulk_paths()) == (0, (0, 0), [])
    assert "sessions" not in sizes(scene.train) and sizes(scene.train)["session ids"] == 1


@pytest.mark.parametrize("end", ["train", "wayside"])
def test_a_restart_is_told_as_one_leaving_and_one_joining_and_no_switchover(end):
    scene = joined(with_backup("standby"))
    node, other = (scene.train, scene.wayside)[:: 1 if end == "train" else -1]
    node.restart()
    scene.advance(0.25)
    told = [each for each in story(other) if not isinstance(each, str)]
    assert told == [PeerLeft(node.name, "restarted"), PeerJoined(node.name)]
    assert scene.is_up("wifi") and scene.is_up("lte") and sizes(other)["sessions"] == 1
    assert sizes(scene.wayside)["incarnations"] == 1
    assert other.statistics().peers[node.name].active_path == "wifi"


def test_a_peer_that_never_had_a_path_up_is_forgotten_after_a_minute():
    scene = Scene(WIFI_ONLY)
    scene.advance(0.012)
    scene.wifi.cut()
    scene.advance(59.9)
    assert scene.train.engine.joined() and scene.wayside.engine.joined()
    scene.advance(0.2)
    assert scene.train.events(PeerLeft) == [PeerLeft("wayside", "timeout")]
    assert scene.wayside.events(PeerLeft) == [PeerLeft("train-1", "timeout")]


@pytest.mark.parametrize("joined_s", [0, 0.15])
def test_a_link_that_is_back_is_tried_at_once(joined_s):
    scene = Scene(WIFI_ONLY)
    scene.advance(joined_s)
    scene.wifi.cut()
    scene.advance(4.1)
    scene.wifi.restore()
    act(scene.train, "handle_link", "wifi", up=True)
    scene.advance(0.021)
    assert scene.train.engine.reaches("wayside")


def test_a_reload_leaves_a_removed_path_and_joins_a_moved_one_again_under_its_old_id():
    scene = joined(with_backup("standby"))
    wifi, lte = scene.train.engine.settings.paths
    reload(scene.train, [wifi])
    scene.advance(0.03)
    assert story(scene.train) == story(scene.wayside) == ["lte left"]
    assert not any(name.startswith("path 1") for name in timers(scene.train, "wayside"))
    reload(scene.train, [replace(lte, heartbeat_ms=50), wifi], moved=["wifi"])
    scene.advance(0.1)
    assert [each for each in story(scene.train) if "wifi" in str(each)] == [
        "wifi left",
        "wifi wanted",
        "wifi answered",
    ]
    theirs = peer_of(scene.wayside, "train-1").paths
    assert [(path.name, path.heartbeat_us) for path in theirs.values()] == [
        ("wifi", 100 * MS),
        ("lte", 50 * MS),
    ]
    reload(scene.train, [])
    scene.advance(0.3)
    assert scene.train.engine.inspect.peer_names() == scene.wayside.engine.joined() == []
    assert act(scene.train, "poll_output").deadline_us == NEVER


def test_a_take_over_says_goodbye_for_a_removed_path_over_one_that_is_up():
    scene = joined({"dead": "standby", "wifi": "primary", "lte": "standby"})
    scene.sim.link("train-1", "dead").cut()
    scene.advance(0.4)
    scene.wayside.timeline.clear()
    scene.train.config = replace(scene.train.config, paths=scene.train.config.paths[:2])
    scene.train.take_over()
    scene.advance(0.01)
    assert story(scene.wayside) == ["lte left"]
    assert not any(name.startswith("path 2") for name in timers(scene.train, "wayside"))


@pytest.mark.parametrize("new_names", [15, 16])
def test_a_peers_paths_may_have_had_sixteen_names(new_names):
    scene = joined(WIFI_ONLY)
    train = scene.train
    snapshot = train.engine.snapshot(train.now())
    rows = [replace(train.config.paths[0], name=f"p{n}") for n in range(new_names)]
    successor = Simulator(1).add(replace(train.config, paths=tuple(rows)))
    settings = successor.engine.settings
    for call, arguments, error in [
        (train.engine.update_paths, (train.now(), settings), ValueError),
        (successor.engine.restore, (train.now(), snapshot), SnapshotError),
    ]:
        if new_names == 15:
            call(*arguments)
        else:
            with pytest.raises(error, match="over 16 names"):
                call(*arguments)


def test_a_wayside_takes_no_path_to_a_train_that_has_joined_it():
    scene = joined()
    wayside = scene.wayside
    with pytest.raises(ValueError, match="a train has joined under the name train-1"):
        reload(wayside, [PathSettings("link", "train-1", Use.PRIMARY)])
    successor = Simulator(1).add_wayside(peers=["train-1"])
    with pytest.raises(SnapshotError, match="which has joined us, needs a restart"):
        successor.engine.restore(wayside.now(), act(wayside, "snapshot"))


@pytest.mark.parametrize(
    ("obstacle", "alarms"), [(None, ["backup-dead"]), ("spent", ["budget-spent"]), ("dark", [])]
)
def test_a_failed_test_blames_the_backup_only_if_the_peer_is_there_and_the_budget_allows(
    obstacle, alarms
):
    scene = joined(path_keys={"lte": {"budget_mb": 1}})
    scene.lte.cut()
    if obstacle == "spent":
        scene.train.engine.handle_bytes_used("lte", 10**6)
        assert scene.train.engine.poll_due
    elif obstacle == "dark":
        scene.wifi.cut()
    act(scene.train, "test_path", "lte")
    scene.advance(3.01)
    assert scene.train.events(PathTested) == [PathTested("wayside", "lte", None)]
    assert [alarm.reason for alarm in scene.train.events(Alarm)] == alarms
    scene.train.take_over()
    assert scene.path("lte").alarm == ("" if obstacle else "backup-dead")


def test_a_release_ends_a_running_test_and_leaves_every_path_idle_and_without_an_alarm():
    scene = joined(with_backup("standby"))
    scene.lte.cut()
    scene.advance(3.4)
    assert scene.path("lte").alarm
    act(scene.train, "test_path", "lte")
    scene.train.report_signal("wifi", snr_db=30)
    scene.train.release("wayside")
    scene.advance(0.02)
    assert scene.train.events(PathTested) == [PathTested("wayside", "lte", None)]
    paths = scene.train.statistics().peers["wayside"].paths.values()
    assert {(path.state, path.alarm, path.carrying) for path in paths} == {("idle", "", False)}
    assert timers(scene.train, "wayside") == set()


@pytest.mark.parametrize(
    ("sender", "service", "alarms"), [("train", "", 2), ("wayside", "", 2), ("train", "pinned", 0)]
)
def test_a_path_that_keeps_turning_late_raises_one_alarm_a_minute(sender, service, alarms):
    scene = joined(WIFI_ONLY, services=[{"name": "pinned", "paths": ["wifi"]}])
    node, other = (scene.train, scene.wayside)[:: 1 if sender == "train" else -1]
    peer = peer_of(scene.train, "wayside")
    for pause_s in (0, 0, 60):
        scene.wifi.set(delay_ms=5)
        scene.advance(0.3)
        scene.advance(pause_s)
        scene.wifi.set(delay_ms=40)
        for _ in range(5):
            node.send(other.name, b"poll", lifetime_ms=50, service=service)
            scene.advance(0.15)
        assert peer.statistics().paths["wifi"].degraded is bool(alarms)
    assert scene.train.events(Alarm) == [Alarm("wayside", "path-late", "wifi")] * alarms


def test_a_revoked_peer_is_told_and_stays_revoked_when_the_old_list_is_put_back():
    scene = joined(WIFI_ONLY)
    train = scene.train.config.identity.member
    update(scene.wayside, **revocation_of(scene, train))
    update(scene.wayside, revocations=())
    assert scene.wayside.events(PeerLeft) == [PeerLeft("train-1", "revoked")]
    assert scene.wayside.engine.inspect.peer_names() == []
    scene.advance(0.05)
    assert scene.train.events(PeerLeft) == [PeerLeft("wayside", "goodbye")]
    assert scene.wayside.engine.counters["handshakes_revoked"] == 1


def test_an_overloaded_wayside_does_not_hold_it_against_a_host_that_its_trains_must_wait():
    scene = Scene(WIFI_ONLY)
    scene.advance(0)
    responder, sent = table_of(scene.wayside).responder, []
    scene.wifi.tap = lambda direction, frame: sent.append(frame)
    for _ in range(100):
        responder.cookies.note_backlog(scene.wayside.now(), 60 * MS, 100)
        scene.advance(0.01)
    assert scene.wayside.engine.counters["handshakes_deferred"] >= 3
    assert {frame[0] for frame in sent} == {frames.KEY_DISCOVER, frames.COOKIE}
    now = scene.wayside.now()
    assert all(host.allows(now, 100) for host in responder.cookies.hosts.values())
    scene.advance(0.6)
    assert scene.train.engine.reaches("wayside")


def test_new_keys_are_confirmed_at_once_on_each_path_that_is_up():
    scene = joined(with_backup("standby"), lte_ms=5)
    update(scene.train, **renewal(scene, scene.train, b"n" * 32))
    scene.advance(0.0151)
    assert scene.wayside.engine.inspect.certificate("train-1").serial == 99
    scene.advance(0.5)
    assert story(scene.train) == story(scene.wayside) == []


def test_a_train_that_is_given_the_waysides_new_certificate_joins_with_no_fetch():
    scene = Scene(WIFI_ONLY)
    scene.advance(0)
    renewed = renewal(scene, scene.wayside, b"n" * 32)
    update(scene.wayside, **renewed)
    scene.advance(0.2)
    assert not scene.train.engine.joined()
    update(scene.train, peers=(renewed["member"],))
    assert table_of(scene.train).certificate("wayside") == renewed["member"]
    scene.advance(0.011)
    assert scene.train.engine.joined()


def test_an_offer_that_is_used_after_a_newer_one_or_after_its_train_was_forgotten_is_refused():
    for forgotten in (False, True):
        scene = joined(WIFI_ONLY)
        peer, source = peer_of(scene.train, "wayside"), ("train-1/wifi", 0)
        responder, now = table_of(scene.wayside).responder, scene.train.now()
        sessions = []
        for _ in range(2):
            peer.handshake.start(now)
            peer.handshake.flush(now, peer.session, peer.paths.values())
            ((_, discover),) = scene.train.engine.take_output(now).datagrams
            hello = responder.answer(scene.wayside.now(), source, discover)
            sessions.append(peer.handshake.receive_hello(now, hello)[0])
        if forgotten:
            peer_of(scene.wayside, "train-1").leave(scene.wayside.now(), "timeout")
        for session in reversed(sessions):
            frame = session.seal(frames.HELLO, 0, bytes(frames.TIMING_BYTES))
            scene.wayside.arrive("listen:all", source, frame)
        assert scene.wayside.engine.counters["handshakes_superseded"] == 1 + forgotten
        assert not responder.offers and len(scene.wayside.engine.joined()) == 1 - forgotten


def test_what_a_moved_path_had_in_flight_is_sent_again_as_soon_as_it_has_joined():
    scene = joined(WIFI_ONLY, wifi_ms=2)
    lose(scene, b"poll")
    reload(scene.train, scene.train.engine.settings.paths, moved=["wifi"])
    scene.advance(0.0061)
    assert scene.wayside.payloads == [b"poll"]


@pytest.mark.parametrize(
    ("change", "restarts"), [({}, False), ({"tun": True}, True), ({"forwards": ("web",)}, True)]
)
def test_a_reload_queues_the_backlog_anew_only_if_its_services_may_have_changed(change, restarts):
    scene = joined(WIFI_ONLY)
    scene.wayside.send("train-1", b"poll")
    act(scene.wayside, "update_paths", replace(scene.wayside.engine.settings, **change))
    scene.advance(0.006)
    assert scene.train.engine.counters["messages_duplicate"] == restarts


def test_a_budget_that_is_spent_takes_its_path_out_at_the_next_poll():
    scene = joined(with_backup("standby"), path_keys={"lte": {"budget_mb": 1}})
    engine = scene.train.engine
    engine.handle_bytes_used("lte", 1000)
    assert not engine.poll_due
    engine.handle_bytes_used("lte", 10**6)
    scene.train.flush(scene.train.now())
    assert story(scene.train) == [Alarm("wayside", "budget-spent", "lte"), "lte left"]


def test_an_engine_that_has_let_go_has_no_peer_no_message_and_no_timer():
    scene = joined(WIFI_ONLY)
    scene.wayside.reading, engine = False, scene.wayside.engine
    scene.train.send("wayside", b"unread")
    scene.advance(0.006)
    engine.send_tracked(scene.wayside.now(), "train-1", b"poll")
    engine.send(scene.wayside.now(), "train-1", b"poll", more=True)
    engine.relinquish()
    outputs = engine.poll_output(scene.wayside.now())
    assert not (engine.joined() or engine.reaches("train-1") or engine.readable)
    assert not (outputs.datagrams or outputs.events) and len(outputs.verdicts) == 1
    assert "sessions" not in sizes(scene.wayside) and "timers" not in sizes(scene.wayside)


def test_a_broadcast_goes_behind_the_batch_that_was_open_and_each_message_counts_once():
    scene = joined(WIFI_ONLY)
    scene.wayside.engine.send(scene.wayside.now(), "train-1", b"first", more=True)
    assert scene.wayside.broadcast(b"second") == 1
    scene.advance(0.006)
    assert scene.train.payloads == [b"first", b"second"]
    assert scene.wayside.engine.counters["messages_sent"] == 2


def test_a_cold_backup_is_tested_at_its_interval_and_left_again():
    scene = joined(path_keys={"lte": {"test_interval_s": 5}})
    scene.advance(5)
    assert story(scene.train) == [
        "lte wanted",
        "lte answered",
        PathTested("wayside", "lte", 50),
        "lte left",
    ]


def test_a_train_uses_the_address_that_answers_and_tries_all_again_when_that_fails():
    scene = Scene(WIFI_ONLY)
    scene.advance(0.012)
    frames_down, sent = [], []
    scene.wifi.tap = lambda direction, frame: frames_down.extend([frame] * (direction == "down"))
    scene.advance(0.004)
    scene.train.transmit = sent.extend
    scene.train.arrive("wifi", "second address", frames_down[0])
    assert scene.train.engine.inspect.remotes_on("wifi") == ["second address"]
    act(scene.train, "handle_link", "wifi", up=False)
    assert sent[-1][0] == ("wifi", None)


def test_a_peer_that_joins_later_learns_our_groups():
    scene = Scene(WIFI_ONLY)
    scene.advance(0)
    scene.train.join_group("crew")
    scene.advance(0.05)
    assert scene.wayside.multicast("crew", b"stop") == 1


def test_the_bundles_of_a_service_in_order_leave_room_for_their_options():
    scene = joined(WIFI_ONLY, services=[{"name": "log", "in_order": True}])
    for _ in range(25):
        scene.train.engine.send(scene.train.now(), "wayside", bytes(40), None, "log", True)
    scene.train.engine.statistics(scene.train.now())
    outbox = peer_of(scene.train, "wayside").outbox
    first = next(iter(outbox.flows.find("log", 1000).pieces))
    assert outbox.body_bytes - 43 < len(first.body) <= outbox.body_bytes + 4


def test_news_that_a_link_is_back_joins_no_cold_backup_and_disturbs_no_path_that_is_up():
    scene = joined()
    sent = scene.wifi.up.datagrams
    for name in ("wifi", "lte"):
        act(scene.train, "handle_link", name, up=True)
    assert (scene.wifi.up.datagrams, scene.lte.up.datagrams) == (sent, 0)


def test_steady_traffic_does_not_make_either_end_choose_its_paths_again():
    scene = joined(WIFI_ONLY)
    notices = [Notices(table_of(node).env) for node in (scene.train, scene.wayside)]
    scene.talk(0.05)
    assert notices == [[], []]


def test_a_wayside_that_restarts_with_another_clock_is_not_judged_by_the_old_one():
    scene = joined(WIFI_ONLY)
    peer = peer_of(scene.train, "wayside")
    scene.wayside.stop()
    scene.advance(0.006)
    assert peer.save().peer.clock == ClockOffset().save()


def test_after_a_reset_messages_wait_for_the_new_session_while_no_path_is_up():
    scene = joined(WIFI_ONLY)
    scene.wifi.cut()
    scene.advance(0.4)
    assert scene.path("wifi").carrying
    session_id = peer_of(scene.train, "wayside").session.remote_id
    scene.train.arrive("wifi", None, frames.ADDRESSED.pack(frames.STATELESS_RESET, session_id))
    assert not scene.path("wifi").carrying
    scene.advance(2.6)
    assert scene.path("wifi").carrying
