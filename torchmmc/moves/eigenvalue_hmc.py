"""HMC on the eigenvalues of matrices, for an action that sees nothing else.

Its force costs O(N²), and its mass leaves no direction slow. It also moves in coordinates that have
no walls, whereas a trajectory of the matrices is rejected whenever it meets one.
"""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.backends.masses import HessianMass
from torchmmc.chains.chains import Chains
from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.moves.hmc import Hmc
from torchmmc.moves.masses import EigenvalueMass
from torchmmc.moves.transition import Setup, Step
from torchmmc.settings import SamplerSettings
from torchmmc.spaces.eigenvalues import Eigenvalues

_TRAJECTORIES = 4  # in a step, where they are compiled and so cost little beside the matrices


class EigenvalueHmc(Hmc, EigenvalueMove):
    """A transition that is its own move, and tunes itself on chains of eigenvalues."""

    name = "eigenvalue_hmc"
    keys = ()
    gives_moves = True
    _keeps_vectors = False

    def __init__(self, setup: Setup) -> None:
        target = setup.chains.target.reduced
        assert target
        own = Chains(target, setup.chains.eigenvalues()[:, 0])
        own.well = setup.placement.well
        plain = {"settings": SamplerSettings(), "mirrors": False, "key": None}
        super().__init__(replace(setup, chains=own, masses=EigenvalueMass, **plain))  # type: ignore[arg-type]
        self._numbers = range(1)
        # Without the search the matrices do all the moving that they can, as in the paper.
        self.needs_mass = bool(cast(Eigenvalues, own.space).walls) or setup.settings.search
        self.active = isinstance(self.masses.mass, HessianMass)

    @staticmethod
    def serves(setup: Setup) -> bool:
        return setup.chains.target.reduced is not None

    def rests(self, number: int) -> bool:
        return not self.active

    def begin(self, generator: torch.Generator) -> None:
        if isinstance(mass := self.masses.mass, HessianMass):
            minimum = mass.frames.minima[:1].expand(len(self.chains), -1)
            self.chains.place(cast(Eigenvalues, self.chains.space).walls.confined(minimum))
            super().begin(generator)

    def moves(self, step: Step) -> list[EigenvalueMove]:
        many = self.active and not step.warming_up and self.chains.makes_many_steps
        count = _TRAJECTORIES if many else 1
        self._numbers = range(count * step.number, count * (step.number + 1))
        return [self] if self.active else []

    def learn(self, step: Step) -> None:
        if self.active:
            super().learn(step)

    def refit(self, last: bool) -> None:
        if self.active:
            super().refit(last)

    def freeze(self) -> None:
        if self.active:
            super().freeze()

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Make a few trajectories of the eigenvalues.

        The trajectories have had their own tests, so the factor lets the sampler's pass.
        """
        ascending, order = eigenvalues.sort(1)
        self.chains.place(ascending)
        before = self.chains.state
        steps, _ = self.chains.advance(self.plan(self._numbers), generator)
        after, self._acceptance = self.chains.state, steps.hmc.probability
        moved = steps.hmc.accepted.view(len(order), -1).any(1)
        gain = (after.action - after.repulsion) - (before.action - before.repulsion)
        return eigenvalues.scatter(1, order, after.eigenvalues), gain.where(moved, -torch.inf)

    def parameters(self) -> dict[str, Any]:
        return {}
