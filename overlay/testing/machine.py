"""A Hypothesis state machine over a simulated fleet, for users to extend."""

import sys
from collections.abc import Sequence
from typing import ClassVar

from overlay_common.extras import note_extra

try:
    from hypothesis import strategies as st
    from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
except ModuleNotFoundError as error:
    note_extra(error, "testing")
    raise

from overlay.testing import strategies
from overlay.testing.faults import Fault
from overlay.testing.simulator import Simulator
from overlay.testing.strategies import Send, Setup

__all__ = ["OverlayMachine"]

_MACHINE: st.SearchStrategy[OverlayMachine] = st.runner()


class OverlayMachine(RuleBasedStateMachine):
    """Waits, breaks things and sends, in any order. Subclass it and add rules and invariants."""

    #: The strategy from which the fleet is drawn.
    setups: ClassVar[st.SearchStrategy[Setup]] = strategies.setups()
    #: The kinds of fault to draw, or None for the usual ones.
    fault_kinds: ClassVar[Sequence[type[Fault]] | None] = None
    #: Whether the machine sends messages of random bytes. Turn it off if they upset your protocol.
    random_traffic: ClassVar[bool] = True

    #: The fleet that was drawn.
    setup: Setup
    #: The simulator in which it runs.
    sim: Simulator

    def __init__(self) -> None:
        super().__init__()
        self._handling = sys.exception()

    def started(self) -> None:
        """Override this to attach your application. The fleet has had a second to join."""

    def settled(self) -> None:
        """Override this to check what must hold once all faults are over."""

    @initialize(setup=_MACHINE.flatmap(lambda machine: machine.setups))
    def build(self, setup: Setup) -> None:
        self.setup, self.sim = setup, setup.build()
        self.sim.advance(1)
        self.started()

    @rule(seconds=st.sampled_from([0.01, 0.1, 0.5, 2, 10]))
    def wait(self, seconds: float) -> None:
        self.sim.advance(seconds)

    @precondition(lambda self: self.fault_kinds is None or bool(self.fault_kinds))
    @rule(
        fault=_MACHINE.flatmap(
            lambda m: strategies.faults(m.setup, kinds=m.fault_kinds, within_s=0)
        )
    )
    def inject(self, fault: Fault) -> None:
        self.sim.apply([fault])
        self.sim.advance(0)

    @precondition(lambda self: self.random_traffic)
    @rule(send=_MACHINE.flatmap(lambda m: strategies.sends(m.setup, within_s=0)))
    def send_random(self, send: Send) -> None:
        send.apply(self.sim)
        self.sim.advance(0)

    def teardown(self) -> None:
        if not hasattr(self, "sim"):
            return
        # Hypothesis calls this from a `finally`, so a rule's failure is still in flight.
        error = sys.exception()
        if error is not None and error is not self._handling:
            self.sim.explain(error)
            return
        with self.sim:
            self.sim.settle()
            self.settled()
