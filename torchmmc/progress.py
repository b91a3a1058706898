"""A progress bar on a terminal, and plain lines in the log."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger("torchmmc")

_LINE_SECONDS = 10.0
_LINES = 200


class Progress:
    def __init__(self, done: int, total: int | None, shown: bool) -> None:
        hidden = not (shown and sys.stderr.isatty())
        self.bar = tqdm(
            total=total, initial=done, unit="step", disable=hidden, leave=False, delay=0.5
        )
        self.shown, self.last_done, self.last_time = shown, done, time.monotonic()

    def _advance(self, done: int, stage: str) -> float:
        """It returns the seconds since the last line."""
        self.bar.set_description(stage, refresh=False)
        self.bar.update(done - self.bar.n)
        return time.monotonic() - self.last_time

    def _say(self, done: int, line: str) -> None:
        if self.shown:  # under a bar, the line is for the log file alone
            log.log(logging.INFO if self.bar.disable else logging.DEBUG, line)
        self.last_done, self.last_time = done, time.monotonic()

    def close(self) -> None:
        self.bar.close()


class SearchProgress(Progress):
    """The length of a search is known only at its end."""

    task = ""

    def update(self, done: int, task: str) -> None:
        if self._advance(done, task) > _LINE_SECONDS or task != self.task:
            limit = f" of at most {self.bar.total}" if self.bar.total else ""
            self._say(done, f"search: {task}, step {done}{limit}")
        self.task = task


class RunProgress(Progress):
    def update(self, done: int, warmup: int) -> None:
        stage, total = "warm-up" if done <= warmup else "sampling", self.bar.total
        elapsed, steps = self._advance(done, stage), done - self.last_done
        if (elapsed > _LINE_SECONDS and steps >= total / _LINES) or done in (warmup, total):
            left = tqdm.format_interval((total - done) * elapsed / steps)
            self._say(done, f"{stage}: step {done} of {total}, {left} left")
