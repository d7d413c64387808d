import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import invariant, run_state_machine_as_test

from overlay import Switchover
from overlay.testing import faults, strategies
from overlay.testing.machine import OverlayMachine

SEEDED = settings(
    derandomize=True,
    deadline=None,
    report_multiple_bugs=False,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate, Phase.shrink],
)
KINDS = [kind for base in (faults.LinkFault, faults.NodeFault) for kind in base.__subclasses__()]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.__module__ == faults.__name__])
@settings(SEEDED, max_examples=2)
@given(data=st.data())
def test_every_kind_of_fault_is_drawn_and_played(kind, data):
    setup = strategies.Setup()
    fault = data.draw(strategies.faults(kinds=[kind], within_s=1))
    sim = strategies.Scenario(
        setup, [strategies.Send("train-1", "wayside", 2000, at_s=fault.at_s)], [fault]
    ).run()
    assert f"FAULT {kind.__name__}" in sim.timeline(lines=1000)


def test_what_is_no_kind_of_fault_is_refused():
    with pytest.raises(ValueError, match=r"'cut' is no kind of fault. Choose from the classes Cut"):
        strategies.faults(kinds=["cut"])


@settings(SEEDED, max_examples=40)
@given(strategies.scenarios())
def test_congestion_is_drawn_only_for_a_test_that_asks_for_it(scenario):
    assert not scenario.setup.bandwidths_kbps
    assert not any(isinstance(fault, faults.CONGESTION) for fault in scenario.faults)
    assert not any(send.service or send.interval_s or send.waits for send in scenario.traffic)


def test_traffic_arrives():
    send = strategies.Send("wayside", "train-2", size=3000, count=2, at_s=1)
    sim = strategies.Scenario(strategies.Setup(trains=2), [send]).run()
    assert [len(payload) for payload in sim.nodes["train-2"].payloads] == [3000, 3000]


@settings(SEEDED, max_examples=10)
@given(strategies.scenarios())
def test_the_core_keeps_its_promises_in_random_scenarios(scenario):
    with scenario.run() as sim:
        peers = sim.nodes["wayside"].statistics().peers
        assert sum(peer.joined for peer in peers.values()) == scenario.setup.trains


@settings(SEEDED, max_examples=4)
@given(strategies.scenarios(trains_max=1, congested=True))
def test_the_core_keeps_its_promises_in_congested_scenarios(scenario):
    with scenario.run() as sim:
        assert all(link.up.model.bandwidth_kbps for link in sim.links.values())


def test_the_core_keeps_its_promises_under_the_machine():
    run_state_machine_as_test(
        OverlayMachine, settings=settings(SEEDED, max_examples=6, stateful_step_count=20)
    )


def test_a_failure_of_the_machine_shrinks_to_a_few_steps_and_prints_its_timeline():
    class NeverSwitches(OverlayMachine):
        setups = st.just(strategies.Setup(settings={"heartbeat_ms": 500, "misses": 2}))
        fault_kinds = (faults.Cut, faults.Duplicate)
        random_traffic = False

        @invariant()
        def stays_on_wifi(self):
            assert not self.sim.nodes["train-1"].events(Switchover)

    with pytest.raises(AssertionError) as failure:
        run_state_machine_as_test(NeverSwitches, settings=settings(SEEDED, stateful_step_count=15))

    report = "\n".join(failure.value.__notes__)
    assert 1 <= report.count("state.inject(") == report.count(" s  FAULT ") <= 3
    assert report.count("state.wait(") <= 3
    assert "train-1: Switchover peer=wayside old_path=wifi new_path=lte" in report
