"""Putting the vacua of a trace action to use: where chains start, jump and take their mass."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchmmc.analysis.catalogue import Catalogue, cuts, distances
from torchmmc.chains.eigenvalues import EigenvalueChains
from torchmmc.chains.observables import preview
from torchmmc.chains.spectrum import mirrored
from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.kernels.vacuum_frames import VacuumFrames
from torchmmc.machine import CPU
from torchmmc.moves.jump import Jump
from torchmmc.moves.transition import Setup
from torchmmc.targets import make_target
from torchmmc.targets.general import Target
from torchmmc.vacua.finder import Finder
from torchmmc.vacua.minima.log_gas import log_gas, separated
from torchmmc.vacua.minima.search import RELEVANT, covering, search

log = logging.getLogger("torchmmc")

MOST_FRAMES = 8
_NEGLIGIBLE, _MOST_PREVIEWS = -25.0, 200  # the first is a log weight


class Guide(Finder):
    """The search runs for every sampler, so that the summary can say where the chains sit."""

    may_steer = gives_mass = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.steers = self.may_steer and self.settings.search
        self.catalogue: Catalogue | None = None
        self.framed: list[int] = []
        self._previewed: tuple[Catalogue | None, Catalogue | None] = None, None
        self.even = self.chains.target.even
        spectral = make_target(self.chains.target.action, CPU).spectral
        assert spectral
        self.potential = spectral.potential
        self.gas = log_gas(self.potential, self.chains.target.N)

    @staticmethod
    def serves(target: Target) -> bool:
        return target.on_eigenvalues

    def begin(self, generator: torch.Generator) -> None:
        self.catalogue = search(self.potential, self.even)
        chains, device = self.chains, self.chains.target.device
        spectra = chains.eigenvalues()[:, 0].cpu()
        if self.catalogue and self.steers and self.setup.warmup:
            best = self.catalogue.minima[self.catalogue.peak(0)]
            filling = [len(cut) for cut in cuts(best)]
            log.info("search: the chains start in the heaviest phase, with filling %s", filling)
            chains.relocate(torch.from_numpy(best).expand_as(spectra).to(device), generator)
        elif not chains.holds_matrices and not torch.equal(
            separated(spectra, self.gas.walls), spectra
        ):
            # Equal eigenvalues cannot move: let them slide apart to the nearest minimum.
            distinct, index = spectra.unique(dim=0, return_inverse=True)
            minima, found = self.gas.minimise(distinct)
            slid = torch.where(
                found.isfinite()[:, None], minima, separated(distinct, self.gas.walls)
            )
            chains.relocate(slid[index].to(device), generator)
        self._frame()

    def rests(self, number: int) -> bool:
        return True

    def refit(self, last: bool) -> None:
        if self.gives_mass:
            self._frame()

    def _frame(self) -> None:
        """Choose the vacua that get a frame: the heavy ones, and for HMC the occupied ones."""
        occupied: list[int] = []
        if self.gives_mass:
            self.catalogue = self.surveyed()
            if self.catalogue is None:
                raise InputError(
                    "HMC on the eigenvalues found no minimum of the free energy to take its mass "
                    "from; check that the action is bounded below, or use sampler=hmc"
                )
            ranked = distances(self._spectra(), self.catalogue.minima, self.even).argsort(1)
            # Hops may take a chain on to the next fillings, unless jumps already cover those.
            occupied = ranked[:, : 1 if self.steers else 3].T.flatten().tolist()
        heavy: list[int] = []
        if self.catalogue and self.steers:
            heavy = np.flatnonzero(self.catalogue.log_weights > -RELEVANT).tolist()
            peaks = [self.catalogue.peak(phase) for phase in self.catalogue.phases[heavy]]
            heavy = peaks + heavy
        self.framed = list(dict.fromkeys(heavy[:1] + occupied + heavy))[:MOST_FRAMES]
        self._install()

    def known(self, final: bool) -> Catalogue | None:
        catalogue = self.surveyed() if final else self.catalogue
        if catalogue is not self._previewed[0]:
            self._previewed = catalogue, catalogue and self._with_previews(catalogue)
        return self._previewed[1]

    def _with_previews(self, catalogue: Catalogue) -> Catalogue:
        """The observables at each minimum that might move a mean, and NaN at the others."""
        target = self.chains.target
        previews: dict[str, Array] = {}
        for index in catalogue.notable(_NEGLIGIBLE)[:_MOST_PREVIEWS]:
            minimum = target.identity.new_tensor(catalogue.minima[index])
            pair = torch.stack([minimum, mirrored(minimum) if self.even else minimum])
            for name, mean in preview(EigenvalueChains(target, pair), self.setup.observer).items():
                previews.setdefault(name, np.full(len(catalogue.minima), np.nan))[index] = mean
        return replace(catalogue, previews=previews)

    def surveyed(self) -> Catalogue | None:
        """The catalogue, with the vacua added that the chains are in now."""
        return covering(self.potential, self.even, self.catalogue, self._spectra())

    def _spectra(self) -> Array:
        return self.chains.eigenvalues()[:, 0].cpu().numpy()

    def _install(self) -> None:
        if self.catalogue:
            self.setup.placed = True
            self.setup.extent = float(np.abs(self.catalogue.minima).max())
        if self.catalogue is None or not self.framed:
            return
        minima = self.catalogue.minima[self.framed]
        log_weights = self.catalogue.log_weights[self.framed]
        if self.even:
            images = -minima[:, ::-1]
            lopsided = np.abs(images - minima).max(1) > 0.05 * np.diff(minima).min(1)
            minima = np.concatenate([minima, images[lopsided]])
            log_weights = np.concatenate([log_weights, log_weights[lopsided]])
        log_chances = self._log_chances(minima, log_weights)
        jumps = self.steers and bool(log_chances.isfinite().any())
        if not (jumps or self.gives_mass):
            return

        points, device = torch.from_numpy(minima), self.chains.target.device
        factors = [torch.linalg.cholesky(self.gas.derivatives(x)[1]) for x in points.split(1)]
        frames = VacuumFrames(points.to(device), torch.cat(factors).to(device))
        self.setup.jump = Jump(frames, log_chances.to(device)) if jumps else None
        if walls := self.gas.walls:
            jacobian = walls.jacobian(frames.minima).unsqueeze(2)
            frames = VacuumFrames(walls.free(frames.minima), jacobian * frames.factors)
        self.chains.frames = frames

    def _log_chances(self, minima: Array, log_weights: Array) -> torch.Tensor:
        """Aim at other vacua by the root of their weight, and at the nearer of a mirror pair."""
        allowed = ~np.eye(len(minima), dtype=bool)
        if self.even:
            direct = distances(minima, minima, even=False)
            allowed &= direct <= distances(minima, minima, even=True) + 1e-9 * direct
        return torch.from_numpy(np.where(allowed, log_weights / 2, -np.inf)).log_softmax(1)

    def state(self) -> dict[str, Any]:
        return {"framed": self.framed, "catalogue": self.catalogue and vars(self.catalogue)}

    def restore(self, state: dict[str, Any]) -> None:
        self.framed = state.get("framed", [])
        # A Dirac ensemble of one matrix had no search in format 1.
        self.catalogue = Catalogue(**state["catalogue"]) if state.get("catalogue") else None
        self._install()


class Steering(Guide):
    """With `search` on, the chains start in the heaviest phase and jump between vacua."""

    keys = ("search",)
    may_steer = True


class SteeringAtWalls(Steering):
    """It gives `WallHmc` its mass."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.gives_mass = bool(self.gas.walls)


class SteeringWithMass(Steering):
    gives_mass = True
