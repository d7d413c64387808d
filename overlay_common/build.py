"""Says which build is installed, without the time that importing the library takes."""

from importlib.machinery import ExtensionFileLoader, PathFinder
from importlib.util import find_spec
from pathlib import Path


def _find_build() -> str:
    package = find_spec("overlay")
    assert package is not None and package.origin is not None
    engine = PathFinder.find_spec("engine", [str(Path(package.origin).parent / "core")])
    return "compiled" if engine and isinstance(engine.loader, ExtensionFileLoader) else "pure"


#: The build that is installed: "compiled" or "pure".
BUILD = _find_build()
