"""What this package raises. Every message is fit to show as it is."""


class BridgeError(Exception):
    """The bridge is mute, gone, of another kind, or has refused a command."""


class BridgeResetError(BridgeError):
    """The bridge has restarted, and so has lost its configuration and its table."""


class UnplayableError(ValueError):
    """A frame or a table is beyond what the bridge can hold or time. Nothing of it was sent."""


class ToolchainError(Exception):
    """A tool is missing or has failed, or it was asked for a board or a name that it cannot serve."""
