"""The error for everything that a user can put right by changing a file or an argument, and what is no error."""


class InputError(ValueError):
    """Bad input. The message names the place and the cause, and is fit to show as it is."""


def hides_ctrl_c(error: BaseException | None) -> bool:
    """Whether this is a `KeyboardInterrupt` that compiled code caught and raised again as an error of its own.

    Extension modules do that while they are imported. pydantic does it too, and keeps only the name, in its message.
    """
    if not isinstance(error, Exception):
        return False
    return isinstance(error.__cause__, KeyboardInterrupt) or str(error).rstrip().endswith("KeyboardInterrupt:")
