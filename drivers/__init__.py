"""Boards, sources and meters behind small protocols, and their simulated twins."""

from drivers.errors import DeviceError, SettingsError

__all__ = ["DeviceError", "SettingsError"]
