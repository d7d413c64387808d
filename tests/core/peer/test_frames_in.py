"""What a joined node makes of frames that the test seals under its peer's session."""

import pytest

from overlay import PathState, PeerLeft, Switchover
from overlay.core.context import ROUTED
from overlay.core.crypto.session import EXPIRE_AFTER_US
from overlay.core.path.state import Trigger
from overlay.core.settings import PATHS_PER_PEER_MAX, Use
from overlay.core.units import MS, SECOND, STAMP_MASK
from overlay.core.wire import frames
from overlay.core.wire.structs import Join, Rejected
from tests.support.inside import inbox_of, peer_of, table_of
from tests.support.scene import Scene, with_backup

FAILURE, REQUESTED = (code << frames.ACTIVE_SHIFT for code in (1, 2))


class End:
    """One end of a session whose two paths are up. The simulator stands still."""

    def __init__(self, name="wayside", use="standby"):
        scene = self.scene = Scene(with_backup(use), lte_ms=5)
        scene.advance(0.09)
        ends = scene.wayside, scene.train
        self.node, self.other = ends if name == "wayside" else ends[::-1]
        self.engine, self.now = self.node.engine, self.node.now()
        self.peer, self.far = peer_of(self.node, self.other.name), peer_of(self.other, name)
        self.counters = self.engine.counters
        self.counters.clear()

    def seal(self, records=b"", *, kind=frames.HELLO, path_id=0, flags=0, sent_us=0):
        sent = (self.other.now() + sent_us) & STAMP_MASK
        return self.far.session.seal(
            kind, path_id, frames.TIMING.pack(sent, 0, 0, flags, 0) + records
        )

    def take(self, *sealed, source=None, after_us=0):
        """Return the records of each frame that the node then sends, after its kind."""
        self.now += after_us
        path = self.peer.paths.get(frames.HEADER.unpack_from(sealed[0])[2] & 1)
        transport, remote = source or path.validator.address
        self.engine.handle_datagrams(self.now, transport, [(frame, remote) for frame in sealed])
        outputs = self.engine.poll_output(self.now)
        self.events, self.datagrams = outputs.events, [frame for _, frame in outputs.datagrams]
        return [
            (
                frame[0],
                frames.decode_records_untrusted(self.far.session.open(frame), frames.TIMING_BYTES),
            )
            for frame in self.datagrams
            if frames.is_sealed(frame)
        ]

    def hear(self, records=b"", **options):
        return self.take(self.seal(records, **options))

    def read(self):
        """The simulator's checker would object to messages that no application has sent."""
        inbox = inbox_of(self.node)
        self.messages = list(iter(lambda: inbox.read(self.now, inbox.arrivals), None))
        return [message.payload for message in self.messages]


def piece(number, body=b"poll", lifetime_ms=1000, flags=0):
    return frames.encode_piece(number, 0, lifetime_ms, flags, 0, 1, body)


def join(name, **changes):
    return frames.encode_join(
        Join(name, Use.STANDBY, **{"heartbeat_ms": 100, "misses": 3} | changes)
    )


@pytest.mark.parametrize(
    ("path_id", "records", "counter"),
    [
        (2, b"", "frames_unknown_path"),
        (2, join("wifi"), "frames_malformed"),
        (PATHS_PER_PEER_MAX, join("new"), "frames_malformed"),
        (PATHS_PER_PEER_MAX - 1, join("new"), None),
    ],
)
def test_a_new_path_needs_a_join_with_a_new_name_and_an_id_within_the_limit(
    path_id, records, counter
):
    end = End()
    end.hear(records, path_id=path_id)
    assert end.counters == ({counter: 1} if counter else {})
    assert len(end.peer.paths) == (2 if counter else 3)


def test_a_join_changes_a_paths_settings_but_not_its_name():
    end = End()
    end.hear(join("other", heartbeat_ms=20))
    assert end.peer.paths[0].heartbeat_us == 100 * MS
    end.hear(join("wifi", heartbeat_ms=20))
    assert end.peer.paths[0].heartbeat_us == 20 * MS


def test_a_train_takes_a_paths_frames_only_from_that_paths_link():
    end = End("train-1")
    end.take(end.seal(piece(0)), source=("lte", None))
    assert end.counters == {"frames_unknown_path": 1} and end.read() == []


def test_the_wayside_carries_and_switches_over_as_the_trains_latest_claim_says():
    end = End()
    lte = end.peer.paths[1]
    end.hear(path_id=1, flags=frames.FLAG_CARRY)
    assert lte.sender.carrying and end.events == []
    end.hear(path_id=1, flags=REQUESTED, sent_us=10)
    assert not lte.sender.carrying
    assert end.events == [Switchover("train-1", "wifi", "lte", "requested")]
    end.hear(flags=FAILURE, sent_us=9)
    assert end.events == []
    end.hear(flags=FAILURE, sent_us=10)
    assert end.events == [Switchover("train-1", "lte", "wifi", "failure")]


def test_a_late_frame_delivers_its_message_but_says_nothing_about_its_path():
    end = End()
    flags = REQUESTED | frames.FLAG_STARVED
    late = end.seal(piece(0) + frames.encode_advert(b"old"), path_id=1, flags=flags)
    end.hear(frames.encode_advert(b"new"), path_id=1)
    end.take(late)
    assert end.read() == [b"poll"] and end.events == [] and end.peer.advert == b"new"
    end.hear(path_id=1, flags=frames.FLAG_STARVED)
    assert [(event.path, event.reason) for event in end.events] == [("lte", "starved")]


def test_a_probe_is_answered_and_shows_no_loss():
    end = End()
    end.seal(path_id=frames.PROBE)
    before = end.peer.paths[0].loss.frames_received
    ((_, answer),) = end.hear(frames.encode_challenge(b"question"), path_id=frames.PROBE)
    loss = end.peer.paths[0].loss
    assert answer.response == b"question"
    assert (loss.frames_received - before, loss.lost_inward) == (1, 0)


def test_a_floor_moves_the_ack_but_draws_no_frame_by_itself():
    end = End()
    end.hear(flags=frames.FLAG_ANSWER)
    assert end.take(end.seal(frames.encode_floor(7)), after_us=5 * MS) == []
    assert end.take(end.seal(), after_us=5 * MS) == []
    ((_, answer),) = end.hear(flags=frames.FLAG_ANSWER)
    assert answer.ack.cumulative == 7


def test_a_frame_with_no_echo_has_its_age_from_earlier_ones_until_the_session_ends():
    end = End("train-1")
    end.hear(piece(0))
    assert end.read() == [b"poll"] and end.messages[0].age < 0.01
    lasts_us = end.peer.session.created_us + EXPIRE_AFTER_US - end.now
    end.take(*[end.seal(piece(n), kind=frames.DATA) for n in (1, 2, 3)], after_us=lasts_us)
    assert end.counters["frames_unknown_session"] == 3
    end.engine.handle_timeout(end.now)
    assert PeerLeft("wayside", "timeout") in end.engine.poll_output(end.now).events


def test_a_bad_frame_among_many_is_counted_and_the_others_are_delivered_and_acknowledged():
    end = End()
    records = [piece(0), piece(1), piece(2, b"\x7f", flags=frames.PIECE_SERVICE), b"\1", piece(3)]
    sealed = [end.seal(each, kind=frames.DATA, sent_us=n) for n, each in enumerate(records)]
    end.take(*sealed[:4], sealed[3][:-1] + b"?", sealed[3][:30], sealed[4], sealed[1])
    assert end.counters == {"frames_malformed": 3, "frames_forged": 1, "frames_replayed": 1}
    assert len(end.read()) == 3 and end.engine.poll_output(end.now).deadline_us == end.now + 2 * MS


def test_a_train_repeats_its_goodbye_on_a_path_that_the_wayside_still_uses():
    end = End("train-1")
    end.engine.set_enabled("lte", enabled=False)
    end.engine.poll_output(end.now)
    timeout_us = end.peer.paths[1].rtt.timeout_us
    asking = frames.encode_challenge(b"question") + piece(0)
    for after_us, kinds in [(timeout_us, []), (1, [frames.PATH_GOODBYE])]:
        sent = end.take(end.seal(asking, path_id=1, flags=frames.FLAG_ANSWER), after_us=after_us)
        assert [kind for kind, records in sent if records.ack is None] == kinds
    assert end.read() == [b"poll"] and end.peer.paths[1].state is PathState.IDLE
    assert end.peer.paths[1].response is None


def test_a_frame_from_a_new_address_moves_a_path_only_with_a_discover_and_what_was_sent_follows():
    end, elsewhere = End(), ("listen:all", ("train-1/wifi", 99))
    end.engine.send(end.now, "train-1", b"poll")
    end.engine.poll_output(end.now)
    end.take(end.seal(flags=frames.FLAG_CARRY), source=elsewhere)
    assert not end.counters["address_changes"]
    sent = end.take(end.seal(kind=frames.DISCOVER, flags=frames.FLAG_CARRY), source=elsewhere)
    assert end.counters["address_changes"] == 1
    assert [(len(each.pieces), bool(each.ack), bool(each.challenge)) for _, each in sent] == [
        (1, 1, 1)
    ]


def test_a_train_renews_its_session_on_request_and_a_successor_asks_every_five_seconds():
    end = End("train-1")
    end.hear(frames.encode_renew())
    assert [frame[0] for frame in end.datagrams] == [frames.KEY_DISCOVER] * 2
    end.hear(frames.encode_renew())
    assert end.datagrams == []
    scene, asked = End().scene, []
    session = peer_of(scene.train, "wayside").session

    def tap(direction, frame):
        if direction == "down" and frames.is_sealed(frame):
            records = frames.decode_records_untrusted(session.open(frame), frames.TIMING_BYTES)
            asked.extend([scene.sim.now] * records.renew)

    scene.wifi.tap = tap
    for link in (scene.wifi, scene.lte):
        link.set(size_max=200)  # no handshake passes
    scene.wayside.take_over()
    scene.advance(9.5)
    assert len(asked) == 2 and asked[1] - asked[0] == pytest.approx(5)


@pytest.mark.parametrize(
    ("frame", "link", "counter"),
    [
        (bytes([frames.KEY_DISCOVER]) * 200, "wifi", "frames_malformed"),
        (bytes([frames.COOKIE]) * 33, "lte", "frames_malformed"),
        (bytes([frames.COOKIE]) * 33, "wifi", "handshakes_unasked"),
        (bytes([frames.STATELESS_RESET]) * 5, "wifi", "hints_ignored"),
    ],
)
def test_a_train_counts_handshake_frames_that_it_has_not_asked_for(frame, link, counter):
    end = End("train-1", "join-on-failure")
    end.engine.handle_datagrams(end.now + SECOND, link, [(frame, None)])
    assert end.counters == {counter: 1}


def test_a_path_that_has_passed_its_test_moves_at_once_even_by_a_frame_seen_before():
    end, elsewhere = End(), ("listen:all", ("train-1/wifi", 99))
    ((_, probe),) = end.take(end.seal(flags=frames.FLAG_CARRY), source=elsewhere)
    answer = end.seal(frames.encode_response(probe.challenge), flags=frames.FLAG_CARRY)
    assert len(end.take(answer, source=elsewhere)) == 1
    assert end.engine.inspect.remotes_on("listen:all")[0] == elsewhere[1]
    third = "listen:all", ("train-1/wifi", 98)
    end.take(end.seal(kind=frames.DISCOVER), source=third)
    end.take(answer, source=elsewhere, after_us=10 * MS)
    answer = end.seal(frames.encode_response(end.peer.paths[0].validator.candidates[elsewhere]))
    end.take(answer, source=third)
    end.take(answer, source=elsewhere)
    assert end.counters == {"address_changes": 3, "frames_replayed": 2}


def test_a_discover_on_a_path_that_is_down_is_answered_with_an_ack_and_all_that_is_open():
    end = End(use="join-on-failure")
    end.engine.send(end.now, "train-1", b"poll")
    end.engine.poll_output(end.now)
    end.peer.paths[0].change(end.now, Trigger.SILENCE)
    flags = frames.FLAG_CARRY | frames.FLAG_ANSWER
    ((_, answer),) = end.hear(kind=frames.DISCOVER, flags=flags)
    assert answer.ack is not None and [each.body for each in answer.pieces] == [b"poll"]
    end.take(end.seal(kind=frames.DISCOVER, flags=flags), after_us=900 * MS)
    end.engine.handle_timeout(end.now + 900 * MS)
    assert end.peer.paths[0].state is PathState.JOINING


def test_a_direct_paths_frames_are_not_taken_from_a_relay_nor_packets_from_an_idle_path():
    end = End()
    with pytest.raises(Rejected, match="frames_unknown_path"):
        table_of(end.node).receive(end.now, (ROUTED, b"route"), end.seal())
    end.hear(frames.encode_packet(b"junk"), kind=frames.PATH_GOODBYE, path_id=1)
    assert end.counters == {} and not end.peer.paths[1].acks_owed
    end.hear(frames.encode_packet(b"junk"))
    assert end.counters == {"frames_malformed": 1} and end.peer.paths[0].acks_owed == 1


def test_the_answer_to_a_probe_restores_the_size_and_a_refusal_gives_a_message_up():
    end = End()
    mtu = end.peer.paths[0].mtu
    mtu.restore(end.now, 500)
    end.engine.send(end.now, "train-1", b"poll")
    end.engine.poll_output(end.now)
    token = mtu.take_probe(end.now, lambda size: b"t" * size)
    end.hear(frames.encode_response(token) + frames.encode_overtaken(0), flags=frames.FLAG_CARRY)
    assert mtu.frame_bytes == 1120 and [event.reason for event in end.events] == ["overtaken"]


def test_a_run_counts_as_its_frames_would_and_a_bad_piece_in_it_is_counted():
    end = End()
    loss = end.peer.paths[0].loss
    before = loss.frames_received, loss.bytes_received
    records = [piece(n) for n in range(8)] + [piece(8, b"\x7fjunk", flags=frames.PIECE_SERVICE)]
    sealed = [end.seal(each, kind=frames.DATA, sent_us=n) for n, each in enumerate(records)]
    ((_, answer),) = end.take(*sealed[:8], after_us=5 * MS)
    assert answer.ack.cumulative == 8 == loss.frames_received - before[0]
    assert loss.bytes_received - before[1] == sum(map(len, sealed[:8]))
    sealed = [end.seal(each, kind=frames.DATA, sent_us=9 + n) for n, each in enumerate(records[6:])]
    end.take(*sealed)
    assert end.counters == {"messages_duplicate": 2, "frames_malformed": 1}


def test_only_a_message_that_comes_in_time_shows_that_a_redundant_path_works():
    end, number = End(use="complete-redundancy"), 0
    for lifetime_ms, alarm in [(1, "redundancy-lost"), (60_000, "")]:
        for step in range(8):
            options = {"flags": frames.FLAG_CARRY, "sent_us": step * 500 * MS}
            end.take(end.seal(piece(number, lifetime_ms=60_000), **options), after_us=500 * MS)
            end.take(end.seal(piece(number, lifetime_ms=lifetime_ms), path_id=1, **options))
            number += 1
        assert end.peer.statistics().paths["lte"].alarm == alarm


def test_no_frame_is_taken_to_be_older_than_its_session():
    end = End("train-1")
    end.hear(piece(0), sent_us=-5 * SECOND)
    assert end.read() == [b"poll"]
    assert end.messages[0].age == pytest.approx(0.081, abs=0.001)
