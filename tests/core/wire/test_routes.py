import pytest

from overlay.core.wire import routes
from overlay.core.wire.structs import Rejected


def route(count):
    return b"".join(routes.node_id(f"node-{number}") for number in range(count))


def test_a_packet_comes_back_with_the_longest_route():
    packet = routes.encode_packet(routes.SEEK, route(19), b"body")
    assert routes.decode_packet_untrusted(packet) == (routes.SEEK, route(19), b"body")
    assert routes.relay_count(route(5)) == 3
    assert routes.nodes(routes.reverse(route(3))) == routes.nodes(route(3))[::-1]


@pytest.mark.parametrize(
    "packet",
    [b"", b"\1", b"\1\0", b"\1\2" + route(2)[:-1], b"\1\2" + route(1) * 2, b"\1\x14" + route(20)],
)
def test_a_route_that_is_empty_cut_looped_or_too_long_is_refused(packet):
    with pytest.raises(Rejected):
        routes.decode_packet_untrusted(packet)


def test_only_the_first_eight_routes_of_an_advert_are_read():
    offered = [route(count) for count in range(1, 10)]
    assert routes.decode_advert_untrusted(routes.encode_advert(offered)) == offered[:8]
    assert routes.decode_advert_untrusted(b"") == []
