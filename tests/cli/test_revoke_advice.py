"""What `overlay revoke` tells the operator to do next."""

import pytest

from tests.support.security import run


def test_one_wayside_is_enough(make_fleet):
    said = run("revoke", make_fleet(trains=1), "train-1")
    assert "to a wayside" in said and "0.1.0" in said
    assert "retired" not in said


@pytest.mark.parametrize("options", [(), ("--superseded",)])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_certificate_of_a_retired_authority_is_beyond_the_list(make_fleet, options, in_time):
    fleet = make_fleet(trains=1)
    run("add-authority", fleet)
    run("renew", fleet, "train-1")
    run("renew", fleet, "wayside")
    if in_time:
        run("revoke", fleet, "train-1", "--superseded")
    run("retire-authority", fleet)
    for _ in range(2):
        said = run("revoke", fleet, "train-1", *options)
        assert (f"{fleet / 'authority.crt'} to it now" in said) is not in_time
