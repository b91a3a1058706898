"""Tuning the cluster move: the paper's scan by hand, done by the chains as they warm up."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.moves.base import Outcome
from torchmmc.moves.cluster import PAPER_SETTINGS, Cluster
from torchmmc.moves.spectrum import mirrored
from torchmmc.randomness import integers
from torchmmc.settings import SamplerSettings
from torchmmc.vacua.catalogue import Array


def squared_jump(before: Tensor, after: Tensor, even: bool) -> Tensor:
    """How far spectra (..., N) have moved. Under an even action a mirror image is no move."""
    before, after = before.sort(-1).values, after.sort(-1).values
    distance = (after - before).square().sum(-1)
    return distance.minimum((mirrored(after) - before).square().sum(-1)) if even else distance


def expected_jump(outcome: Outcome, even: bool) -> Tensor:
    jump = outcome.probability * squared_jump(outcome.before, outcome.proposed, even)
    return jump.nan_to_num(nan=0.0, posinf=0.0)


class ClusterScan:
    """Each chain tries settings drawn from a grid; each setting keeps its best-scoring value.

    The score is the expected squared jump of the spectrum, so settings that escaped a false
    vacuum win, and otherwise those that best stir the true one. A user's value is a grid of one.
    """

    def __init__(self, settings: SamplerSettings, n: int) -> None:
        grids = {
            "sigma_alpha": np.geomspace(0.5, min(0.1, 1 / n), 5).tolist(),
            "mu_beta": [0.35, 0.05, 0.7, 1.2],
            "sigma_beta": [0.3, 0.1, 0.6],
            "flip_probability": [0.3, 0.05, 0.6],
        }
        self.grids: dict[str, list[float]] = {
            key: grids[key] if getattr(settings, key) is None else [getattr(settings, key)]
            for key in PAPER_SETTINGS
        }
        # For each value, its summed score and its number of trials.
        self.tallies: dict[str, Array] = {k: np.zeros((2, len(v))) for k, v in self.grids.items()}
        self._picks: dict[str, Tensor] = {}

    def trial(self, chains: int, generator: torch.Generator) -> Cluster:
        values = {}
        for key, grid in self.grids.items():
            self._picks[key] = integers(generator, len(grid), (chains,))
            options = torch.tensor(grid, dtype=torch.float64, device=generator.device)
            values[key] = options[self._picks[key]].unsqueeze(1)
        return Cluster(**values)

    def score(self, outcome: Outcome, even: bool) -> None:
        """Credit the outcome of the latest trial."""
        jumps = expected_jump(outcome, even).cpu().numpy()
        for key, tally in self.tallies.items():
            picks = self._picks[key].cpu().numpy()
            np.add.at(tally[0], picks, jumps)
            np.add.at(tally[1], picks, 1)

    def best(self) -> dict[str, float]:
        """With nothing to go on, this is the first of each grid: the paper's value."""
        return {
            key: self.grids[key][int((scores / np.maximum(trials, 1)).argmax())]
            for key, (scores, trials) in self.tallies.items()
        }
