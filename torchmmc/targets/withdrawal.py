"""When a compiled program turns out wrong, all that came from it is done again without it."""

import logging
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

log = logging.getLogger("torchmmc")

Result = TypeVar("Result")
Reasons = dict[str, str]  # by what is withdrawn

EVERY, SINGLE = "every", "single"  # program, or only those in single precision

_withdrawn = ContextVar[Reasons]("withdrawn")


class Withdrawn(BaseException):
    """It passes through every `except Exception`, up to `until_sound`."""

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
            log.info(
                "a program of the action is withdrawn, with all that came from it: %s",
                "; ".join(found.reasons.values()),
            )
        finally:
            _withdrawn.reset(token)
