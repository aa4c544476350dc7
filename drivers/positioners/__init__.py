"""Drivers for turntables and other positioners. The names here are what a lab's own driver builds on."""

from drivers.positioners.driver import PositionerDriver
from drivers.positioners.settings import PositionerSettings

__all__ = ["PositionerDriver", "PositionerSettings"]
