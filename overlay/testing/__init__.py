"""A seeded network on a virtual clock that drives the real core.

`overlay.testing.strategies` and `overlay.testing.machine` need Hypothesis; this does not.
Those two and `faults` are public, as far as their `__all__` goes. The other modules are private.
"""

from overlay.testing import faults
from overlay.testing.host import SimulatedNode
from overlay.testing.ledger import PropertyViolation
from overlay.testing.link import LinkModel
from overlay.testing.network import SimulatedLink
from overlay.testing.pending import Pending
from overlay.testing.simulator import Simulator
from overlay.testing.trace import TraceError, load_trace

__all__ = [
    "LinkModel",
    "Pending",
    "PropertyViolation",
    "SimulatedLink",
    "SimulatedNode",
    "Simulator",
    "TraceError",
    "faults",
    "load_trace",
]
