"""The hop: carry one eigenvalue to anywhere in a fixed range. It changes the filling of cuts."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.data import Array
from torchmmc.moves.transition import Step, Transition
from torchmmc.randomness import categorical, uniform
from torchmmc.spaces.landscape import Landscape


class Hop(EigenvalueMove):
    """Draw `tries` eigenvalues and `tries` places, and swap one pair.

    The places come from cells that are equally likely: those between the `marks`, and a few of
    equal width that cover (−reach, reach). The pair is picked by how well it would be accepted.
    The way back has the same draws, with the eigenvalue's old value among the places. So the
    Hastings factor is the ratio of the two chances of drawing the place and picking the pair. An
    action without a shortcut gets a single, blind try.
    """

    name = "hop"

    def __init__(self, reach: float, tries: int = 16, marks: Array | None = None) -> None:
        marks = np.zeros(0) if marks is None else marks
        self.tries = tries
        self.edges = torch.from_numpy(
            np.union1d(np.linspace(-reach, reach, 2 + len(marks) // 4), marks)
        )

    def _log_widths(self, places: Tensor) -> Tensor:
        return self.edges.diff().log()[torch.bucketize(places.contiguous(), self.edges[1:-1])]

    def _propose_on(
        self, landscape: Landscape, eigenvalues: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        chains, n = eigenvalues.shape
        tries = self.tries if landscape.after_hops else 1
        movers = uniform(generator, (chains, n)).topk(min(tries, n)).indices
        self.edges = edges = self.edges.to(eigenvalues.device)
        cells = uniform(generator, (chains, tries)) * (len(edges) - 1)
        places = edges[cells.long()] + cells.frac() * edges.diff()[cells.long()]

        forth = self.log_pick_chances(landscape, eigenvalues, movers, places)
        pair = categorical(generator, forth).unsqueeze(1)
        mover, place = movers.gather(1, pair // tries), pair % tries
        origin = eigenvalues.gather(1, mover)
        proposed = eigenvalues.scatter(1, mover, places.gather(1, place))
        back = self.log_pick_chances(landscape, proposed, movers, places.scatter(1, place, origin))

        log_hastings = back.gather(1, pair) - forth.gather(1, pair)
        log_hastings += self._log_widths(places.gather(1, place)) - self._log_widths(origin)
        reached = (origin > edges[0]) & (origin < edges[-1])  # or no hop leads back
        return proposed, torch.where(reached, log_hastings, -math.inf).squeeze(1)

    def log_pick_chances(
        self, landscape: Landscape, eigenvalues: Tensor, movers: Tensor, places: Tensor
    ) -> Tensor:
        """The log of the chance of each pair of a mover and a place, as (chains, movers × places).

        The chances are in proportion to Barker's rate 1/(1 + exp ΔA).
        """
        if landscape.after_hops is None:
            return torch.zeros_like(places)
        origins = eigenvalues.gather(1, movers)
        left = (origins.unsqueeze(2) - eigenvalues.unsqueeze(1)).scatter_(2, movers.unsqueeze(2), 1)
        met = places.unsqueeze(2) - eigenvalues.unsqueeze(1)
        own = places.unsqueeze(1) - origins.unsqueeze(2)
        repulsion = _log(met).sum(2).unsqueeze(1) - _log(own) - _log(left).sum(2, keepdim=True)
        action = landscape.after_hops(eigenvalues, movers, places)
        gain = 2 * repulsion - (action - landscape.action(eigenvalues)[:, None, None])
        gain += self._log_widths(places).unsqueeze(1) - self._log_widths(origins).unsqueeze(2)
        gain = gain.nan_to_num(nan=-1e30, neginf=-1e30)
        return torch.nn.functional.logsigmoid(gain).flatten(1).log_softmax(1)


class Hops(Transition):
    name = "hop"
    keys = ("hop_proposals",)
    occasional = gives_moves = True
    reach = 1.0

    def usual_count(self, step: Step) -> int:
        return 1

    def moves(self, step: Step) -> list[EigenvalueMove]:
        count = self.settings.hop_proposals
        if count is None:
            # Without a search, warm-up's hops must find the filling.
            seeking = not self.setup.placement.steered
            count = self.usual_count(step) + 3 * (step.warming_up and seeking)
        return [self._hop] * count

    @cached_property
    def _hop(self) -> Hop:
        return Hop(self.reach, marks=self.setup.placement.marks)

    def refit(self, last: bool) -> None:
        """Set the range: far enough for a small outlying cut, and for every known vacuum."""
        eigenvalues = self.chains.eigenvalues()
        largest = max(float(eigenvalues.abs().max()), self.setup.placement.extent)
        self.reach = max(4 * float(eigenvalues.square().mean().sqrt()), 1.2 * largest) or 1.0
        self.restore(self.state())

    def state(self) -> dict[str, Any]:
        return {"reach": self.reach}

    def restore(self, state: dict[str, Any]) -> None:
        self.reach = state["reach"]
        vars(self).pop("_hop", None)


class ManyHops(Hops):
    """Several hops in a step, for a sampler without HMC, where they do the local work too."""

    def usual_count(self, step: Step) -> int:
        return max(4, self.chains.target.N // 4)


def _log(differences: Tensor) -> Tensor:
    """A quick logarithm.

    Single precision will do: the scores only guide the pick, alike on both ways.
    """
    return differences.float().abs_().log_()
