"""What drivers raise. Every message is fit to show as it is."""


class SettingsError(ValueError):
    """The lab file asks for something that cannot be done, such as a level above the cap."""


class DeviceError(Exception):
    """A device is mute, gone, busy or wrong. The message names its port or address, and what to try."""


class LastingError(DeviceError):
    """Trying again would not help, or would go against what somebody did at the bench."""


class BusyError(DeviceError):
    """Another program holds the device."""
