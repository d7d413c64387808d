"""What a node reads beside its frames: the admin socket, the roster's file, and Redis."""

import sqlite3
from contextlib import closing

import msgspec
import trio
from trio.testing import MemoryReceiveStream, MockClock

from overlay.cluster import messages as redis
from overlay.core.wire.structs import Rejected
from overlay.observe.control import server
from overlay.observe.control.commands import Commands
from overlay.observe.control.messages import VERSION, Refused, Request
from overlay.observe.recorder import Recorder
from overlay.observe.roster.archive import DAMAGED, Archive
from overlay.observe.roster.keeper import Keeper
from overlay.observe.roster.queries import Query
from overlay.observe.roster.roster import Roster
from overlay.observe.roster.store import Moment
from overlay.testing.simulator import Simulator
from tests.fuzz.decoders import FLEET
from tests.fuzz.kinds import folder, one_of
from tests.support.roster import EPOCH_S, Watch

TRAIN = FLEET.train("train-1", {"wifi": "primary", "lte": "join-on-failure"}, heartbeat_ms=300)
WAYSIDE = FLEET.wayside()
QUERIES = [Query(what, "train-1", span_s=600) for what in ("timeline", "outages", "marks")]
QUERIES.append(Query("availability", "train-1"))


def requests(data: bytes) -> None:
    """Both ends answer each line with JSON or refuse it, and a refusal stops no traffic."""
    sim = Simulator(seed=0)
    train, wayside = sim.add(TRAIN), sim.add(WAYSIDE)
    sim.advance(0.05)
    obeyed = trio.run(_ask, (train, wayside), data, clock=MockClock(autojump_threshold=0))
    if not obeyed & {"disable", "release"}:
        assert train.send("wayside", b"doors closed")
        sim.advance(0.05)
        assert wayside.payloads == [b"doors closed"]


async def _ask(nodes, data: bytes) -> set[str]:
    async def events():
        await trio.sleep_forever()
        yield

    async def send(lines: bytes) -> None:
        msgspec.json.Decoder().decode_lines(lines)

    obeyed = set()
    for node in nodes:
        keeper = Keeper(node.config, node.engine, node.now, lambda _: None)
        commands = Commands(node, keeper, Recorder(), events)
        for line in data.split(b"\n")[:8]:
            stream = MemoryReceiveStream()
            stream.put_data(line + b"\n")
            try:
                request = await server._read_request(stream)
                await commands.answer(request, send)
            except Refused as error:
                msgspec.json.encode(str(error))
            else:
                obeyed.add(request.command)
    return obeyed


def _history() -> tuple[Simulator, bytes]:
    """A wayside whose train has had an outage, and its roster's file."""
    sim = Simulator(seed=0)
    train, wayside = sim.add(TRAIN), sim.add(WAYSIDE)
    file = folder() / "seed.roster"
    watch = Watch(sim, wayside, file)
    sim.advance(2)
    train.pause(3)
    wayside.send("train-1", b"lost", service="ma")
    sim.advance(6)
    assert watch.outages()
    watch.archive.close()
    return sim, file.read_bytes()


_SIM, ROSTER = _history()


def open_roster(content: bytes) -> None:
    """The node shows what the file holds, or raises an alarm and keeps the file."""
    for old in folder().glob("fuzz.roster*"):
        old.unlink()
    file, node = folder() / "fuzz.roster", _SIM.nodes["wayside"]
    file.write_bytes(content)
    roster = Roster(node.engine, node.now, lambda: EPOCH_S + 60)
    now_s = roster.journal.now_s()
    with closing(Archive(str(file), "wayside", 10_000_000)) as archive:
        roster.recall(archive.open(Moment(now_s, EPOCH_S + 60)))
        for name in {*roster.tick(), *roster.names()}:
            roster.look(name)
            msgspec.json.encode(roster.status(name))
        for query in QUERIES:
            assert archive.ask(query, roster.present_spells(query.peer), now_s) or archive.problems
        archive.save(roster.journal.take(roster.records), Moment(now_s, EPOCH_S + 60))
        assert (DAMAGED in archive.problems) == any(folder().glob("fuzz.roster.damaged-*"))


def roster_bytes(data: bytes) -> None:
    """Two bytes say where in the file the others are written."""
    at = int.from_bytes(data[:2]) % len(ROSTER)
    open_roster(ROSTER[:at] + data[2:] + ROSTER[at + len(data[2:]) :])


def roster_record(data: bytes) -> None:
    with closing(_database()) as db:
        db.execute("UPDATE peers SET record = CAST(? AS TEXT)", [data])
        open_roster(db.serialize())


def _database() -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", isolation_level=None)
    db.deserialize(ROSTER)
    return db


def redis_message(data: bytes) -> None:
    try:
        found = redis.decode_untrusted(data)
    except Rejected:
        return
    assert redis.decode_untrusted(redis.encode(found)) == found


def _lines(*requests: tuple) -> bytes:
    return b"\n".join(msgspec.json.encode(Request(VERSION, *each)) for each in requests)


with closing(_database()) as _db:
    _RECORD = _db.execute("SELECT record FROM peers").fetchone()[0]
# SQLite fills each page from its end.
_ROWS = [at.to_bytes(2) + ROSTER[at : at + 96] for at in range(4000, len(ROSTER), 4096)]
_ID = bytes(redis.ID_BYTES)

TARGET, SEEDS = one_of(
    (
        requests,
        [
            _lines(("status",), ("events",), ("certificates",), ("ping", "lte")),
            _lines(("disable", "wifi"), ("disable", "wifi", True), ("enable", "wifi")),
            _lines(("release", "wayside"), ("attach", "wayside")),
            _lines(("snr-db", "wifi", False, "12.5"), ("rss-dbm", "lte", False, "-inf")),
            _lines(("expect", "train-2"), ("retire", "train-1", False, "", "lte"), ("status",)),
        ],
    ),
    (roster_bytes, [bytes(2) + ROSTER[:100], *_ROWS]),
    (roster_record, [_RECORD]),
    (
        redis_message,
        [
            redis.encode(redis.Batch(_ID, [("127.0.0.1", b"route", b"frame")], 7)),
            redis.encode(redis.Claim(_ID, 3, 1000)),
            redis.encode(redis.Presence(_ID, 3, "gateway-1")),
        ],
    ),
)
