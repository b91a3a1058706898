"""TensorBoard events. They are for watching a run; the draws are the record."""

import contextlib
import itertools
import math
import re
import struct
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray
from tensorboard.compat.proto.event_pb2 import Event
from torch.utils.tensorboard.summary import histogram, hparams

from torchmmc.storage.files import writing
from torchmmc.storage.layout import EVENTS, event_files

_POINTS = 2000  # every step up to here, and then this many for each e-fold of the steps
_HISTOGRAM_EVERY = 25
_BINS = 40
_ESTIMATED = ("mean", "error")


class Events:
    """Writes one event for each step, from this thread, so a full disk is an error.

    A resumed run draws again the steps since its checkpoint. Those already in the events are
    skipped, which leaves neither repeats nor gaps.
    """

    def __init__(
        self, folder: Path, config: dict[str, Any], means: Sequence[str], label: str = ""
    ) -> None:
        """Open a new file of events.

        TensorBoard names a run by its folder, so a `label` becomes a folder within the run's.

        Its table of runs shows the last value of some tags. Those are the `means` and their errors.
        """
        earlier = event_files(folder)
        folder = (
            earlier[0].parent if earlier else folder / re.sub(r"[^\w=,.+\[\]-]", "_", label)[:80]
        )
        self.last_step = max((_last_step(path) for path in earlier), default=0)
        self.written = 0
        self.path = folder / f"{EVENTS}{int(time.time())}.{len(earlier):06d}"
        with writing(self.path):
            folder.mkdir(exist_ok=True)
            self.file = self.path.open("wb")
        self._records: list[bytes] = []
        self._queue(Event(wall_time=time.time(), file_version="brain.Event:2"))
        if self.last_step == 0:
            for summary in hparams(
                _flat(config), {f"{key}/{name}": 0.0 for name in means for key in _ESTIMATED}
            ):
                self._queue(Event(wall_time=time.time(), summary=summary))
        self.flush()

    def wants(self, step: int) -> bool:
        return step - self.last_step > step // _POINTS

    def add(self, step: int, scalars: dict[str, float], spectra: dict[str, NDArray[Any]]) -> None:
        event = Event(wall_time=time.time(), step=step)
        for tag, value in scalars.items():
            if math.isfinite(value):
                event.summary.value.add(tag=tag, simple_value=value)
        for tag, values in spectra.items() if self.written % _HISTOGRAM_EVERY == 0 else ():
            event.summary.MergeFrom(histogram(tag, values, _edges(values)))
        self._queue(event)
        self.last_step = step
        self.written += 1

    def add_estimates(self, step: int, estimates: dict[str, dict[str, Any]]) -> None:
        """Add the means up to this step. A withheld one is NaN, and hides an earlier one."""
        event = Event(wall_time=time.time(), step=max(step, self.last_step))
        for name, key in itertools.product(estimates, _ESTIMATED):
            value = estimates[name][key]
            event.summary.value.add(
                tag=f"{key}/{name}", simple_value=math.nan if value is None else value
            )
        self._queue(event)
        self.flush()

    def _queue(self, event: Event) -> None:
        data = event.SerializeToString()
        length = struct.pack("<Q", len(data))
        self._records += [length, _checksum(length), data, _checksum(data)]

    def flush(self) -> None:
        data, self._records = b"".join(self._records), []
        with writing(self.path):
            self.file.write(data)
            self.file.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.file.close()


def _checksum(data: bytes) -> bytes:
    """The masked CRC of a record.

    TensorBoard's own is in pure Python, and would take a tenth of a fast step.
    """
    crc = google_crc32c.value(data)
    return struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


def _edges(values: NDArray[Any]) -> NDArray[Any]:
    margin = 1e-9 * max(np.abs(values).max(), 1e-30)  # all values may be equal
    return np.linspace(values.min() - margin, values.max() + margin, _BINS + 1)


def _flat(config: dict[str, Any]) -> dict[str, Any]:
    return {
        f"{group}.{key}": value if isinstance(value, int | float | str) else str(value)
        for group in ("model", "sampler", "init", "run")
        for key, value in config[group].items()
        if value is not None
    }


def _last_step(path: Path) -> int:
    """The step of the last whole record: its length, a checksum, the event, a checksum."""
    last = b""
    with path.open("rb") as file:
        while len(header := file.read(12)) == 12:
            (length,) = struct.unpack("<Q", header[:8])
            if header[8:] != _checksum(header[:8]):
                break
            record = file.read(length + 4)
            if len(record) < length + 4:
                break
            last = record
    sound = last and last[-4:] == _checksum(last[:-4])
    return int(Event.FromString(last[:-4]).step) if sound else 0
