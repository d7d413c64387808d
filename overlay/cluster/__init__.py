"""Several gateways for one wayside name: they pass sealed frames through Redis to its node.

This file loads no Redis client, so that `import overlay` needs none.
"""

from __future__ import annotations

from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TYPE_CHECKING

from overlay.config import Config

if TYPE_CHECKING:
    from overlay.cluster.backend import Backend


def reach_gateways(config: Config) -> AbstractAsyncContextManager[Backend | None]:
    if config.redis is None:
        return nullcontext()
    from overlay.cluster.backend import open_backend

    return open_backend(config, config.redis)
