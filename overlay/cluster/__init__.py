"""Several gateways in front of one wayside.

The gateways listen for trains, and pass their encrypted frames through Redis to the backend, which
is the wayside's node. Logs and messages call the backend the "control server". Further backends
wait as standbys, and a lease decides which one is active.

This file and `lease` load no Redis client, so that `import overlay` needs none.
"""

from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TYPE_CHECKING

from overlay.config import Config
from overlay.config.errors import fail
from overlay.util.handover import GATEWAYS, Handovers

if TYPE_CHECKING:
    from overlay.cluster.backend import Backend


def refuse_leaving_gateways(config: Config, handovers: Handovers) -> None:
    """Raise ConfigError if a take-over would cut off the trains that come through gateways."""
    if config.redis is None and handovers.inherited(GATEWAYS):
        fail(config.source, "the running node has [redis]. Removing it needs a restart.")


def reach_gateways(
    config: Config, handovers: Handovers
) -> AbstractAsyncContextManager[Backend | None]:
    """Yield the backend, which claims nothing before `wait_for_lease`. None without `[redis]`."""
    if config.redis is None:
        return nullcontext()
    from overlay.cluster.backend import open_backend

    return open_backend(config, config.redis, handovers)
