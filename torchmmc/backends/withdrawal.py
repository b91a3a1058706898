"""When a compiled program turns out wrong, all that came from it is done again without it."""

import logging
from collections.abc import Callable
from contextvars import ContextVar
from typing import NoReturn, TypeVar

Result = TypeVar("Result")
Reasons = dict[str, str]  # by what is withdrawn

log = logging.getLogger("torchmmc")

EVERY, SINGLE = "every", "single"  # program, or only those in single precision
# The kernels on this card. They failed before their first use, so what a run has saved stands.
CARD = "card"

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


def spoilt() -> Reasons:
    """What has been withdrawn after it was used. A run does without that for good."""
    return {what: reason for what, reason in withdrawn().items() if what != CARD}


def withdraw(what: str, reason: str) -> NoReturn:
    again = (
        "the run goes on by torch"
        if what == CARD
        else "all work on the action begins again, without its present program"
    )
    log.warning("%s: %s", again, reason)
    raise Withdrawn({what: reason})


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
