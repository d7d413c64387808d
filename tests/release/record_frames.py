"""Records what today's nodes say to each other. `record.py` calls it."""

import json
from base64 import b64encode
from unittest.mock import patch

import overlay
from tests.polling.zones import Zones
from tests.release import inside
from tests.release.network import Network

DAY_MS = 86_400_000
WIFI, LTE, AIR = "train-1/wifi", "train-1/lte", "train-2/adhoc"
SEVEN = "train-7/wifi"


def long_text(size):
    return "".join(f"{number:05d} " for number in range(size))[:size]


def talk(at_ms, train, text, lifetime_ms=None, service=""):
    return [
        [at_ms, train, "send", "wayside", f"up: {text}", lifetime_ms, service],
        [at_ms, "wayside", "send", train, f"down: {text}", lifetime_ms, service],
    ]


# For each: the links, the nodes that today's may stand in for, and the script.
SCENES = {
    "switchover": (
        {WIFI: "wayside/wifi", LTE: "wayside/lte"},
        ["train-1", "wayside"],
        [
            *talk(100, "train-1", "one"),
            *talk(150, "train-1", "for a service", 5000, "doors"),
            [200, "train-1", "burst", "wayside", "first of three", "second", "third"],
            [200, "wayside", "burst", "train-1", "first of two", "second"],
            [250, "train-1", "join_group", "line-4"],
            [300, "wayside", "multicast", "line-4", "to a group"],
            [450, WIFI, "lose", "train-1", 2],
            [450, WIFI, "lose", "wayside", 2],
            *talk(450, "train-1", long_text(3500)),
            [700, WIFI, "cut"],
            *talk(710, "train-1", "given up", 50),
            # The frames of lte are smaller, so this is sliced.
            *talk(720, "train-1", f"rescued {long_text(900)}"),
            [1300, WIFI, "restore"],
            *talk(2600, "train-1", "after the failback"),
            [2700, "train-1", "join_path", "lte"],
            [2900, "train-1", "close"],
        ],
    ),
    "handoff": (
        {"train-3/radio-a": "wayside/wifi", "train-3/radio-b": "wayside/wifi"},
        ["train-3", "wayside"],
        [
            *([at, "train-3", "report_signal", "radio-a", 40] for at in range(0, 400, 100)),
            *([at, "train-3", "report_signal", "radio-b", 5] for at in range(0, 400, 100)),
            *([at, "train-3", "report_signal", "radio-a", 5] for at in range(400, 1200, 100)),
            *([at, "train-3", "report_signal", "radio-b", 40] for at in range(400, 1200, 100)),
            *talk(200, "train-3", "by the first radio"),
            *talk(1000, "train-3", "by the second radio"),
            [1200, "wayside", "close"],
        ],
    ),
    "relayed": (
        {WIFI: "wayside/wifi", AIR: "train-1/adhoc"},
        ["train-1", "train-2", "wayside"],
        [*talk(800, "train-2", "through a relay"), [1000, "train-2", "close"]],
    ),
    "between-trains": (
        {WIFI: "wayside/wifi", "train-3/radio-a": "wayside/wifi"},
        ["train-1", "train-3", "wayside"],
        [
            [100, "train-3", "seek", "train-1"],
            [400, "train-3", "send", "train-1", "to the train ahead", None, ""],
            [500, "train-1", "send", "train-3", "to the train behind", None, ""],
        ],
    ),
    "outcomes": (
        {SEVEN: "wayside/wifi"},
        ["train-7", "wayside"],
        [
            [100, "train-7", "confirm", "wayside", "up: confirmed", "tsr"],
            [100, "wayside", "confirm", "train-7", "down: confirmed", ""],
            [200, "train-7", "request", "wayside", "up: which platform?", "route"],
            [200, "wayside", "request", "train-7", "down: where are you?", "route"],
            [300, SEVEN, "lose", "train-7", 1],
            [300, "train-7", "send", "wayside", "first in order", None, "orders"],
            [302, "train-7", "send", "wayside", "second in order", None, "orders"],
            [700, "train-7", "close"],
        ],
    ),
    "zones": (
        {SEVEN: "wayside/wifi", "train-7/next": "zone-2/wifi"},
        ["train-7", "wayside", "zone-2"],
        [
            [100, "train-7", "attach", "zone-2"],
            [300, "train-7", "send", "zone-2", "to the next zone", None, ""],
            *talk(400, "train-7", "before the release"),
            [400, "train-7", "release", "wayside"],
            [700, "zone-2", "send", "train-7", "from the next zone", None, ""],
        ],
    ),
    # Not train-1: a recorded answer would not fit the offer that it draws today.
    "parcel": (
        {WIFI: "wayside/wifi"},
        ["wayside"],
        [[100, "train-1", "send", "wayside", "axle 3 is warm", DAY_MS, "logs"]],
    ),
}


def record_scene(folder, name, calendar_s):
    links, replayable, script = SCENES[name]
    script = sorted(script, key=lambda step: step[0])
    network, duration_ms = Network(links), script[-1][0] + 300
    for node in sorted({end.partition("/")[0] for ends in links.items() for end in ends}):
        network.add(folder / "fleet", node, calendar_s, seed="recorded")
    keys, make_key = {}, inside.KeyPair.__init__

    def log_key(pair, private_key):
        make_key(pair, private_key)
        keys[pair.public] = private_key

    with patch.object(inside.KeyPair, "__init__", log_key):
        network.play(script, duration_ms)
    head = {
        "version": 1,
        "calendar_s": calendar_s,
        "duration_ms": duration_ms,
        "links": links,
        "replayable": replayable,
        "ephemeral_keys_for_tests_only": [key.hex() for key in keys.values()],
        "seen": {node: host.seen for node, host in network.hosts.items()},
    }
    rows = [{"at_ms": step[0], "do": step[1:]} for step in script] + [
        {"at_ms": at_ms, "from": sender, "link": link, "datagram": b64encode(datagram).decode()}
        for at_ms, sender, link, datagram in network.passed
    ]
    rows.sort(key=lambda row: row["at_ms"])
    lines = "".join(json.dumps(row) + "\n" for row in (head, *rows))
    (folder / "frames" / f"{name}.jsonl").write_text(lines, "utf-8", newline="\n")


def record_spool(folder, calendar_s):
    """train-1 is left with one message unread, two of its own and one that it carries."""
    network = Network({WIFI: "wayside/wifi", AIR: "train-1/adhoc"})
    for node in ("wayside", "train-1", "train-2"):
        network.add(folder / "fleet", node, calendar_s, seed="stored")
    network.hosts["train-1"].reading = False
    script = [
        [100, "wayside", "send", "train-1", "unread", DAY_MS, "timetable"],
        [500, WIFI, "cut"],
        [2000, "train-1", "send", "wayside", "waiting", DAY_MS, "logs"],
        [2000, "train-1", "send", "wayside", long_text(2000), DAY_MS, ""],
        [2000, "train-2", "send", "wayside", "carried", DAY_MS, ""],
    ]
    network.play(script, 4000)
    network.hosts["train-1"].save_spool(folder / "fleet" / "train-1.spool")


def record_snapshots(folder, calendar_s):
    """A relay, the train behind it and the wayside, with messages in every state."""
    links = {WIFI: "wayside/wifi", LTE: "wayside/lte", AIR: "train-1/adhoc"}
    network = Network(links)
    for node in ("wayside", "train-1", "train-2"):
        network.add(folder / "fleet", node, calendar_s, seed="handed over")
    script = [
        [100, "train-1", "join_group", "line-4"],
        *talk(800, "train-2", "read before"),
        [900, "wayside", "stop_reading"],
        [900, "train-1", "confirm", "wayside", "unread", "tsr"],
        [990, WIFI, "lose", "train-1", 2],
        [990, "train-1", "send", "wayside", long_text(3500), None, ""],
        [996, WIFI, "cut"],
        *talk(998, "train-2", "unsent"),
        [999, "wayside", "burst", "train-1", "first of two", "second"],
    ]
    network.play(script, 1000)
    head = {"version": 1, "calendar_s": calendar_s, "links": links, "now_us": {}}
    for node, host in network.hosts.items():
        head["now_us"][node], snapshot = host.snapshot()
        (folder / f"take-over/{node}.snapshot").write_bytes(snapshot)
    (folder / "take-over/snapshots.json").write_text(json.dumps(head) + "\n", "utf-8", newline="\n")


def single_messages(folder):
    """What needs no session: frames of the chain, and polling, Redis and acceptance messages."""
    train, relay = (overlay.load_config(folder / f"chain/{n}.toml") for n in ("train-1", "relay-1"))
    run, payload = bytes(range(8)), b"any frame"
    sent = inside.chain_send(train, run, "wayside", payload)
    chain = {"run": run, "payload": payload, "sent": sent, **inside.chain_relay(relay, sent)}

    polling, redis = inside.CODECS["polling"], inside.CODECS["redis"]
    way, ahead = polling.Direction.DOWN, polling.Neighbour("train-2", 800.0)
    samples = {
        "polling": [
            polling.Request(11),
            polling.Accept(11, 12, 500),
            polling.Poll("train-1", 13, polling.MovementAuthority(way, 1600.0, 850.0, 22.0), ahead),
            polling.Reply(13, polling.Status(1520.0, way, 21.5, 80.0), 850.0, ahead),
        ],
        "redis": [
            redis.Batch(run, [("192.0.2.7", b"note", payload)], 9),
            redis.Claim(run, 3, 500),
            redis.Presence(run, 3, "gateway-1"),
        ],
        "accept": inside.sample_acceptance_messages(),
    }
    messages = [
        {"codec": codec, "bytes": data.hex(), "fields": inside.decode(codec, data)[0]}
        for codec in samples
        for data in map(inside.CODECS[codec].encode, samples[codec])
    ]
    # One of each kind and length that two zones and a train between them exchange.
    zones = Zones([300.0], {"train-1": 5.0, "train-2": 400.0})
    zones.run(30)
    kinds = {(data[2], len(data)): data for *_, data in zones.sent}
    messages += [
        {"codec": "polling", "bytes": data.hex(), "fields": inside.decode("polling", data)[0]}
        for data in kinds.values()
    ]
    return {
        "chain": {name: value.hex() for name, value in chain.items()},
        "messages": messages,
        "places": inside.meeting_places(inside.load_gateway(folder / "gateways/gateway-1.toml")),
    }
