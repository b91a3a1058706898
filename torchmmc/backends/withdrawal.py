"""When a compiled program turns out wrong, all that came from it is done again without it."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")
Reasons = dict[str, str]  # by what is withdrawn

EVERY, SINGLE = "every", "single"  # program, or only those in single precision

_withdrawn = ContextVar[Reasons]("withdrawn")


class Withdrawn(BaseException):
    """Raised when a program disagrees with torch.

    It passes through every `except Exception`, up to `until_sound`.
    """

    def __init__(self, reasons: Reasons) -> None:
        self.reasons = reasons


def withdrawn() -> Reasons:
    """What the work under way must do without."""
    return _withdrawn.get({})


def until_sound(work: Callable[[], Result]) -> Result:
    """The result of `work`, which begins again whenever one of its programs is withdrawn."""
    reasons = withdrawn()
    while True:
        token = _withdrawn.set(reasons)
        try:
            return work()
        except Withdrawn as found:
            reasons = reasons | found.reasons
        finally:
            _withdrawn.reset(token)
