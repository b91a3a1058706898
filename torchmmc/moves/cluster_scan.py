"""The cluster move as a transition: the paper's scan by hand is done by the chains in warm-up."""

from typing import Any

import numpy as np
from torch import Tensor

from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.moves.cadence import expected_jump
from torchmmc.moves.cluster import PAPER_SETTINGS, Cluster, PaperCluster
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.randomness import integers


class PaperClusters(Transition):
    """The printed rule, at the paper's settings or the user's."""

    name = "paper_cluster"
    keys = ("cluster_proposals", *PAPER_SETTINGS)
    occasional = gives_moves = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.given = {k: v for k in PAPER_SETTINGS if (v := getattr(self.settings, k)) is not None}
        self.values = PAPER_SETTINGS | self.given

    def moves(self, step: Step) -> list[EigenvalueMove]:
        return [PaperCluster(**self.values)] * self.settings.clusters

    def parameters(self) -> dict[str, Any]:
        return self.values


class Clusters(PaperClusters):
    """Exact cluster moves that tune their settings.

    Each chain tries settings drawn from a grid; each setting keeps its best-scoring value.

    The score is the expected squared jump of the spectrum, so settings that escaped a false
    vacuum win, and otherwise those that best stir the true one. A user's value is a grid of one.
    """

    name = "cluster"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.grids: dict[str, list[float]] = {
            "sigma_alpha": np.geomspace(0.5, min(0.1, 1 / self.chains.target.N), 5).tolist(),
            "mu_beta": [0.35, 0.05, 0.7, 1.2],
            "sigma_beta": [0.3, 0.1, 0.6],
            "flip_probability": [0.3, 0.05, 0.6],
        } | {key: [value] for key, value in self.given.items()}
        # For each value, its summed score and its number of trials.
        self.tallies = {key: np.zeros((2, len(grid))) for key, grid in self.grids.items()}
        self._picks: dict[str, Tensor] = {}

    def moves(self, step: Step) -> list[EigenvalueMove]:
        values: dict[str, Any] = dict(self.values)
        for key, grid in self.grids.items() if step.warming_up else ():
            self._picks[key] = integers(step.generator, len(grid), self.chains.state.energy.shape)
            values[key] = self.chains.state.energy.new_tensor(grid)[self._picks[key], None]
        return [Cluster(**values)] * self.settings.clusters

    def learn(self, step: Step) -> None:
        for outcome in step.outcomes.get(self, []):
            jumps = expected_jump(outcome, self.chains.target.traits.even).cpu().numpy()
            for key, tally in self.tallies.items():
                picks = self._picks[key].cpu().numpy()
                np.add.at(tally[0], picks, jumps)
                np.add.at(tally[1], picks, 1)

    def freeze(self) -> None:
        """Fix the best settings. With nothing to go on, those are the paper's values."""
        self.values = {
            key: self.grids[key][int((scores / np.maximum(trials, 1)).argmax())]
            for key, (scores, trials) in self.tallies.items()
        }

    def state(self) -> dict[str, Any]:
        return {"values": self.values, "tallies": self.tallies}

    def restore(self, state: dict[str, Any]) -> None:
        self.values, self.tallies = state["values"], state["tallies"]
