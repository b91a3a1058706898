"""What is recorded of one step or of many, as arrays on the host."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.analysis.draws import STATS, VACUUM, Chunk
from torchmmc.chains.chains import Chains
from torchmmc.chains.many_steps import ManySteps
from torchmmc.chains.observables import observe
from torchmmc.targets.observables import Observer
from torchmmc.vacua.regions import Regions

_BATCH_ENTRIES = 2**15  # a user's observable may need much memory for each


class Done(NamedTuple):
    """Consecutive steps.

    Attributes:
        last: the number of the last one, from 1.
        kept: the numbers of those that `chunk` has.
        proposals: for each move (steps, 2), how often it was accepted and proposed.
    """

    last: int
    kept: NDArray[np.int64]
    chunk: Chunk
    proposals: dict[str, NDArray[np.int64]]


class Measurer:
    def __init__(self, observer: Observer, regions: Regions | None) -> None:
        self.observer = observer
        self.regions = regions if regions and len(regions.centres) > 1 else None

    def row(self, chains: Chains, generator: torch.Generator) -> dict[str, Tensor]:
        """For the vacuum it has the features, which `labelled` turns into labels on the host."""
        features = self._features(chains)  # first, since they find the eigenvalues on the way
        return observe(chains, self.observer, generator) | features

    def _features(self, chains: Chains) -> dict[str, Tensor]:
        return {VACUUM: self.regions.features.begun(chains)} if self.regions else {}

    def labelled(self, chunk: Chunk) -> Chunk:
        if self.regions and VACUUM in chunk:
            features = self.regions.features.finished(chunk[VACUUM])
            chunk[VACUUM] = self.regions.label(features).astype(np.int32)
        return chunk

    def chunk(self, made: ManySteps[Chains], times: NDArray[np.int64], first_draw: int) -> Chunk:
        """Of the steps at these `times` within the call. `first_draw` counts those kept before."""
        (chains, length), target = made.accepted.shape, self.observer.target
        generator = torch.Generator(target.device)  # matrices need none

        def part(source: Chains, steps: int, chosen: NDArray[np.int64]) -> Chains:
            if np.array_equal(chosen, np.arange(steps)):
                return source
            return source.part(
                torch.from_numpy(np.arange(chains)[:, None] * steps + chosen).ravel()
            )

        def by_chain(row: dict[str, Tensor]) -> Chunk:
            return {
                k: v.numpy().reshape(chains, len(v) // chains, *v.shape[1:]) for k, v in row.items()
            }

        def of_matrices(own: Chains) -> dict[str, Tensor]:
            wanted = self.observer.needs_matrices
            return (self.observer(own.matrices(generator)) if wanted else {}) | self._features(own)

        kept, count = part(made.visited, length, times), len(times)
        if not (self.observer.needs_matrices or self.regions):
            chunk = by_chain(self.row(kept, generator))
        else:
            chunk = by_chain(kept.observables())
            # Rounding may depend on the batch. So a draw has a fixed place in one of a fixed size.
            size = int(np.clip(_BATCH_ENTRIES // (chains * math.prod(target.shape)), 1, 32))
            before = first_draw % size
            padded = np.pad(np.arange(count), (before, -(before + count) % size), mode="edge")
            parts = [by_chain(of_matrices(part(kept, count, b))) for b in padded.reshape(-1, size)]
            chunk |= {
                name: np.concatenate([each[name] for each in parts], 1)[:, before:][:, :count]
                for name in parts[0]
            }
        stats = {STATS + k: v[:, times] for k, v in made.stats(target.has_walls).items()}
        return self.labelled(chunk | stats)
