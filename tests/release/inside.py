"""All that the fixtures' tests know of the product's private layout. If that moves, mend this."""

import json
from contextlib import closing
from functools import partial
from random import Random
from types import SimpleNamespace

import msgspec

import overlay
from overlay.cluster import messages as redis_messages
from overlay.cluster import succession
from overlay.config import gateway
from overlay.config.validate import to_settings
from overlay.core.chain import forwarding
from overlay.core.crypto import noise
from overlay.core.crypto.prefixes import as_text
from overlay.core.engine import BATCHED, QUEUED, Engine, SpoolSetup, Stored, listener_transport
from overlay.core.snapshot import codec as snapshot_codec
from overlay.core.wire import chain
from overlay.fleet import create
from overlay.observe.control import location
from overlay.observe.control import messages as control
from overlay.observe.roster import keeper
from overlay.observe.roster.archive import Archive
from overlay.observe.roster.queries import Query
from overlay.observe.roster.store import Moment
from overlay.observe.status import PeerStatus, Status
from overlay.polling import messages as polling_messages
from overlay.runtime.loop import DriveLoop
from overlay.runtime.spool_file import SpoolFile
from overlay.runtime.takeover import channel, offer
from overlay.transports.quic import connection as quic_connection
from overlay.tunnel import saved as saved_forwards
from overlay.tunnel.clients import server as programs
from overlay.tunnel.host import tunnel
from overlay.tunnel.host.setup import Changes
from overlay_lab.accept import record as accept_record
from overlay_lab.accept import requirement, results
from overlay_lab.accept import wire as accept_wire
from overlay_plan.timetable import plain

KeyPair = noise.KeyPair
load_gateway = gateway.load_gateway
load_timetable = plain.load_timetable
init_fleet = create.init_fleet
control_sockets = location.sockets_of
ACCEPTANCE_FILES = accept_record.FILE_NAME, results.JSON_NAME
CODECS = {
    "polling": polling_messages,
    "redis": redis_messages,
    "accept": SimpleNamespace(decode_untrusted=accept_wire.decode, encode=accept_wire.encode),
}
# What reads each part of a take-over's offer.
PARTS = {
    "/engine": snapshot_codec.decode,
    "/transports": partial(msgspec.msgpack.decode, type=offer._Layout),
    "/roster": partial(msgspec.msgpack.decode, type=keeper._Inheritance),
    "/gateways": succession.decode,
    "overlay.tunnel": saved_forwards.decode,
    "overlay.tun": tunnel._decode,
    "programs-1": partial(msgspec.msgpack.decode, type=dict[str, programs._Saved]),
}
# What a command takes each line of the control socket's answer for. The last kind repeats.
_ANSWERS = {
    "status": (Status, dict[str, PeerStatus]),
    "events": (control.RecordingHead, tuple[int, str, dict]),
    "certificates": (list[bytes],),
    "ping": (control.Tested,),
    **dict.fromkeys(("expect", "retire"), (control.RosterSet,)),
    **dict.fromkeys(("disable", "enable"), (control.ServiceSet,)),
    **dict.fromkeys(("attach", "release"), (control.AttachmentSet,)),
}
EVENTS = (
    overlay.Alarm,
    overlay.MessageExpired,
    overlay.PeerJoined,
    overlay.PeerLeft,
    overlay.Switchover,
)


class Host:
    """Today's node, with no sockets and a calendar that stands still.

    A link is named `train/path`, after its initiator. `listens` gives the listener for each
    link that ends here. `seen` is what the application got.
    """

    def __init__(self, file, listens, calendar_s, seed, *, spool_file=None, snapshot=None):
        self.config = config = overlay.load_config(file)
        self.name = config.identity.member.name
        self.seen = []
        self._listens = listens
        rng = Random(f"{seed} {self.name}")
        self._now = self._origin_us = snapshot[0] if snapshot else rng.randrange(1 << 40)
        self._rows, self._stirred, self._sent = {}, True, []
        if spool_file:
            with closing(SpoolFile(config, spool_file)) as spool:
                assert not spool.damaged
                self._rows = spool.rows
        spool = config.spool
        self._engine = Engine(
            config.identity,
            to_settings(config),
            self._now,
            random_bytes=rng.randbytes,
            calendar_s=lambda: calendar_s,
            spool=spool and SpoolSetup(spool.size_mb, spool.store_over_ms),
        )
        if snapshot:
            self._engine.restore(*snapshot)
        if spool:
            list(self._engine.load_spool(self._now, self._rows))
            self._engine.handle_spool_opened(self._now)
        self._loop, self._writing = DriveLoop(self._engine, self), False
        self.reading = True

    def counters(self):
        return self._engine.statistics(self._now).counters

    def snapshot(self):
        return self._now, self._engine.snapshot(self._now)

    def save_spool(self, file):
        with closing(SpoolFile(self.config, file)) as spool:
            assert spool.write(self._rows)

    def receive(self, at_ms, link, datagram):
        now, path = self._stir(at_ms), link.partition("/")[2]
        if link in self._listens:
            transport, remote = listener_transport(self._listens[link]), (link, 1)
        else:
            transport, remote = path, (link, 1) if path == "adhoc" else None
        self._engine.handle_datagrams(now, transport, [(datagram, remote)])

    def act(self, at_ms, verb, *arguments):
        now, engine = self._stir(at_ms), self._engine
        match verb, *arguments:
            case "send", peer, text, lifetime_ms, service:
                result = engine.send(now, peer, text.encode(), lifetime_ms, service)
                assert result is QUEUED or isinstance(result, Stored), (at_ms, self.name, result)
            case "burst", peer, *texts:
                results = [engine.send(now, peer, text.encode(), more=True) for text in texts]
                assert results == [QUEUED] + [BATCHED] * (len(texts) - 1)
            case "confirm" | "request", peer, text, service:
                within_ms = 0 if verb == "request" else None
                engine.send_tracked(
                    now, peer, text.encode(), None, service, answer_within_ms=within_ms
                )
            case "attach" | "release", peer:
                (engine.attach if verb == "attach" else engine.release)(now, peer)
            case ("stop_reading",):
                self.reading = False
            case "multicast", group, text:
                engine.multicast(now, group, text.encode())
            case "join_group", group:
                engine.set_group(now, group, member=True)
            case "seek", train:
                engine.seek(now, train, waiting=True)
            case "report_signal", path, snr_db:
                engine.report_signal(now, path, snr_db, None)
            case "join_path" | "leave_path", path:
                engine.request_path(path, wanted=verb == "join_path")
            case ("close",):
                engine.close(now)
            case _:
                raise ValueError(f"no such action: {verb} {arguments}")

    def step(self, at_ms):
        """What it sends now, as (link, datagram)."""
        self._now = now = self._origin_us + at_ms * 1000
        if not self._stirred and now < self._loop.deadline_us:
            return []
        if self._writing:
            self._writing = False
            self._engine.handle_disk_written(now, failed=False)
        self._engine.handle_timeout(now)
        self._loop.flush(now)
        self._stirred = self._writing or self._engine.poll_due
        sent, self._sent = self._sent, []
        return sent

    def _stir(self, at_ms):
        self._stirred = True
        return self._origin_us + at_ms * 1000

    # The drive loop's host. `step` is called each millisecond, so nothing needs waking.

    def transmit(self, datagrams):
        for (transport, remote), datagram in datagrams:
            self._sent.append((remote[0] if remote else f"{self.name}/{transport}", datagram))

    def write_disk(self, changes):
        rows = self._rows | changes
        self._rows = {key: value for key, value in rows.items() if value is not None}
        self._writing = True

    def deliver(self, outputs):
        while self.reading and (got := self._engine.read(self._now)):
            text = got.payload.decode()
            self.seen.append(["Message", got.sender, got.service, got.group, got.stored, text])
            if got.request_id:
                self._engine.reply(self._now, got, b"re: " + got.payload)
        for verdict in outputs.verdicts:
            answer = verdict.answer.payload.decode() if verdict.answer else verdict.failure
            self.seen.append(["Verdict", verdict.outcome.value, answer])
        self.seen += [_plain(event) for event in outputs.events if isinstance(event, EVENTS)]

    def reopen(self, path):
        pass

    def wake_by(self, deadline_us):
        pass


def _plain(event):
    fields = (getattr(event, name, None) for name in ("peer", "old_path", "new_path", "reason"))
    return [type(event).__name__, *(field for field in fields if field is not None)]


def identity_of(config):
    identity = config.identity
    member = identity.member
    return {
        "overlay_id": member.overlay_id,
        "name": member.name,
        "role": member.role.value,
        "serial": member.serial,
        "valid_s": [member.not_before_s, member.not_after_s],
        "peers": [peer.name for peer in identity.peers],
        "revoked": sorted(identity.revoked),
        "trust_clock": identity.trust_clock,
        "hop_key_epoch": config.hop_key and config.hop_key.epoch,
        "authorities": len(identity.authorities),
        "prefixes": as_text(member.prefixes),
    }


def chain_relay(config, datagram):
    """What a relay sends on, by side."""
    sent = forwarding.Relay(_hop_keys(config)).receive(datagram)
    return {side.name.lower(): copy for side, copy in sent}


def chain_send(config, run, recipient, payload):
    return _chain_end(config, run).wrap(chain.address_of(recipient), payload)[0][1]


def chain_receive(config, datagram):
    return _chain_end(config, bytes(8)).unwrap(datagram)[1]


def _chain_end(config, run):
    return forwarding.End(config.identity.member.name, _hop_keys(config), run)


def _hop_keys(config):
    return chain.HopKeys(config.hop_key.by_epoch(), config.hop_key.epoch)


def decode(codec, data):
    """A message's fields by name, and its bytes as they are written today."""
    message = CODECS[codec].decode_untrusted(data)
    return _named(message), CODECS[codec].encode(message)


def _named(value):
    if isinstance(value, msgspec.Struct):
        return {name: _named(field) for name, field in msgspec.structs.asdict(value).items()}
    return msgspec.json.decode(msgspec.json.encode(value))


def control_request(command, path=None, **fields):
    return msgspec.json.encode(control.Request(control.VERSION, command, path, **fields)).decode()


def control_answer(command, lines, end):
    """Reads an answer as today's command does, and returns its last line."""
    for number, line in enumerate(lines):
        kinds = _ANSWERS[command]
        msgspec.json.decode(line, type=kinds[min(number, len(kinds) - 1)])
    return msgspec.json.decode(end, type=control.End)


def read_offer(data):
    line, _, body = data.partition(b"\n")
    assert msgspec.json.decode(line, type=channel.Head) == channel.Head(channel.VERSION, len(body))
    parts = msgspec.msgpack.decode(body, type=list[channel._Part])
    return {part.name: PARTS[part.name](part.state) for part in parts}


def sample_parts():
    """The parts of an offer that only a node with root, or with Redis, would make."""
    changes = Changes(frozenset({"10.78.0.1/24"}), (False, 1500))
    tun = tunnel.Saved(tunnel.VERSION, "rail0", changes, {"train-1": ["10.78.1.0/24"]})
    gateway = succession.SavedProcess(bytes(8), "gateway-1", "127.0.0.1:6379", 9)
    unread = gateway.id, ("192.0.2.7", b"route", b"frame")
    backend = succession.SavedBackend(succession.VERSION, b"wayside1", 3, [gateway], [unread])
    return {"tun": msgspec.json.encode(tun), "gateways": succession.encode(backend)}


def read_roster(file):
    with closing(Archive(str(file), "wayside", 10_000_000)) as archive:
        memory = archive.open(Moment(0, 2e9))
        answers = {
            what: archive.ask(Query(what, limit=500), [], 0) for what in ("timeline", "outages")
        }
        assert not archive.problems
    found = {what: json.loads(answer) for what, answer in answers.items()}
    return found | {"records": json.loads(msgspec.json.encode(memory.records))}


def read_acceptance(file):
    """A record gives its lines, and the counts that no later way of judging should change."""
    if file.suffix == ".toml":
        found = requirement.load_requirement(file)
    elif file.suffix == ".json":
        found = results.load_summary(file)
    else:
        lines, summary = accept_record.Record(file), results.load_summary(file)
        counts = [(each.sent, each.lost, each.outage_count) for each in summary.directions]
        found = {"header": lines.header, "entries": list(lines), "counts": counts}
    return json.loads(msgspec.json.encode(found))


def sample_acceptance_messages():
    wire = accept_wire
    plan = wire.Plan(7, 100, 100_000, 200, 2000, "authority", wire.BULK_SERVICE, 1.5)
    seen = [wire.Arrival(1, 2, 3, "wifi"), wire.Happening(4, {"name": "Alarm"}), wire.Stalled(5, 6)]
    software = accept_record.Software("wayside", "0.2.0", "pure", "3.15", "Linux")
    report = wire.Report(7, 2, 1, 5, 3, seen, False, 4, 6, 8, wire.Greeting(software, 2000))
    return [wire.Poll(plan, 1, 2, 3, 4), report, wire.Stop(7)]


def meeting_places(gateway_config):
    """Names by which two processes find each other."""
    channels = redis_messages.Channels(gateway_config.wayside)
    names = channels.claims, channels.presence, channels.frames_for(bytes(range(8)))
    return {"redis": [name.decode() for name in names], "alpn": quic_connection.ALPN}
