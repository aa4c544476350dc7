"""The bridge wire protocol, its host client, a device model and the C firmware."""

from firmware_bridge.client import BridgeClient, TableStep
from firmware_bridge.errors import BridgeError, UnplayableError
from firmware_bridge.protocol import FrameFormat

__all__ = ["BridgeClient", "BridgeError", "FrameFormat", "TableStep", "UnplayableError"]
