from tests.runtime.conftest import fleet, make_fleet

__all__ = ["fleet", "make_fleet"]
