"""The moves of the holonomy, and their tuning. The updates of its angles run on the host.

At fixed matrices the action of the angles is a sum over pairs, so many updates cost little. But
the matrices hold the angles back. At fixed whitened coordinates they give way, as they would in a
free model. The updates then follow that model's exact action, and one accept test corrects for
the difference.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.kernels import angles as jit_angles
from torchmmc.backends.kernels.angles import CHANGE, LAST, RATE, Pairs
from torchmmc.backends.system import jittered_step_sizes
from torchmmc.chains.many_steps import AnglePlan
from torchmmc.chains.proposals import Outcome
from torchmmc.data import Array
from torchmmc.hermitian import dot
from torchmmc.moves.orbits import orbit_hmc
from torchmmc.randomness import integers
from torchmmc.saving import stored
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.spaces.circle_observables import Field
from torchmmc.spaces.time_lattice import modes_of
from torchmmc.spaces.whitening import Whitening

Rows = NDArray[np.int64]

_POINTS = 129  # of the free model's table
_SWEEPS = 3  # at fixed matrices
_MOST_SWEEPS = 20  # at fixed coordinates; by then the angles have forgotten their start
_ORBIT_STEPS = 5
_UPDATE_RATE, _TEST_RATE, _ORBIT_RATE = 0.45, 0.5, 0.7


def free_pairs(whitening: Whitening) -> Pairs:
    """What the matrices of a free model add for a pair of angles, once they are integrated out."""
    grid = whitening.angles.new_tensor(np.linspace(0, 2 * np.pi, _POINTS))
    stiffness = whitening.stiffness_at(grid.expand(len(whitening.angles), 1, -1))
    table = (stiffness + whitening.mass_terms[:, :1]).log_().sum((1, 2, 3)).cpu().numpy()
    return Pairs(table, np.zeros((len(table), 0, 0, 0), complex), np.zeros(len(table)))


def _kinetic_pairs(field: Field) -> Pairs:
    own, (chains, sites, _, n, _) = field.whitening, field.modes.shape
    powers = field.modes.square().sum(2) / own.narrowing[:, :, 0].square()
    harmonics = np.array(own.lattice.harmonics(n))[:, None]
    turns = np.outer(1 + np.arange(len(harmonics)), np.arange(sites)) * 2 * np.pi / sites
    waves = (harmonics / 2 * np.exp(1j * turns)) @ powers.flatten(2).cpu().numpy()
    waves = waves.reshape(chains, -1, n, n)
    path = np.ones(chains) if own.path is None else own.path.cpu().numpy()
    return Pairs(np.zeros((chains, 0)), waves + waves.conj().swapaxes(2, 3), path / sites)


def _updated(
    field: Field, pairs: Pairs, widths: Array, counts: Rows, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The new angles, and what the kernel says of each chain."""
    angles, key = field.angles.cpu().numpy().copy(), int(integers(generator, 2**62, (1,)))
    on_path = field.whitening.path is not None
    result = jit_angles.update_all(angles, pairs, widths.copy(), counts, on_path, key)
    return field.angles.new_tensor(angles), field.angles.new_tensor(result)


def at_fixed_matrices(
    chains: MechanicsChains, plan: AnglePlan, generator: torch.Generator
) -> Outcome:
    """Its `probability` is the rate of all updates, and `accepted` is the verdict on the last."""
    old, counts = chains.field, np.full(len(chains), plan.sweeps)
    angles, result = _updated(old, _kinetic_pairs(old), plan.widths[:, 0], counts, generator)
    chains.field = old.with_angles(angles)
    return Outcome("angles", result[:, RATE], result[:, LAST] > 0, old.angles, angles)


def at_fixed_coordinates(
    chains: MechanicsChains, plan: AnglePlan, generator: torch.Generator
) -> tuple[Outcome, Tensor]:
    """With the rate of the updates. They are reversible for the repulsion and the free pairs."""
    old = chains.field
    angles, result = _updated(old, plan.free, plan.widths[:, 1], plan.updates, generator)
    whitening = replace(old.whitening, angles=angles)
    ratios = whitening.scales / old.whitening.scales
    new = Field.of(modes := ratios * old.modes, whitening, chains.target.potential(modes))
    way_back = result[:, CHANGE] - whitening.repulsion + old.whitening.repulsion
    log_hastings = way_back + ratios.log_().flatten(1).sum(1)
    return chains.attempt("holonomy", new, log_hastings, generator), result[:, RATE]


def along_the_orbit(chains: MechanicsChains, sizes: Tensor, generator: torch.Generator) -> Outcome:
    """X → UXU† at fixed angles, which V does not see. Far from zero, HMC is slow at it."""
    field, stiffness = chains.field, chains.field.whitening.stiffness

    def gradient(packed: Tensor) -> Tensor:
        return modes_of(stiffness * modes_of(packed))

    def energy(packed: Tensor) -> Tensor:
        return dot(stiffness * (modes := modes_of(packed)), modes) / 2

    sizes = jittered_step_sizes(sizes, len(chains), generator)
    outcome = orbit_hmc(energy, gradient, field.packed, sizes, _ORBIT_STEPS, generator)
    modes = outcome.choose(modes_of(outcome.proposed), field.modes)
    chains.field = Field.of(modes, field.whitening, field.potential)
    return outcome


def pooled(values: Tensor, rows: Rows, count: int, otherwise: Array | float) -> Array:
    """(count, ...): the mean over the chains of each row, or `otherwise` where it has none."""
    members = rows == np.arange(count)[:, None]
    sizes = members.sum(1).reshape(-1, *[1] * (values.ndim - 1))
    return np.where(
        sizes > 0, np.tensordot(members, values.cpu().numpy(), 1) / np.maximum(sizes, 1), otherwise
    )


@dataclass
class AngleTuning:
    """One row for each set of chains that share their tuning.

    Attributes:
        widths: (rows, 2), of the updates of either move.
        updates: (rows,), how many come before one accept test.
        orbit_sizes: (rows,), the step sizes along the orbit.
    """

    widths: Array = stored("widths")
    updates: Array = stored("updates")
    orbit_sizes: Array = stored("glides")

    @classmethod
    def first(cls, n: int, rows: int) -> Self:
        return cls(np.full((rows, 2), 2 / n), np.full(rows, float(n)), np.full(rows, 0.1 / n))

    def part(self, rows: Rows | list[int]) -> "AngleTuning":
        return AngleTuning(*(each[rows] for each in vars(self).values()))

    def plan(self, n: int, free: Pairs, rows: Rows, tests: int) -> AnglePlan:
        """`rows` has that of each chain."""
        updates = self.updates[rows].round().astype(np.int64)
        return AnglePlan(free, self.widths[rows], updates, _SWEEPS * (n + 1), tests)

    def move(
        self,
        chains: MechanicsChains,
        plan: AnglePlan,
        rows: Rows,
        gain: float,
        generator: torch.Generator,
    ) -> list[Outcome]:
        """Both moves of the angles. A `gain` above zero tunes them."""
        first = at_fixed_matrices(chains, plan, generator)
        tests = [at_fixed_coordinates(chains, plan, generator) for _ in range(plan.tests)]
        (test, rate), count = tests[-1], len(self.updates)
        if gain:
            rates = pooled(torch.stack([first.probability, rate], 1), rows, count, _UPDATE_RATE)
            self.widths = (self.widths * np.exp(2 * gain * (rates - _UPDATE_RATE))).clip(1e-12, 7)
            surplus = pooled(test.probability, rows, count, _TEST_RATE) - _TEST_RATE
            most = _MOST_SWEEPS * (chains.target.N + 1)
            self.updates = (self.updates * np.exp(2 * gain * surplus)).clip(1, most)
        return [first, test]

    def turn(
        self, chains: MechanicsChains, rows: Rows, gain: float, generator: torch.Generator
    ) -> Outcome:
        sizes = chains.field.angles.new_tensor(self.orbit_sizes[rows])
        outcome = along_the_orbit(chains, sizes, generator)
        if gain:
            surplus = (
                pooled(outcome.probability, rows, len(self.updates), _ORBIT_RATE) - _ORBIT_RATE
            )
            once_around = 3 / _ORBIT_STEPS / math.sqrt(chains.target.N)
            self.orbit_sizes = (self.orbit_sizes * np.exp(4 * gain * surplus)).clip(max=once_around)
        return outcome
