from overlay.core.counters import IP_TUNNEL, NODE, describe


def test_a_counter_of_the_neighbours_or_the_tunnel_is_described_as_such():
    assert describe("alarms") == NODE["alarms"]
    assert describe("adhoc_alarms") == f"With ad-hoc neighbours: {NODE['alarms']}"
    assert describe("tun_denied") == f"In the IP tunnel: {IP_TUNNEL['denied']}"
    assert describe("denied") == IP_TUNNEL["denied"]
    assert describe("later_release") == "The count of later release."
