"""Each decoder alone. It refuses with its one exception, or gives what encodes back the same."""

from msgspec.structs import astuple, replace

from overlay.core.crypto.identity import IdentityError, Role
from overlay.core.settings import Use
from overlay.core.wire import frames as wire
from overlay.polling import messages
from overlay.polling.messages import Ahead, Direction, MovementAuthority, Status
from overlay.testing.fleet import Fleet

FLEET = Fleet(seed=0)
TRAIN = FLEET.identity("train-1", Role.TRAIN).member


def _encode_records(found: wire.Records) -> bytes:
    return b"".join(
        [
            *(
                wire.encode_piece(
                    *astuple(replace(piece, flags=piece.flags & ~wire.PIECE_FRAGMENT))
                )
                for piece in found.pieces
            ),
            wire.encode_ack(found.ack) if found.ack else b"",
            wire.encode_floor(found.floor) if found.floor is not None else b"",
            wire.encode_join(found.join) if found.join else b"",
            wire.encode_challenge(found.challenge) if found.challenge else b"",
            wire.encode_response(found.response) if found.response else b"",
        ]
    )


def records(data: bytes) -> None:
    try:
        found = wire.decode_records_untrusted(data[: wire.DATAGRAM_BYTES_MAX])
    except wire.Rejected:
        return
    assert all(0 <= piece.place < piece.total for piece in found.pieces)
    again = wire.decode_records_untrusted(_encode_records(found))
    for name in ("ack", "floor", "join", "challenge", "response"):
        assert getattr(again, name) == getattr(found, name)
    assert [replace(p, flags=0) for p in again.pieces] == [
        replace(p, flags=0) for p in found.pieces
    ]


def introduction(data: bytes) -> None:
    try:
        found = wire.decode_introduction_untrusted(data)
        assert wire.decode_introduction_untrusted(wire.encode_introduction(found)) == found
        member = FLEET.issuer.authority.verify(found.certificate)
    except (wire.Rejected, IdentityError):
        return
    assert member == TRAIN, "a certificate that the authority never issued was accepted"


def polling_message(data: bytes) -> None:
    try:
        found = messages.decode_untrusted(data)
    except messages.MalformedError:
        return
    assert messages.decode_untrusted(messages.encode(found)) == found


RECORD_SEEDS = [
    wire.encode_piece(4, 0, 1000, wire.PIECE_BUNDLE, 0, 1, wire.encode_bundle([b"one", b""])),
    wire.encode_piece(0, 0, 1000, 0, 0, 1, b"doors closed"),
    wire.encode_piece(3, 500, 1000, wire.PIECE_ORDERED, 0, 1, b""),
    wire.encode_piece(1, 0, 1000, 0, 0, 2, b"one") + wire.encode_piece(2, 0, 1000, 0, 1, 2, b"two"),
    wire.encode_ack(wire.Ack(1, [(2, 4), (6, 7)])),
    wire.encode_floor(5),
    wire.encode_join(wire.Join("radio", Use.STANDBY, 100, 3)),
    wire.encode_challenge(bytes(wire.TOKEN_BYTES)) + wire.encode_response(bytes(wire.TOKEN_BYTES)),
]
INTRODUCTION_SEEDS = [wire.encode_introduction(wire.Introduction(TRAIN.der, bytes(8), 7))]
POLLING_SEEDS = [
    messages.encode(message)
    for message in (
        messages.Request(1),
        messages.Accept(1, 2, 500),
        messages.Poll("train-1", 3, None, None),
        messages.Poll(
            "train-1", 3, MovementAuthority(Direction.UP, 0, 900, 22), Ahead("train-2", 920.0)
        ),
        messages.Reply(3, Status(None, Direction.UP, 0.0), None, None),
        messages.Reply(3, Status(150.0, Direction.UP, 9.5), 900.0, Ahead("train-2", 920.0)),
        messages.Reply(3, Status(150.0, Direction.DOWN, 9.5), -900.0, Ahead("train-0", -920.0)),
    )
]
