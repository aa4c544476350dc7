"""Noticing that a lab's own `controller.py` or `drivers` folder hides one of irsctl's packages.

`import irsctl` runs this file by its path, so it may import nothing but the standard library.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("controller", "drivers", "firmware_bridge")
_BAD_INPUT = 2


def refuse_hidden_packages() -> None:
    """Stop if Python would import something else under the name of one of irsctl's packages.

    A script gets an `ImportError`. The command prints the message, and exits as it does for any bad input.
    """
    root = Path(__file__).resolve().parents[1]
    for name in _PACKAGES:
        found = _place_of(name)
        if found is not None and found.resolve() != (root / name).resolve():
            suggestion = f"lab_{name}{found.suffix}"
            message = (
                f"{found} hides irsctl's own package `{name}`, since Python finds it first. Rename it, for example "
                f"to {suggestion}, or work in another folder and keep this one off PYTHONPATH."
            )
            if _is_the_command():
                print(f"error: {message}", file=sys.stderr)
                raise SystemExit(_BAD_INPUT)
            raise ImportError(message)


def _is_the_command() -> bool:
    """Whether this process is the `irsctl` command or `python -m irsctl`, and no script that imports irsctl."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module, whose name precedes the arguments
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") in ("irsctl", "controller")
    return Path(program).stem == "irsctl"


def _place_of(name: str) -> Path | None:
    """The folder or file that `import name` gives. None if there is none."""
    try:
        spec = find_spec(name)
    except ValueError:  # a module that a program has made up
        return None
    if spec is None or spec.origin is None:
        return None
    origin = Path(spec.origin)
    return origin.parent if spec.submodule_search_locations else origin
