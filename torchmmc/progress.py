"""What the program is doing: a bar on a terminal, and a line every few seconds elsewhere.

The lines come from a thread of their own, so they go on however long one step takes.
"""

import contextlib
import logging
import sys
import threading
import time
from contextvars import ContextVar
from typing import Self

from tqdm import tqdm

log = logging.getLogger("torchmmc")

_LINE_SECONDS = 5.0
_LINE_SHARE = 0.02  # of the time so far, where that is longer; a day then takes 350 lines


class _Reporter(threading.Thread):
    """It reports the progress of the innermost of the `stages`."""

    def __init__(self, first: "Stage") -> None:
        super().__init__(name="torchmmc progress", daemon=True)
        self.stages, self.over = [first], threading.Event()
        self.logging_is_set_up = log.hasHandlers()

    def run(self) -> None:
        begun = time.monotonic()
        while not self.over.wait(max(_LINE_SECONDS, _LINE_SHARE * (time.monotonic() - begun))):
            stage = self.stages[-1]
            if self.logging_is_set_up or stage.has_bar:
                stage.report()
            else:
                with contextlib.suppress(OSError):
                    tqdm.write(stage.line(), file=sys.stderr)


_reporter = ContextVar[_Reporter | None]("reporter", default=None)


class Stage:
    """A context that says what it is `doing` for as long as it lasts. It may be nested."""

    has_bar = False

    def __init__(self, doing: str, shown: bool = True) -> None:
        self.doing, self.shown, self._begun = doing, shown, time.monotonic()

    def __enter__(self) -> Self:
        if self.shown and (reporter := _reporter.get()):
            reporter.stages.append(self)
        elif self.shown:
            _reporter.set(reporter := _Reporter(self))
            reporter.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not (self.shown and (reporter := _reporter.get())):
            return
        if len(reporter.stages) > 1:
            reporter.stages.pop()
        else:
            _reporter.set(None)
            reporter.over.set()
            reporter.join()

    def turn_to(self, doing: str) -> None:
        self.doing, self._begun = doing, time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._begun

    def line(self) -> str:
        return f"{self.doing}, {tqdm.format_interval(self.seconds)} so far"

    def report(self) -> None:
        log.info(self.line())


class _Steps(Stage):
    def __init__(self, doing: str, done: int, total: int | None, shown: bool) -> None:
        super().__init__(doing, shown)
        self.done, self.total = done, total
        self.has_bar = shown and sys.stderr.isatty()
        self.bar = tqdm(
            total=total, initial=done, unit="step", disable=not self.has_bar, leave=False, delay=0.5
        )

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self.bar.close()

    def _advance(self, done: int, doing: str, worth_a_line: bool) -> None:
        self.bar.set_description(doing, refresh=False)
        self.bar.update(done - self.done)
        self.done, self.doing = done, doing
        if worth_a_line and self.shown:
            self._log()

    def _log(self) -> None:
        """Write a line of progress. Under a bar, it is for the log file alone."""
        log.log(logging.DEBUG if self.has_bar else logging.INFO, self.line())

    def report(self) -> None:
        self.bar.refresh()
        self._log()


class SearchProgress(_Steps):
    """The progress of a search, whose length is known only at its end."""

    def __init__(self, done: int, most: int | None, shown: bool) -> None:
        super().__init__("starting", done, most, shown)

    def update(self, done: int, task: str) -> None:
        self._advance(done, task, task != self.doing)

    def line(self) -> str:
        limit = f" of at most {self.total}" if self.total and self.done <= self.total else ""
        return f"search: {self.doing}, step {self.done}{limit}"


class RunProgress(_Steps):
    """The progress of a run.

    Warm-up and sampling differ in speed by up to a hundred times, so each has its own clock.
    """

    def __init__(self, done: int, warmup: int, total: int, shown: bool) -> None:
        super().__init__("warm-up" if done < warmup else "sampling", done, total, shown)
        self.warmup, self.last = warmup, total
        # The step and the time after this phase's first call, which may have compiled kernels.
        self._origin: tuple[int, float] | None = None
        self._left: str | None = None

    def lengthen(self, warmup: int, total: int) -> None:
        self.warmup, self.last, self.bar.total = warmup, total, total

    def update(self, done: int) -> None:
        warming_up, now = done <= self.warmup, self.seconds
        if not self._origin or self.done <= self.warmup < done:
            self._origin = done, now
        (first, begun), rest = self._origin, (self.warmup if warming_up else self.last) - done
        seconds = rest * (now - begun) / max(done - first, 1)
        self._left = tqdm.format_interval(seconds) if done > first or not rest else None
        left = (self._left or "?") + " for warm-up" * warming_up
        self.bar.bar_format = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<" + left + "]"
        self._advance(done, "warm-up" if warming_up else "sampling", not rest)

    def line(self) -> str:
        steps = f"{self.doing}: step {self.done} of {self.last}"
        if not self._left:
            return f"{steps}, {tqdm.format_interval(self.seconds)} so far"
        if self.done <= self.warmup:
            return f"{steps}, sampling begins in {self._left}"
        return f"{steps}, {self._left} left"
