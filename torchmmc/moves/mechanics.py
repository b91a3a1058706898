"""The transitions of matrices on a thermal circle. Chains in one vacuum share their tuning."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels.angles import Pairs
from torchmmc.backends.kernels.lanes import LANES
from torchmmc.chains.many_steps import AnglePlan, Plan
from torchmmc.chains.proposals import Outcome
from torchmmc.data import Array
from torchmmc.hermitian import pack, per_chain, unpack
from torchmmc.moves.angles import AngleTuning, Rows, free_pairs, pooled
from torchmmc.moves.effective_masses import are_far_from_zero, fit_masses, log_mass_changes
from torchmmc.moves.hmc import Hmc
from torchmmc.moves.mirror import IMAGE_INTERVAL, Image
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.randomness import integers
from torchmmc.saving import from_tree, to_tree
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.spaces.whitening import QUARTER_TURN
from torchmmc.targets.target import Target

_CONFIRM_INTERVAL = 128  # steps
_ORBIT_INTERVALS = 4, 64  # the least and the most
_STEP_BY_TORCH = 8e-4  # seconds, for each of the ten or so forces of a compiled step
_TESTS = 2  # of the angles in a step


def _homes(setup: Setup) -> Rows:
    return np.array(setup.placement.chosen or [0] * len(setup.chains))


def _with_rows(values: Array, homes: Rows) -> Array:
    """A vacuum that is new to the tuning begins with that of the last."""
    return values[np.arange(max(homes.max() + 1, len(values))).clip(max=len(values) - 1)]


def _gain(step: Step) -> float:
    return step.warming_up * max(0.04, 0.5 / (1 + step.number / 15))


class WhitenedHmc(Hmc):
    """HMC whose mass is that of a free field: its m² is learned, and it follows the angles."""

    chains: MechanicsChains

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.keys, self.kept_steps, self.homes = Hmc.keys, set(), _homes(setup)
        self.masses = _with_rows(self.chains.field.whitening.masses[:1].cpu().numpy(), self.homes)
        self.step_size = self.settings.step_size or QUARTER_TURN / 2

    def _first_length(self) -> int:
        return 2

    def _integrator(self) -> str:
        return self.settings.integrator or "omelyan"

    def _overhead(self) -> float:
        return 12.0

    def _fit_knots(self, first: bool = False) -> None:
        pass

    def _make_mass(self) -> None:
        self.chains.set_masses(self.chains.field.angles.new_tensor(self.masses[self.homes]))

    def _limit_step(self) -> None:
        """Longer steps gain nothing. A free field would accept any."""
        self.step_size = self.settings.step_size or min(self.step_size, QUARTER_TURN)
        self.tuner.largest = min(self.tuner.largest, QUARTER_TURN)

    def begin(self, generator: torch.Generator) -> None:
        logs = fit_masses(self.chains, generator).log()
        self.masses = np.exp(pooled(logs, self.homes, len(self.masses), np.log(self.masses)))
        super().begin(generator)
        self._limit_step()

    def apply(self, step: Step) -> list[Outcome]:
        if step.number % _CONFIRM_INTERVAL == _CONFIRM_INTERVAL - 1:
            self.chains.confirm_compiled()
        return super().apply(step)

    def _batch(self) -> tuple[int, int]:
        return len(self.chains) * self.chains.lattice.sites, self.chains.field.modes.numel()

    def learn(self, step: Step) -> None:
        self._limit_step()
        super().learn(step)
        if step.number < self.setup.window_ends[-1]:
            changes = _gain(step) * log_mass_changes(self.chains, step.generator)
            self.masses = self.masses * np.exp(pooled(changes, self.homes, len(self.masses), 0))
            self._make_mass()

    def parameters(self) -> dict[str, Any]:
        """`coarseness` is the spacing times the highest mass in the heaviest vacuum."""
        lattice, mass = self.chains.lattice, math.sqrt(self.masses[self.homes.min(), 0].max())
        return super().parameters() | {"coarseness": mass / (lattice.sites * lattice.temperature)}

    def state(self) -> dict[str, Any]:
        return super().state() | {"masses": self.masses}

    def restore(self, state: dict[str, Any]) -> None:
        self.masses = _with_rows(state["masses"], self.homes)
        super().restore(state)


class Angles(Transition):
    """It stands after `WhitenedHmc`, whose masses it takes."""

    name = "angles"
    chains: MechanicsChains

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.homes = _homes(setup)
        self.tuning = AngleTuning.first(self.chains.target.N, self.homes.max() + 1)
        self._free: tuple[Tensor, Pairs] | None = None  # with the masses that they belong to

    @staticmethod
    def serves(target: Target) -> bool:
        return bool(target.lattice and target.lattice.gauged)

    def _plan(self) -> AnglePlan:
        whitening = self.chains.field.whitening
        if not self._free or self._free[0] is not whitening.masses:
            self._free = whitening.masses, free_pairs(whitening)
        return self.tuning.plan(self.chains.target.N, self._free[1], self.homes, _TESTS)

    def apply(self, step: Step) -> list[Outcome]:
        gain, chains = _gain(step), self.chains
        outcomes = self.tuning.move(chains, self._plan(), self.homes, gain, step.generator)
        if not self.rests(step.number):
            outcomes.append(self.tuning.turn(chains, self.homes, 2 * gain, step.generator))
        return outcomes

    def rests(self, number: int) -> bool:
        return number % self._orbit_interval(number) > 0 or not are_far_from_zero(self.chains)

    def _orbit_interval(self, number: int) -> int:
        """That move takes a whole step through torch, which must not outweigh the compiled ones."""
        chains, compiled = self.chains, self.chains.compilation.compiled
        if number < self.setup.warmup or not compiled:
            return _ORBIT_INTERVALS[0]
        seconds = compiled.seconds * len(chains) * math.ceil(chains.lattice.sites / LANES)
        return int(np.clip(_STEP_BY_TORCH / seconds, *_ORBIT_INTERVALS))

    def joined(self, plan: Plan) -> Plan:
        return replace(plan, angles=self._plan())

    def parameters(self) -> dict[str, Any]:
        return {"angle_updates": round(float(self.tuning.updates[self.homes[0]]))}

    def state(self) -> dict[str, Any]:
        return dict(to_tree(self.tuning))

    def restore(self, state: dict[str, Any]) -> None:
        self.tuning = from_tree(
            AngleTuning, {k: _with_rows(v, self.homes) for k, v in state.items()}
        )


class _ImageAtAllTimes(Image):
    """To transpose the matrices is a symmetry of the kinetic term if time is reversed too."""

    def propose(self, phi: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        elements = self.group.elements[integers(generator, len(self.group), phi.shape[:1])]
        each = elements.repeat_interleave(phi.shape[1], 0)
        images = self.group.images(pack(phi).flatten(0, 1), each).reshape(phi.shape)
        images = torch.where(per_chain(elements[:, -1, -1] < 0, images), images.flip(1), images)
        return unpack(images), elements.new_zeros(len(phi))


class MechanicsImages(Transition):
    """The discrete symmetries of the potential, its mirror among them."""

    name = "images"
    chains: MechanicsChains

    def apply(self, step: Step) -> list[Outcome]:
        group = self.chains.target.static.symmetries
        if step.number % IMAGE_INTERVAL == 0 and len(group) > 1:
            self.chains.move_matrices(_ImageAtAllTimes(group), step.generator)
        return []

    def rests(self, number: int) -> bool:
        return True

    def joined(self, plan: Plan) -> Plan:
        return replace(plan, images=(self.chains.target.static.symmetries.elements, IMAGE_INTERVAL))
