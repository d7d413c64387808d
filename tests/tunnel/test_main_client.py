"""Clients on another machine, whose sockets cannot be seen."""

import pytest

from overlay.tunnel import main_client

FIRST, SECOND, THIRD = (("192.0.2.7", port) for port in (1, 2, 3))


@pytest.fixture
def main(monkeypatch):
    monkeypatch.setattr(main_client, "is_in_use", lambda *_: None)
    main = main_client.MainClient()
    assert main.hear(0, FIRST, is_new=True)
    return main


def test_a_vobc_that_restarts_twice_and_only_says_hello_is_polled(main):
    main.hear(0.5, SECOND, is_new=True)
    main.hear(1, THIRD, is_new=True)
    assert [main.address(now_s) for now_s in (1.9, 2, 4, 60)] == [FIRST, SECOND, THIRD, THIRD]


def test_a_program_that_ran_beside_the_first_never_takes_its_place(main):
    main.hear(0.5, SECOND, is_new=True)
    assert main.hear(1, FIRST, is_new=False)
    assert not main.hear(60, SECOND, is_new=False)
    assert main.address(60) == FIRST


def test_a_client_that_is_polled_seldom_is_not_taken_for_gone(main):
    main.hear(5, FIRST, is_new=False)
    assert not main.hear(9, SECOND, is_new=True)
    assert main.address(10) == FIRST


def test_a_client_that_only_paused_gets_its_place_back(main):
    assert main.hear(3, SECOND, is_new=True)
    assert main.hear(4, FIRST, is_new=False)
    assert not main.hear(9, SECOND, is_new=False)
