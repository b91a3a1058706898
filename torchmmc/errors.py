"""The errors that users see. Each message names the cause and the fix."""


class InputError(ValueError):
    """A setting, an action or a start that cannot be used."""


class StorageError(RuntimeError):
    """A run folder that cannot be read or written."""
