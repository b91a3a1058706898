"""TensorBoard events. They are for watching a run; the draws are the record."""

import contextlib
import struct
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.summary.writer.record_writer import RecordWriter, masked_crc32c
from torch.utils.tensorboard.summary import hparams

from torchmmc.storage.files import writing

_PREFIX = "events.out.tfevents."
_POINTS = 2000  # every step up to here, and then this many for each e-fold of the steps
_HISTOGRAM_EVERY = 25
_BINS = 40


class Events:
    """Writes one event for each step, at once and from this thread, so a full disk is an error.

    A resumed run draws again the steps since its checkpoint. Those already in the events are
    skipped, which leaves neither repeats nor gaps.
    """

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        earlier = sorted(folder.glob(_PREFIX + "*"))
        self.last_step = max((_last_step(path) for path in earlier), default=0)
        self.written = 0
        self.path = folder / f"{_PREFIX}{int(time.time())}.{len(earlier):06d}"
        with writing(self.path):
            self.file = self.path.open("wb")
        self._write(file_version="brain.Event:2")
        if self.last_step == 0:
            for summary in hparams(_flat(config), {"free_energy": 0.0, "abs_m1": 0.0}):
                self._write(summary=summary)

    def wants(self, step: int) -> bool:
        return step - self.last_step > step // _POINTS

    def add(self, step: int, scalars: dict[str, float], eigenvalues: NDArray[Any]) -> None:
        values = [
            Summary.Value(tag=k, simple_value=v) for k, v in scalars.items() if np.isfinite(v)
        ]
        if self.written % _HISTOGRAM_EVERY == 0:
            values.append(Summary.Value(tag="eigenvalues", histo=_histogram(eigenvalues.ravel())))
        self._write(step=step, summary=Summary(value=values))
        self.last_step = step
        self.written += 1

    def _write(self, **fields: Any) -> None:
        with writing(self.path):
            RecordWriter(self.file).write(
                Event(wall_time=time.time(), **fields).SerializeToString()
            )
            self.file.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.file.close()


def _histogram(values: NDArray[Any]) -> HistogramProto:
    margin = 1e-9 * max(np.abs(values).max(), 1e-30)  # all values may be equal
    counts, edges = np.histogram(values, _BINS, (values.min() - margin, values.max() + margin))
    return HistogramProto(
        min=values.min(),
        max=values.max(),
        num=len(values),
        sum=values.sum(),
        sum_squares=np.square(values).sum(),
        bucket_limit=edges.tolist(),
        bucket=[0, *counts.tolist()],
    )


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
            length, checksum = struct.unpack("<QI", header)
            if checksum != masked_crc32c(header[:8]):
                break
            record = file.read(length + 4)
            if len(record) < length + 4:
                break
            last = record
    sound = last and struct.unpack("<I", last[-4:])[0] == masked_crc32c(last[:-4])
    return int(Event.FromString(last[:-4]).step) if sound else 0
