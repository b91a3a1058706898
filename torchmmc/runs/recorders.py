"""Where the draws of a run go: to memory, or to a run folder."""

import contextlib
import time
from typing import Any

import numpy as np

from torchmmc.analysis.draws import Chunk, Draws, MemoryDraws
from torchmmc.analysis.estimator import Estimator
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.phases import Phases
from torchmmc.analysis.summary import enter, outline, summarise
from torchmmc.moves.sampler import tally
from torchmmc.runs.fingerprints import on_chains
from torchmmc.runs.job import kept_bytes, require_room
from torchmmc.runs.measurements import Done
from torchmmc.runs.simulation import Simulation
from torchmmc.storage.events import Events
from torchmmc.storage.matrices import KeptMatrices
from torchmmc.storage.writer import RunWriter
from torchmmc.vacua.vacua import Vacua

_BUFFER_BYTES = 2**23
_STATES = 8  # the buffer is also so many times the chains' state, which each save writes
_CHUNK_OVERHEAD = 2000
_WATCHED = ("free_energy", "action", "abs_m1", "m2", "eigenvalues")
_SPECTRA = ("eigenvalues", "angles")
_LEAST_DRAWS, _GROWTH, _MANY, _SHARE = 16, 1.25, 10**5, 0.05  # for the running means


class Recorder:
    """Gathers steps into larger chunks, and keeps those in memory."""

    def __init__(self, simulation: Simulation, record: dict[str, Any]) -> None:
        self.simulation = simulation
        self.record = record
        self.draws: Draws = MemoryDraws()
        self.warmup_draws: Draws = MemoryDraws()
        self.matrices = KeptMatrices()
        self._matrices: list[Chunk] = []
        self._chunks: dict[bool, list[Chunk]] = {True: [], False: []}
        self._bytes = 0

    def require_room(self, draws: int) -> None:
        """Refuse so many further draws of each chain, unless they fit."""
        own = self.simulation.job, self.simulation.sampler.chains.space, draws
        self.matrices.require_room(kept_bytes(*own))
        if isinstance(self.draws, MemoryDraws):
            require_room(*own)

    def add(self, done: Done) -> None:
        if done.chunk:
            self._chunks[done.last <= self.simulation.length.warmup].append(done.chunk)
            self._bytes += _CHUNK_OVERHEAD + sum(values.nbytes for values in done.chunk.values())
        if done.matrices:
            self._matrices.append(done.matrices)
            self._bytes += done.matrices["packed"].nbytes

    def save_if_due(self) -> None:
        if self._due():
            self.save("running")

    def _due(self) -> bool:
        state = self.simulation.sampler.chains.state.coordinates
        return self._bytes > max(_BUFFER_BYTES, _STATES * state.nbytes)

    def save(self, status: str) -> None:
        self.simulation.catch_up(self.add)
        self._keep_chunks()

    def _keep_chunks(self) -> None:
        if kept := self._matrices:
            axes = {"draw": 0, "packed": 1}
            self.matrices.append({k: np.concatenate([c[k] for c in kept], axes[k]) for k in axes})
            kept.clear()
        for warming_up, draws in ((True, self.warmup_draws), (False, self.draws)):
            if chunks := self._chunks[warming_up]:
                draws.append({k: np.concatenate([c[k] for c in chunks], 1) for k in chunks[0]})
                chunks.clear()
        self._bytes = 0

    def summarised(self) -> tuple[dict[str, Any], Vacua | None]:
        """The summary that the run would have if it ended now, and the vacua of that."""
        self.save("running")
        vacua, reach = self.simulation.final_vacua(), self.simulation.reach
        return summarise(self.outline("finished"), self.record, self.draws, vacua, reach), vacua

    def finish(self, summary: dict[str, Any], vacua: Vacua | None) -> None:
        """End the run with this summary."""

    def outline(self, status: str) -> dict[str, Any]:
        return outline(status, self.draws.count, self.simulation.facts())


class FolderRecorder(Recorder):
    """It keeps the draws in a run folder.

    Each save writes the new draws first and then the checkpoint that counts them.
    """

    def __init__(self, simulation: Simulation, record: dict[str, Any], writer: RunWriter) -> None:
        super().__init__(simulation, record)
        self.writer = writer
        self.draws, self.warmup_draws = writer.draws, writer.warmup_draws
        self.matrices = writer.matrices
        self._watched = (*_WATCHED, *simulation.sampler.target.space.own_observables)
        self._means = [name for name in self._watched if name not in _SPECTRA]
        self.events = Events(writer.folder, record["config"], self._means, simulation.job.label)
        self._estimated_at = max(self.draws.count, _LEAST_DRAWS)
        self._proposals: dict[str, list[int]] = {}
        # Saves come soon at first, so that a young run has something to show.
        self._pause = min(1.0, simulation.job.run.checkpoint_seconds)
        self._saved_at = self._next_estimate = time.monotonic()

    def add(self, done: Done) -> None:
        size = self.simulation.sampler.parameters().get("step_size")
        series = {name: done.chunk[name] for name in self._watched if done.chunk}
        means = {name: own.mean(0).tolist() for name, own in series.items() if own.ndim == 2}
        counts = {name: own.tolist() for name, own in done.proposals.items()}
        length = max(map(len, counts.values()), default=1)
        columns = {step: column for column, step in enumerate(done.kept.tolist())}
        for index, step in enumerate(range(done.last - length + 1, done.last + 1)):
            tally(self._proposals, {name: own[index] for name, own in counts.items()})
            if step in columns and self.events.wants(step):
                scalars = {name: own[columns[step]] for name, own in means.items()}
                scalars |= {f"acceptance/{k}": a / n for k, (a, n) in self._proposals.items()}
                scalars |= {"step_size": size} if size else {}
                scalars["warming_up"] = step <= self.simulation.length.warmup
                spectra = {k: own[:, columns[step]] for k, own in series.items() if own.ndim > 2}
                self.events.add(step, scalars, spectra)
                self._proposals = {}
        self.events.flush()
        super().add(done)

    def _due(self) -> bool:
        return super()._due() or time.monotonic() - self._saved_at > self._pause

    def save(self, status: str) -> None:
        self.writer.write_vacua(self.simulation.vacua)  # before any draw that needs them
        super().save(status)
        state = self.simulation.state()
        observed = on_chains(self.simulation.observer, state)
        self.writer.write_checkpoint(state | ({"observed": observed} if observed else {}))
        self.writer.write_summary(self.outline(status))
        if self.simulation.counts.steps < self.simulation.length.total and status == "running":
            self._show_estimates()
        self._pause = min(2 * self._pause, self.simulation.job.run.checkpoint_seconds)
        self._saved_at = time.monotonic()

    def _show_estimates(self) -> None:
        """Send the present means to TensorBoard.

        Each time reads all draws, so it waits until they have grown. Of many draws, that may take
        only a small share of the time.
        """
        begun = time.monotonic()
        many = self.draws.count * self.simulation.job.chains > _MANY
        too_soon = many and begun < self._next_estimate
        if too_soon or self.draws.count < _GROWTH * self._estimated_at:
            return
        occupancy = Occupancy(self.draws, self.simulation.vacua, self.record["even"])
        estimator, self._estimated_at = Estimator(self.draws, Mixture(occupancy)), self.draws.count
        summary, phases = self.outline("running"), Phases.of(estimator)
        for name in self._means:
            enter(summary, estimator, phases, name, {})
        self._show(summary | {"sign": phases and phases.quoted()})
        self._next_estimate = begun + (time.monotonic() - begun) / _SHARE

    def save_what_is_drawn(self) -> None:
        """Save the draws after a failure within a step, but no checkpoint."""
        with contextlib.suppress(Exception):
            self.writer.write_vacua(self.simulation.vacua)
            try:
                self.simulation.catch_up(self.add)
            finally:
                self._keep_chunks()

    def finish(self, summary: dict[str, Any], vacua: Vacua | None) -> None:
        self.writer.write_vacua(vacua)
        self.writer.write_summary(summary)
        self._show(summary)

    def _show(self, summary: dict[str, Any]) -> None:
        found = {k: v for k, v in summary["observables"].items() if k in self._means}
        found |= {"sign": summary["sign"]} if summary["sign"] else {}
        self.events.add_estimates(self.simulation.counts.steps, found)
