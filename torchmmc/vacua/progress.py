"""The progress of a search, whose length is known only at its end."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger("torchmmc")

_LINE_SECONDS = 10.0


class SearchProgress:
    def __init__(self, done: int, budget: int, shown: bool) -> None:
        self.done, self.budget, self.shown = done, budget, shown
        on_terminal = shown and sys.stderr.isatty()
        self.bar = tqdm(
            total=budget, initial=done, unit="step", disable=not on_terminal, leave=False, delay=0.5
        )
        self.task, self.last_time = "", time.monotonic()

    def update(self, task: str) -> None:
        self.done += 1
        self.bar.set_description(task, refresh=False)
        self.bar.update()
        if self.shown and (task != self.task or time.monotonic() - self.last_time > _LINE_SECONDS):
            # Under a bar, the line is for the log file alone.
            level = logging.INFO if self.bar.disable else logging.DEBUG
            log.log(level, "search: %s, step %d of at most %d", task, self.done, self.budget)
            self.task, self.last_time = task, time.monotonic()

    def close(self) -> None:
        self.bar.close()
