"""The errors that users see. Each message names the cause and the fix."""


class InputError(ValueError):
    """A setting, an action or a start that cannot be used."""


class StorageError(RuntimeError):
    """A run folder that cannot be read or written."""


def first_line(error: object) -> str:
    """The first line of a library's error or warning, or else the name of its class."""
    return str(error).strip().partition("\n")[0] or type(error).__name__
