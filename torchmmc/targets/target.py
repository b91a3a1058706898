"""A target: a space with the terms of an action, on a device."""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.actions.mechanics import Mechanics
from torchmmc.backends.compilation import Compilation
from torchmmc.backends.compiled import Compiled
from torchmmc.backends.cuda.graphs import Graphed
from torchmmc.hermitian import compose, pack
from torchmmc.machine import CPU
from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.spaces.eigenvalues import Eigenvalues
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.matrices import FreeTraces, Hermitian
from torchmmc.spaces.terms import Term
from torchmmc.targets.fermions import Determinant
from torchmmc.targets.formula import Formula
from torchmmc.targets.mechanics import Static
from torchmmc.targets.point_fermions import PointFermions
from torchmmc.targets.shortcuts import SpectralTerm
from torchmmc.targets.site_operator import SiteOperator
from torchmmc.targets.stiffness import Masses
from torchmmc.targets.time_fermions import TimeFermions
from torchmmc.targets.traits import Traits


@dataclass
class Precision:
    """The precision of the forces, which a family of targets shares.

    Attributes:
        single: whether a compiled force is single, which it may be where autograd's is not.
    """

    single: bool = False
    dtype: torch.dtype = torch.float64


class Target:
    """The density exp(−energy) that chains sample. Energies are always in double precision.

    Args:
        terms: the user's formula first.
        parent: the target of whole matrices at one time, from which one of eigenvalues or of a
            thermal circle is made.
        remake: it makes this target on another device.
    """

    def __init__(
        self,
        action: Action,
        space: Space,
        terms: Sequence[Term],
        remake: Callable[[torch.device], "Target"],
        parent: "Target | None" = None,
    ) -> None:
        self.action, self.space, self.terms, self.remake = action, space, list(terms), remake
        self.N, self.device, self.parent = space.N, space.device, parent or self
        self.precision: Precision = parent.precision if parent else Precision()
        self.formula: Formula = cast(Formula, self.parent.terms[0])
        # The target whose terms are evaluated: this one, unless it has none of its own.
        self.site: Target = self if terms else self.parent

    def with_term(self, term: Term) -> "Target":
        """This target with a further term, and so without the formula's shortcuts."""
        return self._with([*self.terms, term])

    def softened(self, size: float) -> "Target":
        """This target with M†M + size² in place of its fermions' M†M."""
        soft = Determinant(self.action, self.space, size)
        return self._with([soft if term is self.fermions else term for term in self.terms])

    def _with(self, terms: Sequence[Term]) -> "Target":
        other = Target(self.action, self.space, terms, self.remake)
        other.precision = self.precision
        return other

    @cached_property
    def on_cpu(self) -> "Target":
        return self if self.device == CPU else self.remake(CPU)

    @cached_property
    def _shortcuts(self) -> bool:
        return all(isinstance(term, FreeTraces) for term in self.parent.terms[1:])

    @cached_property
    def reduced(self) -> "Target | None":
        """The target of the eigenvalues alone, if the action sees nothing else."""
        if self.parent is not self:
            return self if self.terms else None
        if not (self._shortcuts and (term := self.formula.of_eigenvalues(self))):
            return None
        space = Eigenvalues(cast(Hermitian, self.space), lambda: term.potential.walls)
        return Target(
            self.action, space, [term], lambda d: cast(Target, self.remake(d).reduced), self
        )

    def energy(self, points: Tensor) -> Tensor:
        """The energy (chains,) by torch; NaN for a chain that has overflowed or met a wall."""
        return self.space.energy(self.site, points)

    def total(self, points: Tensor) -> Tensor:
        """The sum of the terms."""
        return functools.reduce(torch.add, (term.energy(points) for term in self.terms))

    @property
    def formulas(self) -> list[Formula]:
        """The terms that the action's code gives: S, and any fermions."""
        return [term for term in self.parent.terms if isinstance(term, Formula)]

    @property
    def fermions(self) -> Determinant | None:
        return next((term for term in self.terms if isinstance(term, Determinant)), None)

    @cached_property
    def followed(self) -> "Target":
        """The target whose own force trajectories follow: without any fermions that they `draw`."""
        if not (self.fermions and self.fermions.needs_pseudofermions):
            return self
        return self._with([term for term in self.terms if term is not self.fermions])

    @cached_property
    def _operator(self) -> SiteOperator:
        return SiteOperator(self.action, self.space, lambda: self.followed.compiled)

    @cached_property
    def draw(self) -> PointFermions | None:
        if self.followed is self:
            return None
        return PointFermions(cast(Determinant, self.fermions), self._operator, self.followed)

    @cached_property
    def time_fermions(self) -> TimeFermions | None:
        """The fermions on a thermal circle. They are no term, since no determinant is computed."""
        if not (isinstance(space := self.space, Circle) and space.has_fermions):
            return None
        return TimeFermions(cast(Mechanics, self.action), space, self.site)

    def with_fermions_to(self, power: float) -> "Target":
        """This target, with the factor of any fermions in time raised to a power."""
        if not (fermions := self.time_fermions):
            return self
        space, fermions = copy.copy(cast(Circle, self.space)), copy.copy(fermions)
        space.has_fermions, fermions.exponent = bool(power), power * fermions.exponent
        other = Target(self.action, space, [], self.remake, self.parent)
        other.time_fermions = fermions if power else None
        return other

    @cached_property
    def has_a_phase(self) -> bool:
        """Whether the weight may be other than positive. Chains then sample its modulus."""
        return any(formula.has_a_phase for formula in self.formulas)

    def phase(self, phi: Tensor) -> Tensor:
        """θ (chains,) in the weight's factor exp(iθ), at the model's matrices."""
        angles = [formula.phase(phi) for formula in self.formulas if formula.has_a_phase]
        return functools.reduce(torch.add, angles)

    @property
    def force_dtype(self) -> torch.dtype:
        return self.precision.dtype

    def gradient(self, points: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The gradient of the terms, in the forces' precision unless another is named."""
        gradients = (term.gradient(points, dtype or self.force_dtype) for term in self.terms)
        return functools.reduce(torch.add, gradients)

    def precise_gradient(self, points: Tensor) -> Tensor:
        return self.gradient(points, torch.float64)

    @cached_property
    def compilation(self) -> Compilation:
        """The compiled copy of the energy that HMC sees."""
        if self.site is not self:
            return self.site.compilation
        space = self.space
        found = Compilation(
            *space.dynamics(self, torch.float64),
            scaled=lambda x, factors: space.coordinates(space.points_at(x) * factors),
        )
        found.reason = cast(Formula, self.terms[0]).why_not_compiled()
        if self.draw:
            found.reason = "pseudofermions give the force"
        if not found.reason:
            functions = [term.to_trace() for term in self.terms]
            traced = space.to_trace(
                lambda x: functools.reduce(torch.add, (f(x) for f in functions))
            )
            probes = space.coordinates(space.pack(self.parent.finite_probes))
            found.attempt(traced, probes, self.precision.single)
        if (own := self.fermions) and not own.softening:
            own.local = self._operator
        return found

    @property
    def compiled(self) -> Compiled | None:
        return self.compilation.compiled

    def fast_energy(self, coordinates: Tensor) -> Tensor:
        """What HMC sees, compiled where it can be."""
        return self.compilation.values(coordinates)

    def fast_gradient(self, coordinates: Tensor) -> Tensor:
        if self.compiled:
            return self.compiled.gradients(coordinates)
        return self.steering(coordinates)

    @cached_property
    def steering(self) -> Graphed:
        """torch's gradient at the coordinates, which steers HMC where none is compiled."""
        return Graphed(lambda x: self.space.dynamics(self)[1](x))

    @property
    def status(self) -> bool | str:
        """True if the action is compiled; or else why not, and how its force runs."""
        status, fermions = self.followed.compilation.status, self.time_fermions or self.draw
        if status is True and fermions and fermions.local.reason:
            return fermions.local.reason
        return status if status is True else f"{status}{self.site.steering.note}"

    @property
    def spectral_landscape(self) -> Landscape | None:
        return cast(SpectralTerm, self.reduced.terms[0]).landscape if self.reduced else None

    def landscape(self, points: Tensor, vectors: Tensor, index: int) -> Landscape:
        """The energy against the eigenvalues of matrix `index`, whose eigenvectors are given."""
        if self._shortcuts and (
            quick := self.spectral_landscape or self.formula.landscape(vectors)
        ):
            return quick
        matrices = points.to(torch.float64, copy=True).view(len(points), -1, self.N, self.N)

        def action(eigenvalues: Tensor) -> Tensor:
            matrices[:, index] = pack(compose(eigenvalues, vectors))
            return self.total(matrices.view(points.shape))

        return Landscape(action)

    @cached_property
    def finite_probes(self) -> Tensor:
        """The space's probes, or three other matrices if the energy is finite only there."""
        space = self.space
        for phi in itertools.chain([space.probes()], space.other_probes(self.energy)):
            if self.energy(space.pack(phi)).isfinite().all():
                return phi
        return space.probes()

    @cached_property
    def traits(self) -> Traits:
        """The symmetries and walls that the action seems to have."""
        if self.parent is not self:
            return self.parent.traits
        # Fermions in time may break any discrete symmetry of V, and no move leads to an image.
        discrete = not (isinstance(self.action, Static) and self.action.mechanics._fermions)
        return Traits(self.space, self.energy, self.gradient, lambda: self.finite_probes, discrete)

    @property
    def has_walls(self) -> bool:
        return self.traits.has_walls

    @cached_property
    def masses(self) -> Masses:
        """How to learn a mass for HMC on the matrices."""
        return Masses(self.followed, trivial=bool(self.reduced))
