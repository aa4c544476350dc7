"""Measure, steer and run a reconfigurable intelligent surface. This package has the same names as `controller`."""

import runpy
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

# It is found by its path, since `controller` may be the very name that is hidden.
_shadowing = runpy.run_path(str(Path(__file__).parents[1] / "controller" / "shadowing.py"))
try:
    _shadowing["refuse_hidden_packages"]()
except ImportError as _error:
    if _shadowing["is_the_command"]():
        print(f"error: {_error}", file=sys.stderr)
        raise SystemExit(2) from None
    raise ImportError(str(_error)) from None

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
