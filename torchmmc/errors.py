"""The errors that users see. Each message names the cause and the fix."""

import re

NO_WELL = "the free energy has no minimum: the action is unbounded below, with no metastable well"


class InputError(ValueError):
    """A setting, an action or a start that cannot be used."""


class StorageError(RuntimeError):
    """A run folder that cannot be read or written."""


def has_no_well(error: Exception) -> bool:
    """Whether an action was refused for that. At a point of a diagram it is a result."""
    return bool(re.search(r"unbounded below|bounded below\?", str(error)))


def first_line(error: object) -> str:
    """The first line of a library's error or warning, or else the name of its class."""
    return str(error).strip().partition("\n")[0] or type(error).__name__
