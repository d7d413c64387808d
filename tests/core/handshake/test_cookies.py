"""Which Discovers a responder takes the trouble to answer."""

import pytest

from overlay.core.handshake.cookies import (
    COOKIE_EPOCH_US,
    CROWD_PEERS,
    RETURN_HANDSHAKES_MAX,
    RETURN_US,
    CookieChecker,
)
from overlay.core.units import MS, SECOND
from overlay.core.wire import frames
from overlay.core.wire.structs import Rejected
from tests.support.parts import T0, environment

HERE = "udp", ("10.0.0.1", 1)


@pytest.fixture
def cookies():
    """Its first Discover came so long ago that no fleet is returning any more."""
    cookies = CookieChecker(environment("wayside"))
    cookies.allows_without_cookie(T0 - RETURN_US)
    return cookies


def admitted(cookies, addresses, now=T0, *, repeat=False):
    count = 0
    for address in addresses:
        try:
            cookies.charge(now, address, repeat=repeat)
            count += 1
        except Rejected as rejected:
            assert rejected.counter == "handshakes_limited"
    return count


def crowd(count=300):
    return [("udp", ("10.0.0.1", 1000 + port)) for port in range(count)]


def test_a_cookie_holds_for_one_address_one_discover_and_one_epoch(cookies):
    now = 9 * COOKIE_EPOCH_US
    discover = b"discover" + frames.mac(cookies.cookie(now, HERE), b"discover")
    assert cookies.has_cookie(now + COOKIE_EPOCH_US - 1, HERE, discover)
    assert not cookies.has_cookie(now + COOKIE_EPOCH_US, HERE, discover)
    assert not cookies.has_cookie(now, crowd()[0], discover)
    assert not cookies.has_cookie(now, HERE, b"D" + discover[1:])


def test_each_limit_allows_its_burst_and_a_repeat_counts_only_against_its_address(cookies):
    assert sum(cookies.allows_without_cookie(T0) for _ in range(150)) == 100
    assert admitted(cookies, [HERE] * 20) == 10
    assert admitted(cookies, crowd(50), repeat=True) == 50
    assert admitted(cookies, crowd()) == 190
    last = crowd()[-1:] * 20
    assert admitted(cookies, last) == 0 and admitted(cookies, last, repeat=True) == 10


@pytest.mark.parametrize(
    ("failing", "other"), [(HERE, ("udp", ("10.0.0.2", 1))), (("r", b"ab"), ("r", b"ac"))]
)
def test_a_host_whose_handshakes_keep_failing_is_shut_out_alone(cookies, failing, other):
    for _ in range(100):
        cookies.count_failure(T0, failing)
    assert admitted(cookies, [failing]) == 0 and admitted(cookies, [other]) == 1
    assert admitted(cookies, crowd(1)) == (failing is not HERE)


@pytest.mark.parametrize(
    ("lasted_ms", "peers", "shut_ms", "slow_ms"),
    [
        (50, CROWD_PEERS, 0, 0),
        (900, CROWD_PEERS - 1, 0, 0),
        (300, CROWD_PEERS, 50, 50),
        (301, CROWD_PEERS, 1000, 4000),
    ],
)
def test_a_backlog_shuts_a_crowded_node_briefly_and_a_long_one_slows_it_for_a_while(
    cookies, lasted_ms, peers, shut_ms, slow_ms
):
    cookies.note_backlog(T0, lasted_ms * MS, peers)
    times = range(T0, T0 + 5 * SECOND, 10 * MS)
    assert sum(map(cookies.is_overloaded, times)) * 10 == shut_ms
    assert admitted(cookies, crowd()) == (5 if slow_ms else 200)
    assert sum(not cookies.allows_without_cookie(now) for now in times) * 10 == slow_ms


@pytest.mark.parametrize(("after_s", "lasted_ms", "shut"), [(2, 76, 1), (2, 75, 0), (4, 76, 0)])
def test_while_a_node_is_slow_a_shorter_backlog_shuts_it_again(cookies, after_s, lasted_ms, shut):
    cookies.note_backlog(T0, SECOND, 100)
    cookies.note_backlog(T0 + 1, 60 * MS, 100)
    assert cookies.is_overloaded(T0 + 900 * MS)
    cookies.note_backlog(T0 + after_s * SECOND, lasted_ms * MS, 100)
    assert cookies.is_overloaded(T0 + after_s * SECOND + 900 * MS) == shut


@pytest.mark.parametrize("has_cookie", [False, True])
def test_each_lost_session_lets_one_member_past_the_limits_for_three_seconds(has_cookie):
    cookies = CookieChecker(environment("wayside"))
    assert not cookies.readmits(T0, has_cookie=has_cookie)
    for _ in range(3):
        cookies.note_lost_session()
    cookies.note_backlog(T0, SECOND, 100)
    assert sum(cookies.allows_without_cookie(T0) for _ in range(150)) == 100
    assert admitted(cookies, crowd()) == 200
    assert cookies.readmits(T0, has_cookie=has_cookie)
    assert cookies.allows_without_cookie(T0) is not has_cookie
    assert admitted(cookies, crowd()) == has_cookie
    assert not cookies.readmits(T0 + RETURN_US, has_cookie=has_cookie)
    assert [cookies.readmits(T0, has_cookie=has_cookie) for _ in range(3)] == [True, True, False]


def test_no_flood_of_lost_sessions_lets_in_more_than_a_fleet():
    cookies = CookieChecker(environment("wayside"))
    for _ in range(2000):
        cookies.note_lost_session()
    assert sum(cookies.readmits(T0, has_cookie=True) for _ in range(2000)) == RETURN_HANDSHAKES_MAX
