"""Measure, steer and run a reconfigurable intelligent surface. This package has the same names as `controller`."""

import runpy
from pathlib import Path
from typing import TYPE_CHECKING, Any

# This check is found by its path, since `controller` may be the very name that is hidden.
runpy.run_path(str(Path(__file__).parents[1] / "controller" / "shadowing.py"))["refuse_hidden_packages"]()

if TYPE_CHECKING:
    from controller import *  # noqa: F403
else:
    import controller as _controller

    __all__ = list(_controller.__all__)

    def __dir__() -> list[str]:
        return __all__

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'irsctl' has no attribute {name!r}")
        return getattr(_controller, name)
