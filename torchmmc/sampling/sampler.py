"""One step of a named sampler: HMC, then the moves of the eigenvalues."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchmmc.hermitian import eigvalsh
from torchmmc.moves.base import EigenvalueMove, Move, Outcome
from torchmmc.moves.cluster import PAPER_SETTINGS, Cluster, PaperCluster
from torchmmc.moves.flip import Flip
from torchmmc.moves.hmc import Trajectory, hmc, jittered_step_sizes, jittered_steps
from torchmmc.moves.hop import Hop
from torchmmc.moves.integrators import INTEGRATORS
from torchmmc.moves.joint_flip import JointFlip
from torchmmc.moves.jump import Jump
from torchmmc.moves.masses import FourierMass, Mass
from torchmmc.sampling.chains import Chains
from torchmmc.sampling.eigenvalue_chains import EigenvalueChains
from torchmmc.sampling.matrix_chains import MatrixChains
from torchmmc.sampling.recipes import RECIPES
from torchmmc.settings import SamplerSettings
from torchmmc.targets.general import Target
from torchmmc.targets.scalar_field import ScalarFieldTarget
from torchmmc.targets.traces import TraceTarget


@dataclass
class Parameters:
    """What warm-up tunes. Kept draws come only after these are frozen."""

    step_size: float
    leapfrog_steps: int
    cluster_interval: int
    cluster: dict[str, float]
    hop_reach: float = 1.0
    mass: float = 1.0

    @classmethod
    def first_guess(cls, settings: SamplerSettings) -> "Parameters":
        cluster = {
            key: default if getattr(settings, key) is None else getattr(settings, key)
            for key, default in PAPER_SETTINGS.items()
        }
        return cls(
            step_size=settings.step_size or 0.1,
            leapfrog_steps=settings.leapfrog_steps or 4,
            cluster_interval=settings.cluster_interval or 1,
            cluster=cluster,
        )


@dataclass
class Step:
    """What happened in one step."""

    trajectory: Trajectory | None = None
    outcomes: list[Outcome] = field(default_factory=list)
    eigenvalue_outcomes: list[Outcome] = field(default_factory=list)


class Sampler:
    def __init__(
        self,
        target: Target,
        start: Tensor,
        settings: SamplerSettings,
        user_moves: Sequence[Move | EigenvalueMove] = (),
    ) -> None:
        self.target = target
        self.settings = settings
        self.recipe = RECIPES[settings.name]
        self.user_moves = user_moves
        self.parameters = Parameters.first_guess(settings)
        self.jump: Jump | None = None
        self.fourier: FourierMass | None = None
        if isinstance(target, ScalarFieldTarget) and settings.fourier_acceleration:
            self.fourier = FourierMass(target.action.stencil, target.force_dtype)

        # High orders pay for N² degrees of freedom, unless one long step will do anyway, and
        # not among eigenvalues, whose force is singular.
        usual = "omelyan" if self.fourier else "omelyan4" if self.recipe.matrices else "leapfrog"
        self.integrator = settings.integrator or usual
        integrator = INTEGRATORS[self.integrator]
        self.chains: Chains
        if self.recipe.matrices:
            self.chains = MatrixChains(target, start, integrator, self.fourier or Mass())
        else:
            assert isinstance(target, TraceTarget)
            self.chains = EigenvalueChains(target, eigvalsh(start), integrator)

    def eigenvalue_moves(self, cluster: Cluster | None = None) -> list[EigenvalueMove]:
        """Those of one step. Warm-up passes the `cluster` that it is trying out."""
        settings, parameters, n = self.settings, self.parameters, self.target.N
        proposals = 1 if settings.cluster_proposals is None else settings.cluster_proposals
        moves: list[EigenvalueMove] = []
        if self.recipe.eigenvalue_moves == "flip":
            others = settings.flip_probability
            moves += [Flip(1 / n if others is None else others)] * proposals
        elif self.recipe.eigenvalue_moves == "paper":
            moves += [PaperCluster(**parameters.cluster)] * proposals
        elif self.recipe.exact_moves:
            hops = settings.hop_proposals
            if hops is None:  # without HMC, hops do all the local work too
                hops = 1 if self.recipe.hmc else max(4, n // 4)
            moves += [cluster or Cluster(**parameters.cluster)] * proposals
            moves += [Hop(parameters.hop_reach)] * hops
        return moves + [move for move in self.user_moves if isinstance(move, EigenvalueMove)]

    def trajectory(self, steps: int, generator: torch.Generator) -> Trajectory:
        """A proposal by HMC and its accept test. The chains stay until they `follow` it."""
        position = self.chains.position()
        sizes = jittered_step_sizes(self.parameters.step_size, len(position), generator)
        system = self.chains.system(position)
        return hmc(system, position, self.chains.energy(), sizes, steps, generator)

    def step(
        self,
        number: int,
        chance: float,
        generator: torch.Generator,
        moves: Sequence[EigenvalueMove] | None = None,
        joint_flips: int = 1,
    ) -> Step:
        """Every part keeps exp(−S), and which parts run depends only on `number` and `chance`."""
        step = Step()
        if self.recipe.hmc:
            steps = jittered_steps(self.parameters.leapfrog_steps, chance)
            step.trajectory = self.trajectory(steps, generator)
            step.outcomes.append(step.trajectory.outcome)
            self.chains.follow(step.trajectory)

        turn, rest = divmod(number, self.parameters.cluster_interval)
        joint = self.recipe.exact_moves and self.target.count > 1 and rest == 0
        for move in [*self.user_moves, *[JointFlip()] * (joint_flips if joint else 0)]:
            if isinstance(move, Move):
                assert isinstance(self.chains, MatrixChains)
                step.outcomes.append(self.chains.move_matrices(move, generator))

        regular: list[EigenvalueMove] = []
        if rest == 0:
            regular += self.eigenvalue_moves() if moves is None else moves
        if due := regular + ([self.jump] if self.jump else []):
            index = turn % self.target.count
            step.eigenvalue_outcomes = self.chains.move_eigenvalues(
                due, index, generator, seldom_accepted=not regular
            )
            step.outcomes += step.eigenvalue_outcomes

        if self.recipe.exact_moves and self.target.even:
            self.chains.mirror(generator)
        return step
