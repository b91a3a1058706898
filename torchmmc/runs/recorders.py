"""Where the draws of a run go: to memory, or to a run folder."""

import contextlib
import time
from typing import Any

import numpy as np

from torchmmc.analysis.draws import Draws, MemoryDraws
from torchmmc.analysis.summary import outline, summarise
from torchmmc.runs.simulation import Done, Row, Simulation
from torchmmc.samplers.sampler import tally
from torchmmc.storage.events import Events
from torchmmc.storage.writer import RunWriter

_BUFFER_BYTES = 2**23
_ROW_OVERHEAD = 2000
_WATCHED = ("free_energy", "action", "abs_m1", "m2")


class Recorder:
    """Gathers rows into chunks, and keeps those in memory."""

    def __init__(self, simulation: Simulation, record: dict[str, Any]) -> None:
        self.simulation = simulation
        self.record = record
        self.draws: Draws = MemoryDraws()
        self.warmup_draws: Draws = MemoryDraws()
        self._rows: dict[bool, list[Row]] = {True: [], False: []}
        self._bytes = 0

    def add(self, steps: list[Done]) -> None:
        for _, row, _ in steps:
            if row is not None:
                self._rows[self.simulation.warming_up].append(row)
                self._bytes += _ROW_OVERHEAD + sum(values.nbytes for values in row.values())
        if self._due():
            self.save("running")

    def _due(self) -> bool:
        return self._bytes > _BUFFER_BYTES

    def save(self, status: str) -> None:
        for warming_up, draws in ((True, self.warmup_draws), (False, self.draws)):
            if rows := self._rows[warming_up]:
                draws.append(
                    {
                        name: np.array([row[name] for row in rows]).swapaxes(0, 1).copy()
                        for name in rows[0]
                    }
                )
                rows.clear()
        self._bytes = 0

    def finish(self) -> dict[str, Any]:
        self.save("running")
        self.simulation.finish()
        return summarise(self.outline("finished"), self.record, self.draws, self.simulation.vacua)

    def outline(self, status: str) -> dict[str, Any]:
        return outline(status, self.draws.count, self.simulation.facts())


class FolderRecorder(Recorder):
    """Each save writes the new draws first and then the checkpoint that counts them."""

    def __init__(self, simulation: Simulation, record: dict[str, Any], writer: RunWriter) -> None:
        super().__init__(simulation, record)
        self.writer = writer
        self.draws, self.warmup_draws = writer.draws, writer.warmup_draws
        self.events = Events(writer.folder, record["config"], simulation.job.label)
        self._proposals: dict[str, list[int]] = {}
        # Saves come soon at first, so that a young run has something to show.
        self._pause = min(1.0, simulation.job.run.checkpoint_seconds)
        self._saved_at = time.monotonic()

    def add(self, steps: list[Done]) -> None:
        size = self.simulation.sampler.parameters().get("step_size")
        for step, row, proposals in steps:
            tally(self._proposals, proposals)
            if row is not None and self.events.wants(step):
                scalars = {name: sum(row[name].tolist()) / len(row[name]) for name in _WATCHED}
                scalars |= {f"acceptance/{k}": a / n for k, (a, n) in self._proposals.items()}
                self.events.add(
                    step, scalars | ({"step_size": size} if size else {}), row["eigenvalues"]
                )
                self._proposals = {}
        self.events.flush()
        super().add(steps)

    def _due(self) -> bool:
        return super()._due() or time.monotonic() - self._saved_at > self._pause

    def save(self, status: str) -> None:
        self.writer.write_vacua(self.simulation.vacua)  # before any draw that needs them
        super().save(status)
        self.writer.write_checkpoint(self.simulation.state())
        self.writer.write_summary(self.outline(status))
        self._pause = min(2 * self._pause, self.simulation.job.run.checkpoint_seconds)
        self._saved_at = time.monotonic()

    def save_what_is_drawn(self) -> None:
        """After a failure within a step. The chains are then in no state for a checkpoint."""
        with contextlib.suppress(Exception):
            self.writer.write_vacua(self.simulation.vacua)
            super().save("failed")

    def finish(self) -> dict[str, Any]:
        summary = super().finish()
        self.writer.write_vacua(self.simulation.vacua)
        self.writer.write_summary(summary)
        return summary
