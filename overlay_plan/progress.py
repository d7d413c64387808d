"""How a long computation tells its caller how far it has come."""

from collections.abc import Callable

# Called with the share of the work that is done, from 0 to 1.
Progress = Callable[[float], None]
