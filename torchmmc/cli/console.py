"""Log lines on the console."""

import contextlib
import logging
import sys
from collections.abc import Iterator

from tqdm import tqdm

log = logging.getLogger("torchmmc")


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        with contextlib.suppress(OSError):  # a closed pipe must not end a run
            tqdm.write(prefix + record.getMessage(), file=sys.stderr)  # keeps clear of the bar


@contextlib.contextmanager
def log_to_console() -> Iterator[None]:
    """Print the package's log within this context.

    It may be nested, since a job of a sweep does not know whether it has a process of its own.
    """
    if any(isinstance(handler, _Console) for handler in log.handlers):
        yield
        return
    handler, level, propagate = _Console(logging.INFO), log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
