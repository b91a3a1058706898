"""Putting the vacua of any other action to use: which chain samples which."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.analysis.atlas import Atlas, floored, separation
from torchmmc.hermitian import per_chain, unpack
from torchmmc.moves.transition import Setup
from torchmmc.targets.general import Target
from torchmmc.vacua.features import features
from torchmmc.vacua.finder import Finder
from torchmmc.vacua.sampled.carried import carried_vacua
from torchmmc.vacua.sampled.result import chart
from torchmmc.vacua.sampled.search import SampledSearch
from torchmmc.vacua.weights.priority import NOTICEABLE, shares

log = logging.getLogger("torchmmc")

_MOST_STARTS = 4  # of the run's own, among the seeds


def allot(atlas: Atlas, chains: int) -> list[int]:
    """A chain for each vacuum that could move a mean, and the rest in proportion to the weights."""
    if np.isnan(atlas.log_weights[0]):
        return [0] * chains
    apart = separation(atlas.centres, atlas.centres[0], np.maximum(atlas.scales, atlas.scales[0]))
    share = shares(atlas.log_weights)
    homes = np.flatnonzero(share * apart.clip(1, 1e4) > NOTICEABLE).tolist()[:chains] or [0]
    while len(homes) < chains:
        homes.append(int((share / (1 + np.bincount(homes, minlength=len(share)))).argmax()))
    return sorted(homes)


class Scouting(Finder):
    """Before warm-up it scouts and weighs. Then it starts the chains in the vacua that matter."""

    keys = ("search", "search_steps")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.atlas: Atlas | None = None
        self.homes: list[int] = []
        self.draws = self.paces = np.zeros(0)
        self.expedition: SampledSearch | None = None
        if self.settings.search and setup.warmup:
            target, starts = self.chains.target, self.chains.position().double().unique(dim=0)
            accelerated = self.settings.fourier_acceleration
            given = [("init", start) for start in starts[:_MOST_STARTS]]
            self.expedition = SampledSearch(
                target,
                accelerated,
                given,
                self.settings.search_steps,
                carried=carried_vacua(setup.carried, target.device),
            )

    @staticmethod
    def serves(target: Target) -> bool:
        return not target.on_eigenvalues

    def explore(self, chance: float, generator: torch.Generator) -> str | None:
        if self.expedition is None or self.expedition.found.finished:
            return None
        return self.expedition.step(chance, generator)

    def begin(self, generator: torch.Generator) -> None:
        expedition, self.expedition = self.expedition, None
        if expedition is None or not expedition.found.vacua:
            return
        atlas, vacua = chart(expedition, self.setup.observer), expedition.found.vacua
        self.homes = allot(atlas, len(self.chains.energy()))
        self.atlas = replace(atlas, allotted=self.homes[-1] > 0)
        draws = [vacua[home].draws for home in self.homes]
        self.draws = torch.stack([own[k % len(own)] for k, own in enumerate(draws)]).cpu().numpy()
        self.paces = np.array([vacua[home].step_size / vacua[0].step_size for home in self.homes])
        self._send_home(torch.ones_like(self.chains.energy(), dtype=torch.bool))
        used = " and ".join(str(atlas.fillings[home]) for home in sorted(set(self.homes)))
        count = f"{len(vacua)} {'vacuum' if len(vacua) == 1 else 'vacua'}"
        log.info("search: %s found; the chains start with filling %s", count, used)

    def _send_home(self, strays: Tensor) -> None:
        position = self.chains.position().double()
        self.setup.paces, self.setup.placed = position.new_tensor(self.paces), True
        homeward = torch.where(
            per_chain(strays, position), position.new_tensor(self.draws), position
        )
        self.chains.place(unpack(homeward))

    def refit(self, last: bool) -> None:
        """A light vacuum must still have its chain when the draws begin."""
        if self.atlas and self.atlas.allotted:
            labels = self.annotations()["vacuum"]
            self._send_home(labels != labels.new_tensor(self.homes))

    def freeze(self) -> None:
        self.refit(last=True)

    def annotations(self) -> dict[str, Tensor]:
        if self.atlas is None or len(self.atlas.centres) == 1:
            return {}
        seen = features(self.chains.target, self.chains.position())
        centres, scales = map(seen.new_tensor, (self.atlas.centres, floored(self.atlas.scales)))
        distances = ((seen[:, None] - centres) / scales).square() + 2 * scales.log()
        return {"vacuum": distances.sum(2).argmin(1).int()}  # as `nearest`, but on the device

    def known(self, final: bool) -> Atlas | None:
        return self.atlas

    def state(self) -> dict[str, Any]:
        search = self.expedition and self.expedition.state()
        return {"homes": self.homes, "draws": self.draws, "paces": self.paces} | {
            "atlas": self.atlas and vars(self.atlas),
            "search": search,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """A checkpoint of format 1 has nothing here, and its run goes on without an atlas."""
        search, atlas = state.pop("search", None), state.pop("atlas", None)
        if state:
            self.homes, self.draws, self.paces = state["homes"], state["draws"], state["paces"]
        if self.expedition and search:
            self.expedition.restore(search)
        elif state:
            self.expedition = None
        if atlas:
            self.atlas, self.setup.placed = Atlas(**atlas), True
            self.setup.paces = self.chains.energy().new_tensor(self.paces)
