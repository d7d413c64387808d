"""The logs here are made up, in the layout of each ping."""

import pytest

from overlay.testing.trace import TraceError

LINUX = "PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.\n"


def reply(sequence, ms, before="", after=""):
    return f"{before}64 bytes from 192.0.2.1: icmp_seq={sequence} ttl=57 time={ms} ms{after}\n"


def test_linux_loss_at_the_start_in_the_middle_and_at_the_end(probes):
    text = (
        LINUX
        + reply(2, 45.5)
        + "From 192.0.2.9 icmp_seq=3 Destination Host Unreachable\n"
        + reply(5, 61)
        + "^C\n--- 192.0.2.1 ping statistics ---\n"
        + "6 packets transmitted, 2 received, +1 errors, 66.6667% packet loss, time 1000ms\n"
        + "rtt min/avg/max/mdev = 45.500/53.250/61.000/7.750 ms\n"
    )
    assert probes(text) == {0: None, 0.2: 45.5, 0.4: None, 0.6: None, 0.8: 61, 1: None}


def test_stamps_mark_the_reply_and_a_late_one_overrules_no_answer_yet(probes):
    text = (
        reply(1, 40, "[1700000000.040000] ")
        + "[1700000001.000000] no answer yet for icmp_seq=2\n"
        + reply(3, 50, "[1700000001.050000] ")
        + "[1700000002.000000] no answer yet for icmp_seq=4\n"
        + reply(5, 60, "[1700000002.060000] ")
        + reply(2, 1900, "[1700000002.400000] ")
        + reply(5, 500, "[1700000002.500000] ", " (DUP!)")
    )
    assert probes(text) == {0: 40, 0.5: 1900, 1: 50, 1.5: None, 2: 60}


def test_macos(probes):
    text = (
        "PING example.org (192.0.2.1): 56 data bytes\nRequest timeout for icmp_seq 0\n"
        "ping: sendto: No route to host\nRequest timeout for icmp_seq 1\n"
        "92 bytes from 192.0.2.9: Destination Net Unreachable\n"
        "Vr HL TOS  Len   ID Flg  off TTL Pro  cks      Src      Dst\n"
        " 4  5  00 5400 1c2d   0 0000  3f  01 9a10 192.0.2.7  192.0.2.1\n\n"
        + reply(0, 2100.25)
        + reply(2, 99.125)
        + "4 packets transmitted, 2 packets received, 50.0% packet loss\n"
        "round-trip min/avg/max/stddev = 99.125/1099.688/2100.250/1000.563 ms\n"
    )
    assert probes(text) == {0: 2100.25, 1: None, 2: 99.125, 3: None}


@pytest.mark.parametrize(
    ("header", "line", "first"),
    [
        ("PING a (192.0.2.1): 56 data bytes", "64 bytes from a: seq={} ttl=9 time=4.500 ms", 0),
        ("PING a(::1) 56 data bytes", "64 bytes from ::1: icmp_seq={} ttl=9 time=4.5 ms", 1),
        ("PING6(56=40+8+8 bytes) ::1", "16 bytes from ::1, icmp_seq={} hlim=9 time=4.5 ms", 0),
        ("PING a (a) 56(84) Bytes an Daten.", "64 Bytes von a: icmp_seq={} ttl=9 Zeit=4,50 ms", 1),
        ("PING a (a) 56(84) octets.", "64 octets de a : icmp_seq={} ttl=9 temps=4,5 ms", 1),
    ],
)
def test_dialects(probes, header, line, first):
    text = "\n".join([header, line.format(first + 1), line.format(first + 3)])
    assert probes(text) == {0: None, 1: 4.5, 2: None, 3: 4.5}


def test_sequence_wraps_with_a_late_reply_across_the_wrap(probes):
    text = reply(65533, 1) + reply(0, 2) + reply(65535, 1500) + reply(2, 3)
    assert probes(text) == {0: 1, 1: None, 2: 1500, 3: 2, 4: None, 5: 3}


def test_an_outage_of_more_than_half_the_numbers(load):
    trace = load("$ ping -i 0.01 a\n" + LINUX + reply(1, 5) + reply(40_002, 5))
    assert trace.outages == ((0.01, 400),)


@pytest.mark.parametrize("header", [LINUX, ""])
def test_restarted_ping_goes_on_where_it_stopped(probes, header):
    text = header + reply(1, 10) + reply(3, 30) + header + reply(1, 40) + reply(2, 50)
    assert probes(text) == {0: 10, 1: None, 2: 30, 3: 40, 4: 50}


def test_a_loop_of_single_pings_keeps_each(probes):
    lost = LINUX + "1 packets transmitted, 0 received, 100% packet loss, time 0ms\n"
    assert probes(LINUX + reply(1, 10) + lost + LINUX + reply(1, 30)) == {0: 10, 1: None, 2: 30}


@pytest.mark.parametrize("stamp", ["{}.040000 ", "Mar 14 {} ", "Fri 14 Mar {} CET 2025: "])
def test_clock_stamps_through_midnight(probes, stamp):
    text = reply(1, 40, stamp.format("23:59:58")) + reply(3, 40, stamp.format("00:00:02"))
    assert probes(text) == {0: 40, 2: None, 4: 40}


def test_a_reply_cut_off_by_the_end_of_the_file_is_no_loss(probes):
    assert probes(reply(1, 10) + reply(2, 20)[:-6]) == {0: 10}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "C:\\>ping -t a\n\nPinging a [192.0.2.1] with 32 bytes of data:\n"
            "Reply from 192.0.2.1: bytes=32 time=45ms TTL=57\nRequest timed out.\n"
            "Reply from 192.0.2.9: Destination host unreachable.\nGeneral failure.\n"
            "Reply from 2001:db8::1: time<1ms\n\nPing statistics for 192.0.2.1:\n"
            "    Packets: Sent = 5, Received = 3, Lost = 2 (40% loss),\n"
            "Approximate round trip times in milli-seconds:\n"
            "    Minimum = 0ms, Maximum = 45ms, Average = 22ms\nControl-C\n^C\n",
            "utf-16",
        ),
        (
            "Ping wird ausgeführt für a mit 32 Bytes Daten:\n"
            "Antwort von 192.0.2.1: Bytes=32 Zeit=45ms TTL=57\n"
            "Zeitüberschreitung der Anforderung.\n"
            "Antwort von 192.0.2.9: Zielhost nicht erreichbar.\nAllgemeiner Fehler.\n"
            "Antwort von 192.0.2.1: Bytes=32 Zeit<1ms TTL=57\n\nPing-Statistik für 192.0.2.1:\n"
            "    Pakete: Gesendet = 5, Empfangen = 3, Verloren = 2\n    (40% Verlust),\n",
            "cp850",
        ),
        (
            "Envoi d'une requête 'Ping'  192.0.2.1 avec 32 octets de données :\n"
            "Réponse de 192.0.2.1 : octets=32 temps=45 ms TTL=57\n"
            "Délai d'attente de la demande dépassé.\n"
            "Réponse de 192.0.2.9 : Impossible de joindre l'hôte de destination.\n"
            "Défaillance générale.\nRéponse de 192.0.2.1 : octets=32 temps<1ms TTL=57\n",
            "cp850",
        ),
    ],
    ids=["english", "german", "french"],
)
def test_windows(probes, text, encoding):
    found = probes(text.replace("\n", "\r\n"), encoding=encoding)
    assert found == {0: 45, 1: None, 6: None, 7: None, 8: 1}


def test_windows_with_stamps(probes):
    text = (
        "3/14/2025 7:42:05 AM - Reply from 192.0.2.1: bytes=32 time=40ms TTL=57\n"
        "3/14/2025 7:42:08 AM - Request timed out.\n"
        "3/14/2025 7:42:09 AM - Reply from 192.0.2.1: bytes=32 time=40ms TTL=57\n"
        "3/14/2025 7:42:10 AM - Reply from 192.0.2.1: bytes=32 time=40ms TTL=57\n"
    )
    assert probes(text) == {0: 40, 1: None, 4: 40, 5: 40}


@pytest.mark.parametrize("rest", ["", "no answer yet for icmp_seq=1\n"])
def test_a_log_with_no_reply_is_refused(load, rest):
    with pytest.raises(TraceError, match="no reply"):
        load(LINUX + rest)
