import pytest

from overlay.util.address import Address


@pytest.mark.parametrize(
    ("text", "host"),
    [
        ("127.0.0.1:47001", "127.0.0.1"),
        ("[::1]:47001", "::1"),
        ("[fe80::1%wlan0]:47001", "fe80::1%wlan0"),
        ("zone-1.example:47001", "zone-1.example"),
    ],
)
def test_an_address_reads_and_prints_alike(text, host):
    assert Address.parse(text) == Address(host, 47001)
    assert str(Address(host, 47001)) == text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("127.0.0.1", "no port"),
        ("[::1]", "no port"),
        (":47001", "no host"),
        ("::1:47001", "needs brackets"),
        ("udp://host:1", "not a URL"),
        ("host:65536", "up to 65535"),
        ("host:-1", "up to 65535"),
        ("10.1.1:1", "four numbers"),
        ("10.0.0.010:1", "four numbers"),
        ("10.0.0.256:1", "four numbers"),
        ("a b:1", "neither"),
        ("a..b:1", "neither"),
        ('[fe80::1%"]:1', "neither"),
    ],
)
def test_a_bad_address_gets_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Address.parse(text)
