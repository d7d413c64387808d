"""Today's nodes still talk with those of every release."""

import pytest

import overlay
from tests.release import inside, readings
from tests.release import version_1 as wire
from tests.release.network import Network
from tests.release.replay import Recording, Replay
from tests.support.releases import RELEASES, RELEASES_FOLDER

PARTS = [
    pytest.param(file, node, id=f"{name}-{file.stem}-{node}")
    for name in RELEASES
    for file in sorted((RELEASES_FOLDER / name / "frames").glob("*.jsonl"))
    for node in Recording(file).head["replayable"]
]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("file", "node"), PARTS)
def test_todays_node_can_take_the_place_of_a_recorded_one(file, node, seed):
    recording = Recording(file)
    replay = Replay(recording, node, seed)
    replay.run()

    assert sorted(replay.host.seen) == sorted(recording.head["seen"][node])
    unsaid = replay.then.facts - replay.now.facts
    assert replay.then.facts
    assert not sorted(str(fact)[:200] for fact in unsaid)
    dropped = {
        name for name, count in replay.host.counters().items() if count and "frames_" in name
    }
    # A Goodbye comes on each path, and the first ends the session.
    assert dropped <= {"frames_unknown_session"}


@pytest.fixture
def switchover(release):
    return Recording(release / "frames/switchover.jsonl")


def ask_new_wayside(recording, calendar_s=None):
    """Returns a function from a datagram to the answers."""
    calendar_s = calendar_s or recording.head["calendar_s"]
    wayside = Network(recording.head["links"]).add(recording.fleet, "wayside", calendar_s, seed=1)

    def ask(datagram):
        wayside.receive(0, "train-1/wifi", datagram)
        return [answer for _, answer in wayside.step(0)]

    return ask


def test_a_frame_of_a_forgotten_session_gets_a_hint(switchover):
    frame = switchover.datagrams("train-1")[-1]
    assert ask_new_wayside(switchover)(frame) == [bytes([wire.HINT]) + frame[1:5]]


def test_a_discover_that_is_asked_for_a_cookie_is_answered_with_it(switchover):
    ask, discover = ask_new_wayside(switchover), switchover.datagrams("train-1")[0]
    answers = (answer for _ in range(1000) for answer in ask(discover))
    cookie = next(answer for answer in answers if answer[0] != wire.KEY_HELLO)
    assert cookie[:17] == bytes([wire.COOKIE]) + discover[-32:-16]

    (hello,) = ask(discover[:-16] + wire.mac(cookie[17:], discover[:-16]))
    assert hello[0] == wire.KEY_HELLO


def test_a_recorded_certificate_still_expires(switchover):
    ten_years_on_s = switchover.head["calendar_s"] + 3650 * 86_400
    assert not ask_new_wayside(switchover, ten_years_on_s)(switchover.datagrams("train-1")[0])


def test_a_frame_of_the_chain_is_sent_forwarded_and_taken_as_it_was(release, expected):
    then = {name: bytes.fromhex(value) for name, value in expected["chain"].items()}
    train, relay, wayside = (
        overlay.load_config(release / "chain" / f"{name}.toml")
        for name in ("train-1", "relay-1", "wayside")
    )
    assert inside.chain_send(train, then["run"], "wayside", then["payload"]) == then["sent"]
    assert inside.chain_relay(relay, then["sent"]) == {s: then[s] for s in ("left", "right")}
    assert inside.chain_receive(wayside, then["left"]) == then["payload"]


def test_single_messages_mean_what_they_did(expected):
    assert {message["codec"] for message in expected["messages"]} >= {"polling", "redis"}
    for message in expected["messages"]:
        then = bytes.fromhex(message["bytes"])
        fields, now = inside.decode(message["codec"], then)
        assert not readings.differences(message["fields"], fields)
        # After the version comes an array, which may have grown at its end.
        assert (now[0], now[2 : len(then)]) == (then[0], then[2:])


def test_redis_channels_and_the_quic_protocol_keep_their_names(release, expected):
    gateway = inside.load_gateway(release / "gateways/gateway-1.toml")
    assert inside.meeting_places(gateway) == expected["places"]
