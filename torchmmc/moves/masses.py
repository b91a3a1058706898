"""How HMC gets its mass in each space, and what else goes with that mass."""

import itertools
import math
from typing import Any

import numpy as np
import torch

from torchmmc.backends.masses import HessianMass
from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.moves.directions import Directions
from torchmmc.moves.effective_masses import (
    circle_of,
    fit_masses,
    log_mass_changes,
    pooled,
    set_masses,
)
from torchmmc.moves.transition import Setup, Step
from torchmmc.saving import from_tree, to_tree
from torchmmc.spaces.whitening import QUARTER_TURN

_SECONDS_EACH, _SECONDS_BY_TORCH = 3e-5, 1e-3  # that a step takes however small it is
_BESIDE_PSEUDOFERMIONS = 25.0  # forces, that their exact solves and the dense matrices are worth


def late_steps(ends: list[int], count: int) -> set[int]:
    """So many step numbers in the last two thirds of each window of warm-up."""
    return {
        int(number)
        for first, last in itertools.pairwise(ends)
        for number in np.linspace(first + (last - first) / 3, last - 1, count)
    }


def fading_gain(number: int) -> float:
    """The weight of this step of warm-up in a running mean that forgets the start."""
    return max(0.04, 0.5 / (1 + number / 15))


class OwnMass:
    """The space's own mass, with nothing to learn. Its subclasses learn one.

    Attributes:
        keys: the `sampler.*` keys that it reads.
        from_vacua: whether it takes its mass from the placement.
        first_step, largest_step, first_length: of HMC's trajectories.
        brief: whether trajectories stay at one step, since another move does their work.
    """

    keys: tuple[str, ...] = ()
    from_vacua = brief = False
    first_step, largest_step, first_length = 0.1, 1e30, 4

    def __init__(self, setup: Setup) -> None:
        self.setup, self.chains = setup, setup.chains
        self.mass = self.chains.space.motion()

    @property
    def kind(self) -> str | None:
        """The kind of mass, which a resumed run must find again."""
        return None

    def integrator(self) -> str:
        return "omelyan"

    def overhead(self) -> float:
        """What the rest of a step costs, in forces. Timing it would make runs irreproducible."""
        if self.chains.target.draw:
            return _BESIDE_PSEUDOFERMIONS
        if not (seconds := self.chains.backend.seconds(1)):
            return 8.0
        return 5 + (_SECONDS_EACH if self.chains.makes_many_steps else _SECONDS_BY_TORCH) / seconds

    def begin(self, generator: torch.Generator) -> None:
        """Make a first mass, before the first step."""

    def learn(self, step: Step) -> None:
        """Take note of the chains, after each step of warm-up."""

    def refit(self) -> float | None:
        """Fit the mass at a window's end. If the step size must begin anew, return a factor."""
        return None

    def freeze(self) -> None:
        """Fix the mass at the end of warm-up."""

    def parameters(self) -> dict[str, Any]:
        return {}

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what `state` gave."""


class MatrixMass(OwnMass):
    """The `Stiffness` of the action, changed along the few `Directions` that are unlike it."""

    keys = ("fourier_acceleration",)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings, self.target = setup.settings, self.chains.target
        self.knots, self.directions = np.zeros((2, 0)), Directions()
        by_hand = settings.step_size or settings.leapfrog_steps
        self.brief = isinstance(setup.placement.mass, HessianMass) and not by_hand
        self.first_length = 1 if self.brief else self.first_length
        self.learns = settings.fourier_acceleration and not self.target.masses.trivial
        wanted = self.learns * Directions.steps_wanted(self.target, len(self.chains))
        self.kept_steps = late_steps([0, *setup.window_ends[:-1]], wanted)

    @property
    def kind(self) -> str | None:
        return self.target.masses.kind if self.learns else None

    def integrator(self) -> str:
        """The default integrator.

        High orders pay for N² degrees of freedom, unless one long step will do anyway, or the force
        is as rough as that of pseudofermions.
        """
        plain = not (self.knots.size or self.target.draw)
        return "leapfrog" if self.brief else "omelyan4" if plain else "omelyan"

    def _fit_knots(self) -> None:
        if self.learns:
            new = self.target.masses.knots(self.chains.points(), always=bool(self.knots.size))
            self.knots = new if new.size else self.knots

    def _make_mass(self) -> None:
        self.mass = self.directions.added_to(self.target.masses.mass(self.knots), self.target)

    def begin(self, generator: torch.Generator) -> None:
        self._fit_knots()
        self._make_mass()

    def learn(self, step: Step) -> None:
        if step.number in self.kept_steps:
            self.directions.keep(self.chains.points())

    def refit(self) -> float | None:
        was_unit, old = not self.knots.size, self.directions
        self._fit_knots()
        if old.draws:
            self.directions = old.refitted(self.target, self.target.masses.mass(self.knots))
        self._make_mass()
        if was_unit and self.knots.size:
            return math.sqrt(self.knots[1].max()) / 2
        # A stiff direction sets the step size.
        return 1.0 if (self.directions.ratios > 1).any() != (old.ratios > 1).any() else None

    def freeze(self) -> None:
        self.directions.draws = []

    def state(self) -> dict[str, Any]:
        return {"knots": self.knots, **to_tree(self.directions)}

    def restore(self, state: dict[str, Any]) -> None:
        self.knots, self.directions = state["knots"], from_tree(Directions, state)
        self._make_mass()


class EigenvalueMass(OwnMass):
    """The Hessian of the free energy at the nearest of its minima."""

    from_vacua = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.mass = setup.placement.mass

    def integrator(self) -> str:
        """Leapfrog: high orders do not pay, since the force is singular."""
        return "leapfrog"

    def begin(self, generator: torch.Generator) -> None:
        if not isinstance(self.mass, HessianMass):
            raise InputError(
                "HMC on the eigenvalues found no minimum of the free energy to take its mass "
                "from; check that the action is bounded below, or use sampler=hmc"
            )


class FreeFieldMass(OwnMass):
    """The mass of `Whitening`, whose m² it learns. Chains in one vacuum share them."""

    # Longer steps gain nothing, and a free field would accept any.
    first_step, largest_step, first_length = QUARTER_TURN / 2, QUARTER_TURN, 2

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.homes = setup.homes
        self.masses = self.chains.state.masses[:1].cpu().numpy()[0 * setup.rows(1)]

    def overhead(self) -> float:
        return 12.0

    def _set(self, masses: Array) -> None:
        self.masses = masses
        set_masses(self.chains, self.chains.state.masses.new_tensor(masses[self.homes]))

    def begin(self, generator: torch.Generator) -> None:
        logs = fit_masses(self.chains, generator).log()
        self._set(np.exp(pooled(logs, self.homes, len(self.masses), np.log(self.masses))))

    def learn(self, step: Step) -> None:
        if step.number < self.setup.window_ends[-1]:
            changes = fading_gain(step.number) * log_mass_changes(self.chains, step.generator)
            self._set(self.masses * np.exp(pooled(changes, self.homes, len(self.masses), 0)))

    def parameters(self) -> dict[str, Any]:
        """The `coarseness`: the spacing times the highest mass in the heaviest vacuum."""
        spacing = circle_of(self.chains).lattice.spacing
        return {"coarseness": spacing * math.sqrt(self.masses[self.homes.min(), 0].max())}

    def state(self) -> dict[str, Any]:
        return {"masses": self.masses}

    def restore(self, state: dict[str, Any]) -> None:
        self._set(state["masses"][self.setup.rows(len(state["masses"]))])
