from overlay.tunnel.drops import LINES_MAX, DropLog


def report(log, caplog):
    caplog.clear()
    log.report("train-1")
    return [line.removeprefix("event=forward_dropped node=train-1 ") for line in caplog.messages]


def test_each_service_with_new_drops_has_a_line(caplog):
    log = DropLog(["polls", "doors", "cctv"])
    log.fresh["polls"].update(sent=9)
    log.fresh["doors"].update(sent=1, no_peer=1)
    log.fresh["cctv"].update(queue_full=5, expired=2)
    log.count_unknown("doors")
    assert report(log, caplog) == [
        "service=cctv queue_full=5 expired=2",
        "service=doors no_peer=1 unknown_service=1",
    ]
    assert report(log, caplog) == []
    log.fresh["cctv"].update(expired=1)
    assert report(log, caplog) == ["service=cctv expired=1"]
    assert log.totals() == {
        "sent": 10,
        "delivered": 0,
        "no_peer": 1,
        "queue_full": 5,
        "expired": 3,
        "unknown_service": 1,
    }


def test_many_unknown_services_share_a_line_and_hide_no_forward(caplog):
    log = DropLog(["polls"])
    for number in range(1000):
        log.count_unknown(f"s{number}")
    log.fresh["polls"].update(expired=1)
    lines = report(log, caplog)
    assert len(lines) == LINES_MAX + 1
    assert lines[:2] == ["service=polls expired=1", "service=s0 unknown_service=1"]
    assert lines[-1] == f"service=(other) unknown_service={1000 - (LINES_MAX - 1)}"
