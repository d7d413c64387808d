from tests.tunnel.conftest import fleet, free_port, start

__all__ = ["fleet", "free_port", "start"]
