from random import Random

import pytest

from overlay.core.path.validation import GRANT_BYTES, AddressValidator
from overlay.core.units import MS
from tests.support.parts import T0

HOME, ELSEWHERE, THIRD = (("udp", port) for port in (1, 2, 3))


def validator(*, validated):
    return AddressValidator(HOME, Random(1).randbytes, validated=validated)


def test_a_new_address_earns_three_bytes_for_each_until_it_returns_its_token():
    path = validator(validated=False)
    path.spend(GRANT_BYTES)
    assert not path.on_newest(T0, HOME, 100, b"wrong", False)
    assert path.credit_bytes == 300 and path.token
    path.on_newest(T0, HOME, 20_000, None, False)
    assert path.credit_bytes == GRANT_BYTES
    assert not path.on_newest(T0, HOME, 100, path.token, False) and path.token is None


def test_a_path_moves_only_to_an_address_that_has_returned_its_own_token():
    path = validator(validated=True)
    assert not path.on_newest(T0, ELSEWHERE, 100, None, False)
    address, token = path.take_challenge()
    assert address == ELSEWHERE and path.take_challenge() is None
    assert not path.on_newest(T0, THIRD, 100, token, False) and path.address == HOME
    assert path.on_newest(T0, ELSEWHERE, 100, token, False)
    assert (path.address, path.token, path.candidates) == (ELSEWHERE, None, {})


def test_a_challenge_is_repeated_with_the_same_token_at_most_every_ten_milliseconds():
    path, challenges = validator(validated=True), []
    for ms in (0, 9, 10):
        path.on_newest(T0 + ms * MS, ELSEWHERE, 100, None, False)
        challenges.append(path.take_challenge())
    assert challenges[1] is None and challenges[0] == challenges[2] is not None


@pytest.mark.parametrize("replayed", [False, True])
def test_a_frame_from_the_validated_address_cancels_the_tests_of_others(replayed):
    path = validator(validated=True)
    path.on_newest(T0, ELSEWHERE, 100, None, False)
    token = path.take_challenge()[1]
    assert not path.on_replay(T0, ELSEWHERE, token) and path.candidates
    path.on_replay(T0, HOME, None) if replayed else path.on_newest(T0, HOME, 100, None, False)
    assert not path.on_newest(T0, ELSEWHERE, 100, token, False) and path.address == HOME


def test_discovers_move_a_path_at_once_but_share_one_grant():
    path, credits = validator(validated=True), []
    for address, spent in [(ELSEWHERE, 30_000), (THIRD, 2000), (HOME, 0)]:
        assert path.on_newest(T0, address, 100, None, True)
        assert path.address == address and path.token
        credits.append(path.credit_bytes)
        path.spend(spent)
    assert credits == [GRANT_BYTES, 2000, 300]


def test_while_the_address_is_in_doubt_a_repeated_frame_can_start_and_pass_a_test():
    path = validator(validated=False)
    assert not path.on_replay(T0, ELSEWHERE, None)
    assert path.on_replay(T0, ELSEWHERE, path.take_challenge()[1])
    assert (path.address, path.token) == (ELSEWHERE, None)
    path = validator(validated=False)
    path.on_replay(T0, HOME, b"wrong")
    assert path.token and path.take_challenge() is None
    assert not path.on_replay(T0, HOME, path.token) and path.token is None


def test_a_take_over_keeps_an_address_in_doubt():
    old, new = validator(validated=True), validator(validated=True)
    old.on_newest(T0, ELSEWHERE, 100, None, True)
    old.spend(5)
    new.restore(old.save())
    assert (new.address, new.token, new.credit_bytes) == (ELSEWHERE, old.token, GRANT_BYTES - 5)
