"""What is recorded of one step or of many, as arrays on the host."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.analysis.draws import STATS, VACUUM, Chunk
from torchmmc.chains.base import Chains
from torchmmc.chains.many_steps import ManySteps
from torchmmc.chains.observables import observe, standard_observables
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
        return observe(chains, self.observer, generator) | self._features(chains)

    def _features(self, chains: Chains) -> dict[str, Tensor]:
        return {VACUUM: self.regions.features(chains.position())} if self.regions else {}

    def labelled(self, chunk: Chunk) -> Chunk:
        if self.regions and VACUUM in chunk:
            chunk[VACUUM] = self.regions.label(chunk[VACUUM]).astype(np.int32)
        return chunk

    def chunk(self, made: ManySteps[Chains], times: NDArray[np.int64], first_draw: int) -> Chunk:
        """Of the steps at these `times` within the call. `first_draw` counts those kept before."""
        (chains, length), target = made.accepted.shape, self.observer.target
        generator = torch.Generator(target.device)  # matrices need none

        def measured(function: Callable[[Chains], dict[str, Tensor]], times: Any) -> Chunk:
            whole = len(times) == length and (np.diff(times) == 1).all()
            rows = torch.from_numpy(np.arange(chains)[:, None] * length + times).flatten()
            found = function(made.visited if whole else made.visited.part(rows))
            return {
                k: v.numpy().reshape(chains, len(times), *v.shape[1:]) for k, v in found.items()
            }

        def of_matrices(own: Chains) -> dict[str, Tensor]:
            wanted = self.observer.needs_matrices
            return (self.observer(own.matrices(generator)) if wanted else {}) | self._features(own)

        if not (self.observer.needs_matrices or self.regions):
            chunk = measured(lambda own: self.row(own, generator), times)
        else:
            # Rounding may depend on the batch. So a draw has a fixed place in one of a fixed size.
            size = int(np.clip(_BATCH_ENTRIES // (chains * math.prod(target.shape)), 1, 32))
            before = first_draw % size
            padded = np.pad(times, (before, -(before + len(times)) % size), mode="edge")
            parts = [measured(of_matrices, batch) for batch in padded.reshape(-1, size)]
            chunk = measured(standard_observables, times) | {
                name: np.concatenate([part[name] for part in parts], 1)[:, before:][:, : len(times)]
                for name in parts[0]
            }
        stats = {STATS + k: v[:, times] for k, v in made.stats(target.has_walls).items()}
        return self.labelled(chunk | stats)
