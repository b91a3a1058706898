"""What is recorded of one step or of many, as arrays on the host."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.analysis.draws import VACUUM, Chunk
from torchmmc.chains.chains import Chains
from torchmmc.chains.observables import observe
from torchmmc.data import Rows
from torchmmc.targets.observables import Observer
from torchmmc.targets.variation import Variation
from torchmmc.vacua.sameness import Regions

_BATCH_ENTRIES, _ON_A_GPU = 2**15, 2**22  # a user's observable may need much memory for each


class Done(NamedTuple):
    """The record of some consecutive steps.

    Attributes:
        last: the number of the last one, from 1.
        kept: the numbers of those that `chunk` has.
        proposals: for each move (steps, 2), how often it was accepted and proposed.
        matrices: those that are kept, as `storage/matrices.py` takes them.
    """

    last: int
    kept: NDArray[np.int64]
    chunk: Chunk
    proposals: dict[str, NDArray[np.int64]]
    matrices: Chunk | None = None


def at_times(visited: Chains, steps: int, chosen: Rows) -> Chains:
    """Some of the so many states that each chain has visited."""
    if np.array_equal(chosen, np.arange(steps)):
        return visited
    rows = np.arange(len(visited) // steps)[:, None] * steps + chosen
    return visited.part(torch.from_numpy(rows).ravel())


class Measurer:
    """It measures on the chains' device. One chain in `spectra` keeps its eigenvalues."""

    def __init__(
        self, observer: Observer, regions: Regions | None, spectra: int, variation: Variation | None
    ) -> None:
        self.observer, self.spectra, self.variation = observer, spectra, variation
        self.regions = regions if regions and len(regions.centres) > 1 else None

    def row(self, chains: Chains, generator: torch.Generator) -> dict[str, Tensor]:
        """Measure the present state.

        For the vacuum it has the features, which `labelled` turns into labels on the host.
        """
        features = self._features(chains)  # first, since they find the eigenvalues on the way
        row = observe(chains, self.observer, generator, with_fermions=True)
        return self._reduced(row | self._coefficients(chains) | features)

    def _coefficients(self, chains: Chains) -> dict[str, Tensor]:
        return self.variation(chains.state, chains.eigenvalues) if self.variation else {}

    def _reduced(self, row: dict[str, Tensor]) -> dict[str, Tensor]:
        return {k: v[:: self.spectra] if k == "eigenvalues" else v for k, v in row.items()}

    def _features(self, chains: Chains) -> dict[str, Tensor]:
        return {VACUUM: self.regions.features.begun(chains)} if self.regions else {}

    def labelled(self, chunk: Chunk) -> Chunk:
        if self.regions and VACUUM in chunk:
            features = self.regions.features.finished(chunk[VACUUM])
            chunk[VACUUM] = self.regions.label(features).astype(np.int32)
        return chunk

    def chunk(
        self,
        visited: Chains,
        length: int,
        times: Rows,
        first_draw: int,
        numbers: Callable[[int], torch.Generator],
    ) -> Chunk:
        """Measure the states at these `times`, among so many that each chain has visited.

        `first_draw` counts those kept before. `numbers` gives the generator of a batch of draws.
        """
        chains = len(visited) // length

        def by_chain(row: dict[str, Tensor]) -> Chunk:
            own = self._reduced({k: v.unflatten(0, (chains, -1)) for k, v in row.items()})
            return {name: values.cpu().numpy() for name, values in own.items()}

        def of_matrices(own: Chains, first: int) -> dict[str, Tensor]:
            wanted = self.observer.needs_matrices
            row = self.observer(own.matrices(numbers(first))) if wanted else {}
            return row | self._features(own)

        kept, count = at_times(visited, length, times), len(times)
        row = kept.observables(with_fermions=True)
        if not self.observer.needs_matrices:
            row |= self.observer.of_eigenvalues(row["eigenvalues"].flatten(1))
        chunk = by_chain(row | self._coefficients(kept))
        if self.observer.needs_matrices or self.regions:
            # Rounding may depend on the batch. So a draw has a fixed place in one of a fixed size.
            most = _BATCH_ENTRIES if visited.state.energy.is_cpu else _ON_A_GPU
            size = int(np.clip(most // (chains * math.prod(visited.space.shape)), 1, 32))
            before = first_draw % size
            padded = np.pad(np.arange(count), (before, -(before + count) % size), mode="edge")
            parts = [
                by_chain(of_matrices(at_times(kept, count, batch), first_draw - before + k * size))
                for k, batch in enumerate(padded.reshape(-1, size))
            ]
            chunk |= {
                name: np.concatenate([each[name] for each in parts], 1)[:, before:][:, :count]
                for name in parts[0]
            }
        return self.labelled(chunk)
