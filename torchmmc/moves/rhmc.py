"""One trajectory of HMC with pseudofermions on a thermal circle, which moves the angles too.

It has two time scales. The fermions' force, which takes a solve, gives a few kicks. Between them
the bosons follow their own trajectory in the back end, and the angles their repulsion. The angles
move at fixed whitened modes y/σ, so the matrices give way as they would in a free model. Each part
keeps volume and is reversible, and one accept test covers the whole.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.eager import draw_momentum, jittered
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.kernels.angles import glide
from torchmmc.backends.masses import Mass
from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import DIVERGENCE, Plan, Steps
from torchmmc.chains.chains import Chains
from torchmmc.data import Array, Rows
from torchmmc.hermitian import dot, per_chain
from torchmmc.moves.effective_masses import circle_of, pooled
from torchmmc.randomness import normal
from torchmmc.saving import stored
from torchmmc.spaces.circle import Field, around_zero
from torchmmc.spaces.time_lattice import angle_differences, modes_of
from torchmmc.targets.pseudofermions import Pseudofermions, Solved, noise_for
from torchmmc.targets.time_fermions import TimeFermions

INTEGRATOR = "leapfrog"  # of the fermions' kicks, which are smooth
_INNER, _INNER_SIZE = INTEGRATORS["omelyan4"], 0.7  # of the bosons, and their longest step
_GLIDES = 8  # steps of the angles in half a drift
# The octaves by which the range of the force's fractions reaches past the usual spectrum.
_BELOW, _ABOVE = 1.0, 0.3
_MASS, _INERTIA, _LOW, _HIGH = range(4)


@dataclass
class FermionTuning:
    """For each row of chains, the logs of: W's mass, the angles' inertia, and the ends of A."""

    logs: Array = stored("logs")

    @classmethod
    def first(cls, rows: int) -> Self:
        return cls(np.tile(np.log([1, 1, 0.1, 4]), (rows, 1)))

    def part(self, rows: Any) -> Self:
        return replace(self, logs=self.logs[rows])

    def learn(
        self,
        chains: Chains,
        rows: Rows,
        gain: float,
        generator: torch.Generator,
        ends: Array | None = None,
    ) -> None:
        """Move towards what suits the chains, whose solves have seen these `ends`.

        The inertia gives the breathing of N angles in a harmonic well a frequency of one.
        """
        state, wanted = chains.state, self.logs[rows].copy()
        operator = _fermions(chains).operator(state)
        masses = operator.typical_masses(noise_for(operator, generator))
        spread = state.angles.var(1, correction=0) if state.gauged else torch.ones_like(masses)
        wanted[:, :_LOW] = torch.stack([masses, 2 * chains.space.N / spread], 1).log().cpu().numpy()
        if ends is not None:
            wanted[:, _LOW:] = np.log(ends)
        changes = torch.from_numpy(np.nan_to_num(wanted - self.logs[rows], posinf=0, neginf=0))
        self.logs = self.logs + gain * pooled(changes, rows, len(self.logs), 0)

    @property
    def range(self) -> tuple[float, float]:
        """One for all chains, in powers of two."""
        octaves = self.logs / math.log(2)
        low, high = octaves[:, _LOW].min() - _BELOW, octaves[:, _HIGH].max() + _ABOVE
        return 2.0 ** math.floor(low), 2.0 ** math.ceil(high)


def _fermions(chains: Chains) -> TimeFermions:
    return cast(TimeFermions, chains.target.time_fermions)


class Trajectory:
    """The variables along a trajectory: a `state`, and the momenta of its modes and its angles.

    Attributes:
        solved: what the accept test's solver has found.
    """

    solved: Solved

    def __init__(
        self, chains: Chains, tuning: FermionTuning, rows: Rows, generator: torch.Generator
    ) -> None:
        self.chains, self.space, self.generator = chains, circle_of(chains), generator
        self.fermions, self.range = _fermions(chains), tuning.range
        self.state: Field = chains.state
        own = self.state.energy.new_tensor(np.exp(tuning.logs[rows]))
        self.masses, self.inertia = own[:, _MASS], own[:, _INERTIA, None]
        system = chains.system(Mass(), _INNER)
        self.momentum = draw_momentum(system, self.state.coordinates, generator)
        turning = normal(generator, self.state.angles.shape) * self.state.gauged
        if not self.state.term:  # nothing else sees the mean of the angles
            turning -= turning.mean(1, keepdim=True)
        self.turning = turning * self.inertia.sqrt()
        self.whitening = self.space.whitening(self.state)
        operator = self.fermions.operator(self.state, self.masses)
        self.fields, self._free_action = Pseudofermions(operator, generator), operator.free_action()

    def _rest(self) -> Tensor:
        """H without the `cost` of the state and the pseudofermions. Its measure is that of y/σ."""
        own = self.whitening
        motion = (
            own.kinetic_energy(self.momentum) + dot(self.turning, self.turning / self.inertia) / 2
        )
        return motion - own.variances.log().flatten(1).sum(1) / 2

    def _glide(self, time: Tensor) -> None:
        """Move the angles under their repulsion alone."""
        if not self.state.gauged:
            return
        both = torch.stack([self.state.angles, self.turning]).cpu()
        glide(both.numpy(), self.inertia.cpu().numpy(), time.cpu().numpy(), _GLIDES)
        angles, self.turning = both.to(time.device)
        before, self.whitening = self.whitening.variances, replace(self.whitening, angles=angles)
        ratios = (self.whitening.variances / before).sqrt_()
        self.state = replace(self.state, angles=angles, coordinates=ratios * self.state.coordinates)
        self.momentum = self.momentum / ratios

    def _drift(self, time: Tensor, steps: int) -> None:
        self._glide(half := time / 2)
        system = self.space.system(self.chains.terms, self.state, Mass(), _INNER)
        system = replace(system, mass=self.whitening)  # which has its variances already
        own = self.state.coordinates, self.momentum, time / steps, steps
        modes, self.momentum = system.backend.trajectory(system, *own)
        self.state = replace(self.state, coordinates=modes)
        self._glide(half)

    def _kick(self, time: Tensor) -> None:
        """The fermions kick the modes. The angles get all their force but the repulsion."""
        state, grid, own = self.state, self.space.grid, self.whitening
        operator = self.fermions.operator(state, self.masses, rough=True)
        by_sites, by_free = self.fields.slopes(operator, *self.range)
        modes, lattice = state.coordinates, self.space.lattice
        gradient = grid.remove_traces(modes_of(lattice.spacing * by_sites.view(modes.shape)))
        self.momentum = self.momentum.addcmul(per_chain(time, gradient), gradient, value=-1)
        if not state.gauged:
            return
        gradient += grid.potential_gradient(self.chains.terms, modes).addcmul_(own.stiffness, modes)
        # A change of the stiffness K changes log σ by −σ² dK/2.
        by_stiffness = modes.square().addcmul_(own.variances, 1 - modes * gradient).sum(2) / 2
        slopes = lattice.stiffness_slope(self.space.N, angle_differences(state.angles))
        by_pairs = (slopes * by_stiffness).sum(1) + operator.by_differences(by_free)
        force = (by_pairs - by_pairs.mT).sum(2)
        if state.term:
            force += state.term.gradient(state.angles)
        self.turning = self.turning - time[:, None] * force

    def follow(self, plan: Plan, sizes: Tensor) -> Tensor:
        """Make the plan's steps with these sizes, and return the modes at their end."""
        rule, longest = plan.system.integrator, float(plan.sizes.max())
        kicks = [*rule.kicks] * int(plan.lengths[0])
        for stage, kick in enumerate([*kicks, 0.0]):
            k = stage % len(rule.kicks)
            share = rule.drifts[k] * (stage < len(kicks)) + rule.drifts[-1] * (stage and not k)
            self._drift(share * sizes, math.ceil(0.5 + abs(share) * longest / _INNER_SIZE))
            if kick:
                self._kick(kick * sizes)
        return self.state.coordinates

    def tested(self, plan: Plan) -> Steps:
        """Follow the plan's one trajectory, and accept or reject it."""
        chains, old = self.chains, self.state
        before = self._rest() + self.fields.first + self._free_action
        modes = self.follow(plan, jittered(plan.sizes, self.generator))
        self.space.grid.remove_traces(modes)  # they are rounding, which could grow step by step
        rest, angles = self._rest() - before, self.state.angles
        new = self.space.with_modes(chains.terms, old, modes, angles=around_zero(angles))
        ordered = (angles.diff(dim=1) > 0).all(1) & (angles[:, -1] - angles[:, 0] < 2 * math.pi)
        # The fields' action is positive, so it cannot save a trajectory that has blown up.
        hopeful = (new.cost - old.cost + rest < DIVERGENCE) & (ordered | (not old.gauged))
        hopes = old.updated(new, Outcome("hope", hopeful, hopeful))
        self.solved = self.fields.action(operator := self.fermions.operator(hopes, self.masses))
        rest = rest + self.solved.action + operator.free_action()
        outcome = chains.attempt("hmc", new, -rest.where(hopeful, math.inf), self.generator)
        error, state = new.cost - old.cost + rest, chains.state
        return Steps(1, state.coordinates, state.energy, [outcome], new.energy, error, rest)
