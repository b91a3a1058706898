"""A progress bar on a terminal, and plain lines in the log."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger("torchmmc")

_LINE_SECONDS = 10.0
_LINES = 200


class Progress:
    def __init__(self, done: int, warmup: int, total: int, shown: bool) -> None:
        self.warmup, self.total, self.shown = warmup, total, shown
        on_terminal = shown and sys.stderr.isatty()
        self.bar = tqdm(
            total=total, initial=done, unit="step", disable=not on_terminal, leave=False
        )
        self.last_done, self.last_time = done, time.monotonic()

    def update(self, done: int) -> None:
        stage = "warm-up" if done <= self.warmup else "sampling"
        self.bar.set_description(stage, refresh=False)
        self.bar.update()
        elapsed, steps = time.monotonic() - self.last_time, done - self.last_done
        due = elapsed > _LINE_SECONDS and steps >= self.total / _LINES
        if self.shown and (due or done in (self.warmup, self.total)):
            left = tqdm.format_interval((self.total - done) * elapsed / steps)
            # Under a bar, the line is for the log file alone.
            level = logging.INFO if self.bar.disable else logging.DEBUG
            log.log(level, "%s: step %d of %d, %s left", stage, done, self.total, left)
            self.last_done, self.last_time = done, time.monotonic()

    def close(self) -> None:
        self.bar.close()
