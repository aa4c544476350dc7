"""Drivers for the boards that switch a surface. The names here are what a lab's own driver builds on."""

from drivers.boards.driver import BoardDriver, BuiltinSurface, HostTimedBoard
from drivers.boards.port import Port
from drivers.boards.settings import BoardSettings
from drivers.interfaces import BoardTiming

__all__ = ["BoardDriver", "BoardSettings", "BoardTiming", "BuiltinSurface", "HostTimedBoard", "Port"]
