"""The space in which a vacuum is weighed: that of the matrices, or of the eigenvalues alone."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmmc.backends.cpu import kernel
from torchmmc.backends.masses import DenseMass, Mass
from torchmmc.backends.system import Kernel
from torchmmc.chains.proposals import metropolis
from torchmmc.chains.spectrum import mirrored
from torchmmc.hermitian import (
    compose,
    dot,
    eigvalsh,
    pack,
    per_chain,
    random_unitary,
    torque,
    trace,
    unpack,
)
from torchmmc.spaces.repulsion import inverse_differences, log_repulsion
from torchmmc.targets.rotations import Rotations
from torchmmc.targets.symmetries import Symmetries
from torchmmc.targets.target import Target
from torchmmc.vacua.weights.spring import Spring
from torchmmc.vacua.weights.symmetry_move import SymmetryMove


class Coordinates(ABC):
    """log Z is `offset` plus the log of the integral of exp(−energy) over the real coordinates.

    Attributes:
        drifts: whether there may be flat directions that `along_symmetries` does not move along.
        orbit: the squared radius of the U(N) orbit, in the metric of the mass.
        most_steps: of the integrator, in one trajectory.
    """

    mass: Mass
    offset: float
    drifts = False
    orbit = 0.0
    most_steps = 48

    @abstractmethod
    def energy(self, position: Tensor) -> Tensor:
        """NaN beyond a wall, which is a place where the weight jumps to zero."""

    @abstractmethod
    def gradient(self, position: Tensor) -> Tensor: ...

    @abstractmethod
    def along_symmetries(
        self, position: Tensor, spring: Spring, generator: torch.Generator
    ) -> Tensor:
        """An exact move of the first few nodes along the symmetries."""

    def packed(self, position: Tensor) -> Tensor:
        """The matrices at which the energy is taken."""
        return position

    def matrices(self, position: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Packed draws, and the factors whose mean over free nodes must multiply Z."""
        return position, position.new_ones(len(position))

    def kernel(self, spring: Spring) -> Kernel | None:
        return None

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
    ) -> None:
        self.target, self.rotations, self.drifts = target, rotations, not rotations.complete
        self.group = group
        alike = draw.expand(4, *draw.shape)
        self.mass = target.mass(target.mass_knots(alike)) if accelerated else Mass()
        self.offset = target.trace_offset
        bare = (draw - trace(draw)[..., None, None] * target.identity / target.N)[None]
        self.orbit = float(dot(bare, self.mass.times(bare)))
        self._symmetry_move: SymmetryMove | None = None

    def energy(self, position: Tensor) -> Tensor:
        return self.target.fast_energy(position).nan_to_num(math.nan, math.nan, math.nan)

    def gradient(self, position: Tensor) -> Tensor:
        return self.target.fast_gradient(position)

    def along_symmetries(
        self, position: Tensor, spring: Spring, generator: torch.Generator
    ) -> Tensor:
        if self._symmetry_move is None or self._symmetry_move.spring.noise is not spring.noise:
            self._symmetry_move = SymmetryMove(self.target, self.group, self.rotations, spring)
        return self._symmetry_move(position, generator)

    def kernel(self, spring: Spring) -> Kernel | None:
        centres = spring.anchor + self.mass.velocity(spring.kick) / per_chain(
            spring.stiffness, spring.kick
        )
        return kernel(self.target.compiled, self.mass, (spring.stiffness, centres))

    def controls(self, position: Tensor, gradient: Tensor, linear: Tensor) -> list[Tensor]:
        """f_a = [X_a, Σ_b [X_b, linear_b]] runs along the U(N) orbit, where most noise is."""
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
        nudge = 0.2 * typical.diff().min()
        nudges = nudge * target.identity
        outer = (self._force(typical + nudges) - self._force(typical - nudges)) / (2 * nudge)
        pairs = 2 * inverse_differences(typical) ** 2
        hessian = ((outer + outer.T) / 2).nan_to_num() + torch.diag(pairs.sum(1)) - pairs
        values, modes = torch.linalg.eigh(hessian)
        flattest = ((typical[-1] - typical[0]) ** -2).maximum(1e-14 * values.abs().max())
        self.mass = DenseMass((modes * values.abs().clamp(min=flattest)) @ modes.T)
        # The volume of the eigenvectors.
        self.offset = n * (n - 1) / 2 * math.log(2 * math.pi) + target.trace_offset
        self.offset -= sum(math.lgamma(k + 1) for k in range(n))

    @staticmethod
    def suits(target: Target, draw: Tensor) -> bool:
        """Whether S changes by well under one when the eigenvectors of `draw` are drawn anew."""
        if target.shape != (target.N, target.N) or target.traceless is not None:
            return False
        vectors = random_unitary(torch.Generator(target.device).manual_seed(1), (16, *target.shape))
        energies = target.energy(pack(compose(eigvalsh(unpack(draw)), vectors)))
        return bool((energies - target.energy(draw[None])).square().mean() < 0.5**2)

    def packed(self, position: Tensor) -> Tensor:
        return pack(compose(position, self.vectors))

    def _action(self, x: Tensor) -> Tensor:
        if self.target.spectral:
            return self.target.spectral.landscape.action(x)
        return self.target.fast_energy(self.packed(x))

    def _force(self, x: Tensor) -> Tensor:
        if self.target.spectral:
            return self.target.spectral.action_gradient(x)
        gradient = unpack(self.target.fast_gradient(self.packed(x)).double())
        return (self.vectors.conj() * (gradient @ self.vectors)).real.sum(-2)

    def energy(self, position: Tensor) -> Tensor:
        """The weight falls smoothly to zero where two eigenvalues meet, so that is no wall."""
        energy = (self._action(position) - log_repulsion(position)).nan_to_num(math.nan, math.nan)
        return torch.where((position.diff(dim=1) > 0).all(1), energy, math.inf)

    def gradient(self, position: Tensor) -> Tensor:
        return self._force(position) - 2 * inverse_differences(position).sum(2)

    def along_symmetries(
        self, position: Tensor, spring: Spring, generator: torch.Generator
    ) -> Tensor:
        if not self.mirrored:
            return position
        image = mirrored(position)
        old, new = (self.energy(x) + spring.energy(x) for x in (position, image))
        log_ratio = torch.nn.functional.logsigmoid(old - new)  # a heat bath
        return metropolis("mirror", position, image, log_ratio, new, generator).choose(
            image, position
        )

    def matrices(self, position: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        packed = pack(
            compose(position, random_unitary(generator, (*position.shape, self.target.N)))
        )
        return packed, (self._action(position) - self.target.fast_energy(packed)).exp().nan_to_num()
