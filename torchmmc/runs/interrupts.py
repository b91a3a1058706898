"""Signals that ask a run to stop are held until the step is over and saved."""

import os
import signal
import threading
from types import FrameType
from typing import Any, Self

# After this long the requeue goes ahead from the last checkpoint, before SLURM kills the job.
_GRACE_SECONDS = 10.0


def _notice() -> int | None:
    """The signal by which submitit announces a time-out. Its handler requeues the job."""
    return getattr(signal, "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2"), None)


class Interrupts:
    """A context that holds back the signals which ask a run to stop.

    Until `holding` is set there is nothing to save, and a signal acts at once.
    """

    def __init__(self) -> None:
        self.pending: list[int] = []
        self.holding = False
        self._notice = _notice()
        self._handlers: dict[int, Any] = {}
        self._timer: threading.Timer | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in dict.fromkeys([signal.SIGINT, signal.SIGTERM, self._notice]):
                if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_timer()
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        again = number in self.pending and number != signal.SIGTERM  # SLURM repeats that one
        if number not in self.pending:
            self.pending.append(number)
        if again or not self.holding:  # the last checkpoint stands
            self.deliver()
        elif number == self._notice:
            again_later = threading.main_thread().ident, number
            self._timer = threading.Timer(_GRACE_SECONDS, signal.pthread_kill, again_later)
            self._timer.start()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    def deliver(self) -> None:
        """Do what each signal would have done. If that was nothing, the run goes on."""
        self._stop_timer()
        self.pending.sort(key=lambda number: number != self._notice)
        while self.pending:
            number = self.pending.pop(0)
            handler = self._handlers[number]
            # submitit's handler of SIGTERM only writes to the log.
            ignores = number != self._notice and str(getattr(handler, "__module__", "")).startswith(
                "submitit"
            )
            if ignores or not callable(handler):
                raise SystemExit(128 + number)
            handler(number, None)
