"""What holds for all the values that the parts of the core share, and for its timer table."""

import dataclasses
import importlib
import pkgutil

import msgspec

import overlay.core
from overlay import Message
from overlay.core import timers
from overlay.core.units import NEVER, stamp_difference
from tests.support.parts import T0, environment

# Each of these has one owner, which changes it.
MUTABLE = {"_Partial", "_Outgoing", "Incarnation", "handshake.responder.Offer"}
# These hold a key, a certificate or what a user has sent, and are kept out of logs.
PRIVATE = {"payload", "packet", "frame", "bodies", "der", "serials", "actions", "revocations"}
PRIVATE |= {"seed", "send", "receive", "private_key", "public_key", "authority_key", "key_id"}
PUBLIC_MODULES = {"events", "settings", "identity", "prefixes"}


def classes():
    for found in pkgutil.walk_packages(overlay.core.__path__, "overlay.core."):
        for each in vars(importlib.import_module(found.name)).values():
            if isinstance(each, type) and each.__module__ == found.name:
                yield f"{found.name}.{each.__name__}", each


def test_no_part_can_change_a_value_that_it_shares_with_others():
    for name, each in classes():
        if dataclasses.is_dataclass(each):
            assert each.__dataclass_params__.frozen is not name.endswith(tuple(MUTABLE)), name
        elif issubclass(each, msgspec.Struct):
            assert each.__struct_config__.frozen, name


def test_a_value_that_programs_hold_takes_no_attribute_that_it_does_not_declare():
    for name, each in classes():
        if dataclasses.is_dataclass(each) and name.split(".")[-2] in PUBLIC_MODULES:
            assert "__slots__" in vars(each), name


def test_no_repr_shows_a_key_or_a_payload():
    for name, each in classes():
        if dataclasses.is_dataclass(each):
            shown = {field.name for field in dataclasses.fields(each) if field.repr}
            assert not shown & PRIVATE, name
    message = Message("a", b"secret", "wifi", 0.5)
    shown = "sender='a', path='wifi', age=0.5, service='', group='', stored=False"
    assert repr(message) == f"Message({shown})"
    assert repr(msgspec.structs.replace(message, request_id=7)) == f"Message({shown}, request_id=7)"


def test_a_difference_of_stamps_is_the_one_nearest_to_zero():
    differences = [5, -5, (1 << 32) + 5, (1 << 32) - 5, (1 << 31) - 1, 1 << 31]
    assert list(map(stamp_difference, differences)) == [5, -5, 5, -5, (1 << 31) - 1, -(1 << 31)]


def test_closing_a_path_stops_its_timers_and_no_others():
    table = timers.Timers()
    starts = [table.open_path(path_id) for path_id in (2, 0, 1)]
    table.due[:] = [T0] * len(table.due)
    table.close_path(1)
    assert table.due.count(NEVER) == 6 and table.due[starts[2] + timers.PACE] == NEVER
    assert {name[:6] for name in table.running() if name[5:6].isdigit()} == {"path 0", "path 2"}
    assert repr(timers.Timers()) == "<Timers {}>"


def test_jitter_shortens_an_interval_by_up_to_a_quarter():
    env = environment()
    drawn = [env.jitter(1000) for _ in range(300)]
    assert 750 <= min(drawn) < 760 and 990 < max(drawn) <= 1000


def test_inherited_sessions_are_renewed_over_two_seconds_or_20_ms_for_each():
    env = environment()
    for sessions, spread_s in [(0, 2), (500, 10)]:
        assert len({env.new_session_id() for _ in range(sessions)}) == sessions
        drawn = [(env.renewal_us(T0) - T0) / 1e6 - 2 for _ in range(300)]
        assert 0 <= min(drawn) < 0.03 * spread_s and 0.97 * spread_s < max(drawn) < spread_s


def test_a_session_id_that_is_in_use_is_not_drawn_again():
    first, env = environment().new_session_id(), environment()
    env.keep_session_id(first)
    assert first != env.new_session_id() < 1 << 32
