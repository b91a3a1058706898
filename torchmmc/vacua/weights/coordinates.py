"""The space in which a vacuum is weighed: that of the matrices, or of the eigenvalues alone."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.eager import EAGER
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import DenseMass, Mass
from torchmmc.backends.metropolis import metropolis
from torchmmc.backends.system import (
    Backend,
    Draw,
    Function,
    Spring,
    Steps,
    System,
    mirrored,
    one_step,
)
from torchmmc.data import Array
from torchmmc.hermitian import (
    compose,
    dot,
    eigvalsh,
    pack,
    random_unitary,
    torque,
    trace,
    unpack,
)
from torchmmc.moves.spacings import scale_spacing
from torchmmc.spaces.repulsion import inverse_differences, log_repulsion
from torchmmc.targets.rotations import Rotations
from torchmmc.targets.symmetries import Symmetries
from torchmmc.targets.target import Target
from torchmmc.vacua.features import Features
from torchmmc.vacua.walkers import checked_step
from torchmmc.vacua.weights.symmetry_move import SymmetryMove
from torchmmc.vacua.weights.tie import Tie

_NUDGE = 0.2  # of the least spacing, for the differences that give a Hessian
_TRIED_BASES, _MOST_CHANGE = 16, 0.5  # a larger change of S among them makes reweighting noisy


class Coordinates(ABC):
    """The variables over which a vacuum is integrated.

    log Z is `offset` plus the log of the integral of exp(−energy) over the real coordinates.

    Attributes:
        drifts: whether there may be flat directions that `along_symmetries` does not move along.
        orbit: the squared radius of the U(N) orbit, in the metric of the mass.
        most_steps: of the integrator, in one trajectory.
    """

    target: Target
    mass: Mass
    backend: Backend = EAGER
    draw: Draw | None = None
    offset: float
    drifts = False
    orbit = 0.0
    most_steps = 48

    @abstractmethod
    def energy(self, position: Tensor) -> Tensor:
        """The energy. It is NaN beyond a wall, where the weight jumps to zero."""

    @abstractmethod
    def gradient(self, position: Tensor) -> Tensor: ...

    @abstractmethod
    def along_symmetries(self, position: Tensor, tie: Tie, generator: torch.Generator) -> Tensor:
        """An exact move of the first few nodes along the symmetries."""

    def packed(self, position: Tensor) -> Tensor:
        """The matrices at which the energy is taken."""
        return position

    def matrices(self, position: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Packed draws, and the factors whose mean over free nodes must multiply Z."""
        return position, position.new_ones(len(position))

    def of_draw(self, draw: Tensor, features: Features) -> Tensor:
        """The coordinates of one packed draw."""
        return draw

    def step(
        self,
        spring: Spring,
        x: Tensor,
        sizes: Array,
        lengths: list[int],
        generator: torch.Generator,
    ) -> Steps:
        """One trajectory of each node, with its test."""
        system = System(
            self.energy,
            self.gradient,
            self.mass,
            INTEGRATORS["omelyan"],
            self.backend,
            spring=spring,
            draw=self.draw,
        )
        if not self.backend.joins:
            return one_step(system, x, self.energy(x), sizes, lengths, generator)
        return checked_step(self.target, system, x, self.energy(x), sizes, lengths, generator)

    def is_wall(self, energy: Tensor) -> Tensor:
        """Whether the weight has jumped to zero at the ends of those trajectories."""
        return ~energy.isfinite()

    def own_move(self, energy: Function, x: Tensor, generator: torch.Generator) -> Tensor:
        """An exact move that these coordinates need beside HMC."""
        return x

    def controls(self, position: Tensor, gradient: Tensor, linear: Tensor) -> list[Tensor]:
        """f·gradient − div f for fields f that suit this space. Each has mean zero."""
        return []


class MatrixCoordinates(Coordinates):
    def __init__(
        self,
        target: Target,
        accelerated: bool,
        group: Symmetries,
        rotations: Rotations,
        draw: Tensor,
        trace_mass: float = 1.0,
    ) -> None:
        self.target, self.rotations, self.drifts = target, rotations, not rotations.complete
        self.group, self.backend, self.draw = group, target.compilation.backend, target.draw
        alike = draw.expand(4, *draw.shape)
        knots = target.masses.knots(alike) if accelerated else np.zeros((2, 0))
        self.mass = target.masses.mass(knots, trace_mass)
        self.offset = target.space.log_volume
        bare = (draw - trace(draw)[..., None, None] * target.space.identity / target.N)[None]
        self.orbit = float(dot(bare, self.mass.times(bare)))
        self._symmetry_move: SymmetryMove | None = None

    def energy(self, position: Tensor) -> Tensor:
        return self.target.fast_energy(position).nan_to_num(math.nan, math.nan, math.nan)

    def gradient(self, position: Tensor) -> Tensor:
        return self.target.fast_gradient(position)

    def along_symmetries(self, position: Tensor, tie: Tie, generator: torch.Generator) -> Tensor:
        if self._symmetry_move is None or self._symmetry_move.tie.noise is not tie.noise:
            self._symmetry_move = SymmetryMove(self.target, self.group, self.rotations, tie)
        return self._symmetry_move(position, generator)

    def controls(self, position: Tensor, gradient: Tensor, linear: Tensor) -> list[Tensor]:
        """The control variates for matrices.

        f_a = [X_a, Σ_b [X_b, linear_b]] runs along the U(N) orbit, where most noise is.
        """
        n = self.target.N
        x, g, p = (unpack(v).view(len(v), -1, n, n) for v in (position, gradient, linear))
        divergence = 2 * (trace(x) * trace(p)).real.sum(1) - 2 * n * dot(position, linear)
        return [dot(pack(torque(x, p)), pack(torque(x, g))) - divergence]


class EigenvalueCoordinates(Coordinates):
    """Ascending eigenvalues, for an action that hardly depends on the eigenvectors.

    N coordinates in place of N² make the error far smaller. The eigenvectors are held at one
    random choice, and `matrices` gives the factor that makes up for that.
    """

    most_steps = 5  # its mass leaves no slow direction

    def __init__(self, target: Target, typical: Tensor, mirrored: bool) -> None:
        """The mass is the Hessian of A at `typical`, a spectrum without thermal noise."""
        self.target, self.mirrored, n = target, mirrored, target.N
        self.vectors = random_unitary(torch.Generator(target.device).manual_seed(0), (n, n))
        nudge = _NUDGE * typical.diff().min()
        nudges = nudge * target.space.identity
        outer = (self._force(typical + nudges) - self._force(typical - nudges)) / (2 * nudge)
        pairs = 2 * inverse_differences(typical) ** 2
        hessian = ((outer + outer.T) / 2).nan_to_num() + torch.diag(pairs.sum(1)) - pairs
        values, modes = torch.linalg.eigh(hessian)
        flattest = ((typical[-1] - typical[0]) ** -2).maximum(1e-14 * values.abs().max())
        self.mass = DenseMass((modes * values.abs().clamp(min=flattest)) @ modes.T)
        # The volume of the eigenvectors.
        self.offset = n * (n - 1) / 2 * math.log(2 * math.pi) + target.space.log_volume
        self.offset -= sum(math.lgamma(k + 1) for k in range(n))

    @staticmethod
    def suits(target: Target, draw: Tensor) -> bool:
        """Whether S changes by well under one when the eigenvectors of `draw` are drawn anew."""
        if target.space.shape != (target.N, target.N) or any(target.action.traceless):
            return False
        vectors = random_unitary(
            torch.Generator(target.device).manual_seed(1), (_TRIED_BASES, *target.space.shape)
        )
        energies = target.energy(pack(compose(eigvalsh(unpack(draw)), vectors)))
        return bool((energies - target.energy(draw[None])).square().mean() < _MOST_CHANGE**2)

    def packed(self, position: Tensor) -> Tensor:
        return pack(compose(position, self.vectors))

    def of_draw(self, draw: Tensor, features: Features) -> Tensor:
        """The eigenvalues of a draw, oriented as the features have them."""
        return draw.new_tensor(features(draw[None])[0, -self.target.N :])

    def is_wall(self, energy: Tensor) -> Tensor:
        return energy.isnan()

    def own_move(self, energy: Function, x: Tensor, generator: torch.Generator) -> Tensor:
        outcome = scale_spacing(energy, x, generator)
        return outcome.choose(outcome.proposed, x)

    def _action(self, x: Tensor) -> Tensor:
        if reduced := self.target.reduced:
            return reduced.total(x)
        return self.target.fast_energy(self.packed(x))

    def _force(self, x: Tensor) -> Tensor:
        if reduced := self.target.reduced:
            return reduced.gradient(x)
        gradient = unpack(self.target.fast_gradient(self.packed(x)).double())
        return (self.vectors.conj() * (gradient @ self.vectors)).real.sum(-2)

    def energy(self, position: Tensor) -> Tensor:
        """The energy of ascending eigenvalues.

        The weight falls smoothly to zero where two eigenvalues meet, so that is no wall.
        """
        energy = (self._action(position) - log_repulsion(position)).nan_to_num(math.nan, math.nan)
        return torch.where((position.diff(dim=1) > 0).all(1), energy, math.inf)

    def gradient(self, position: Tensor) -> Tensor:
        return self._force(position) - 2 * inverse_differences(position).sum(2)

    def along_symmetries(self, position: Tensor, tie: Tie, generator: torch.Generator) -> Tensor:
        if not self.mirrored:
            return position
        image = mirrored(position, -1)
        old, new = (self.energy(x) + tie.energy(x) for x in (position, image))
        log_ratio = torch.nn.functional.logsigmoid(old - new)  # a heat bath
        return metropolis("mirror", position, image, log_ratio, new, generator).choose(
            image, position
        )

    def matrices(self, position: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        packed = pack(
            compose(position, random_unitary(generator, (*position.shape, self.target.N)))
        )
        return packed, (self._action(position) - self.target.fast_energy(packed)).exp().nan_to_num()
