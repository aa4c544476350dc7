"""Drivers for the boards that switch a surface. The names here are what a lab's own driver builds on."""

from drivers.boards.driver import BoardDriver, BuiltinSurface, HostTimedBoard
from drivers.boards.settings import BoardSettings

__all__ = ["BoardDriver", "BoardSettings", "BuiltinSurface", "HostTimedBoard"]
