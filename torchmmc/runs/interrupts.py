"""Signals that ask a run to stop are held until the step is over and saved."""

import signal
import threading
from types import FrameType
from typing import Any, Self

# SIGUSR2 is how submitit announces a time-out.
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)
]


class Interrupts:
    def __init__(self) -> None:
        self.pending: list[int] = []
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self.pending:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait; the last checkpoint stands
        self.pending.append(number)

    def deliver(self) -> None:
        """Do what each signal would have done. If that was nothing, the run goes on."""
        while self.pending:
            number = self.pending.pop(0)
            if not callable(self._handlers[number]):
                raise SystemExit(128 + number)
            self._handlers[number](number, None)
