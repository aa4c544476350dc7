"""The `irsctl` command. Commands import what they need when they run, so that `--help` answers at once."""

from controller.cli.app import main

__all__ = ["main"]
