"""The error for everything that a user can put right by changing a file or an argument."""


class InputError(ValueError):
    """Bad input. The message names the place and the cause, and is fit to show as it is."""
