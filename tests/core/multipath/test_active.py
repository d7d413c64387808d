import pytest

from overlay import Switchover
from overlay.core.multipath.active import ActivePath, Reason, SwitchoverLog, reason_in
from overlay.core.path.state import Trigger
from overlay.core.wire import frames
from tests.support.parts import T0, Parts, bring_up, take_events


def test_the_wayside_reads_each_reason_from_a_frames_flags():
    path = Parts().path()
    others = frames.FLAG_ECHO | frames.FLAG_CARRY | frames.FLAG_STARVED
    assert [reason_in(ActivePath(path, reason).flags | others) for reason in Reason] == list(Reason)
    assert reason_in(others) is None


@pytest.mark.parametrize(
    ("use", "reason", "counter"),
    [
        ("standby", Reason.FAILURE, "switchovers"),
        ("primary", Reason.FAILBACK, None),
        ("primary", Reason.HANDOFF, "handoffs"),
    ],
)
def test_a_change_between_primaries_is_no_event_and_a_handoff_is_no_switchover(
    use, reason, counter
):
    parts = Parts()
    log, other = SwitchoverLog(parts.env, "wayside"), parts.path("lte", use)
    log.record(T0, ActivePath(parts.path(), Reason.FAILBACK))
    for _ in range(2):
        log.record(T0 + 5, ActivePath(other, reason))
    event = Switchover("wayside", "wifi", "lte", reason.value)
    assert take_events(parts.env) == ([event] if counter else [])
    assert parts.counters == ({counter: 1} if counter else {})
    successor = SwitchoverLog(parts.env, "wayside")
    successor.restore(log.save(), {other.id: other})
    counted = (1, event, T0 + 5) if counter == "switchovers" else (0, None, 0)
    assert (successor.count, successor.last, successor.last_us) == counted
    assert (successor.active.path, successor.active.reason) == (other, reason)


@pytest.mark.parametrize("reason", [Reason.HANDOFF, Reason.FAILBACK, Reason.FAILURE])
def test_the_figures_swap_the_uses_of_two_radios_while_the_signal_decides(reason):
    parts = Parts()
    log, first = SwitchoverLog(parts.env, "wayside"), bring_up(parts.path())
    log.record(T0, ActivePath(parts.path("b", "join-on-failure"), reason))
    parts.path("lte", "standby")

    def uses():
        return [log.with_present_use(path, path.statistics()).use for path in parts.paths]

    assert uses()[0] == "primary"
    first.change(T0, Trigger.LEFT)
    configured = ["primary", "join-on-failure"]
    assert uses() == [*(configured if reason is Reason.FAILURE else configured[::-1]), "standby"]
