"""The target of an action of which only `forward` is known."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.backends.compilation import Compilation
from torchmmc.backends.compiled import Compiled
from torchmmc.backends.masses import Mass
from torchmmc.data import Array
from torchmmc.hermitian import (
    compose,
    eigvalsh,
    pack,
    per_chain,
    random_hermitian,
    random_unitary,
    trace,
    unpack,
)
from torchmmc.machine import CPU
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.time_lattice import TimeLattice
from torchmmc.targets.copies import copied
from torchmmc.targets.domain import nan_where_undefined
from torchmmc.targets.rotations import Rotations
from torchmmc.targets.spectral import SpectralTarget
from torchmmc.targets.stiffness import Stiffness
from torchmmc.targets.symmetries import Symmetries, alike, element

_SIZES = [1.0] + [2.0 ** (sign * k / 2) for k in range(1, 41) for sign in (-1, 1)]
_FINE_SIZES = torch.logspace(-3, 4, 1600, dtype=torch.float64, device=CPU)
_LARGEST_SCANNED = 128
_FAR_SCALES = (0.03, 0.3, 2.0, 4.0, 10.0, 30.0, 1e3)


class Target:
    """The density exp(−energy) that the chains sample.

    The energy is S, but for traceless matrices: a chain holds those with a trace, so that
    eigenvalue moves need no constraint. S sees only the traceless part, and the trace has the
    independent energy (tr Φ)²/2.

    Energies are always float64. `gradient` only steers HMC, so it may be float32.

    Attributes:
        single_wanted: whether a compiled force is single, which it may be where autograd's is not.
        scores_hops: whether a `landscape` can score many hops at once.
        spectral: the density of the eigenvalues alone, where S sees nothing else. The class
            says so in `on_eigenvalues`, for checks that come before any allocation.
        saved_mass: the `mass_kind` of the run that is being resumed.
        lattice: that of time, if the matrices depend on it. The class says so in `has_time`.
        own_observables: the names of those that its chains add to the standard ones.
        measures_own: whether the action's own observables are among those.
    """

    scores_hops = has_laplacian = False
    on_eigenvalues = has_time = measures_own = False
    lattice: TimeLattice | None = None
    own_observables: tuple[str, ...] = ()
    spectral: SpectralTarget | None = None
    saved_mass: str | None = None

    def __init__(self, action: Action, device: torch.device, single_force: bool) -> None:
        self.action = copied(action, device, torch.float64)
        self.device = device
        self.N = action.N
        self.count = action.matrices or 1
        self.shape = (self.N, self.N) if action.matrices is None else (self.count, self.N, self.N)
        self.single_wanted = single_force
        self.force_dtype = torch.float32 if single_force else torch.float64
        self.force_action = copied(action, device, self.force_dtype)
        self.identity = torch.eye(self.N, dtype=torch.float64, device=device)
        # What log Z needs to lose the Gaussian weight of the traces that are not the model's.
        self.trace_offset = -sum(action.traceless) * math.log(2 * math.pi / action.N) / 2
        self.traceless: Tensor | None = None
        if any(action.traceless):
            self.traceless = torch.tensor(action.traceless, device=device).view(self.shape[:-2])

    def energy(self, packed: Tensor) -> Tensor:
        """(chains,) for packed matrices; NaN for a chain that has overflowed or met a wall."""
        packed, sound = self._screened(packed.double())
        return torch.where(sound, nan_where_undefined(self._energy, packed, ()), torch.nan)

    def _energy(self, packed: Tensor) -> Tensor:
        phi = unpack(packed)
        return (self.action(self.physical(phi)) + self.trace_energy(phi)).double()

    def gradient(self, packed: Tensor) -> Tensor:
        """The packed gradient of the energy, by autograd. Beyond a wall, a trajectory coasts."""
        packed = self._screened(packed.to(self.force_dtype))[0]
        return nan_where_undefined(self._gradient, packed, packed.shape[1:]).nan_to_num_(0)

    def _gradient(self, packed: Tensor) -> Tensor:
        phi = unpack(packed).requires_grad_()
        with torch.enable_grad():
            energy = self.force_action(self._own_copy(phi)) + self.trace_energy(phi)
            gradient = torch.autograd.grad(energy.sum(), phi)[0].resolve_conj()
        # Autograd's gradient need not be Hermitian: this packs its Hermitian part.
        real, imaginary = gradient.real, gradient.imag
        return (real + imaginary).add_((real - imaginary).mT).mul_(0.5)

    def landscape(self, phi: Tensor, vectors: Tensor, index: int) -> Landscape:
        """The energy against the eigenvalues of matrix `index`, whose eigenvectors are given."""
        matrices = pack(phi).double().view(-1, self.count, self.N, self.N)

        def action(eigenvalues: Tensor) -> Tensor:
            matrices[:, index] = pack(compose(eigenvalues, vectors))
            return self.energy(matrices.view(phi.shape))

        return Landscape(action)

    @cached_property
    def precise(self) -> "Target":
        """The same target with its force in double precision."""
        single = self.force_dtype != torch.float64
        return type(self)(self.action, self.device, False) if single else self

    @cached_property
    def on_cpu(self) -> "Target":
        return self if self.device == CPU else type(self)(self.action, CPU, False)

    def _stacked_gradient(self, packed: Tensor) -> Tensor:
        return self.precise.gradient(packed.view(-1, *self.shape)).view(packed.shape)

    @cached_property
    def stiffness(self) -> Stiffness | None:
        """At Φ = 0, or if that shows nothing and S depends on the eigenvectors, at Φ = 1."""
        if self.on_eigenvalues or self.saved_mass == "unit":
            return None
        one, gradient = self.identity.repeat(self.count, 1, 1), self._stacked_gradient
        if found := Stiffness.at(gradient, 0 * one, self.saved_mass, self.has_laplacian):
            return found
        return None if self.invariant else Stiffness.at(gradient, one, self.saved_mass)

    @property
    def mass_kind(self) -> str:
        return self.stiffness.kind if self.stiffness else "unit"

    def mass_knots(self, position: Tensor, always: bool = False) -> Array:
        """What `mass` needs to suit these chains, in a form that a checkpoint can hold."""
        found = self.stiffness
        return found.knots(self.precise.gradient, position, always) if found else np.zeros((2, 0))

    def mass(self, knots: Array) -> Mass:
        found = self.stiffness if knots.size else None
        return found.mass(knots, self.force_dtype) if found else Mass()

    def gains_by_compiling(self) -> bool:
        return self.N <= 256

    @cached_property
    def compilation(self) -> Compilation:
        """The trace runs on a copy of the action, so that it leaves no mark on this one."""
        found = Compilation(self.energy, self.precise.gradient)
        if self.gains_by_compiling():
            copy = Target(self.action, self.device, False)
            found.attempt(copy._energy, pack(self.finite_probes), self.single_wanted)
        else:
            found.reason = "torch is as fast at this size"
        return found

    @cached_property
    def spectral_compilation(self) -> Compilation:
        """The same for the eigenvalues alone."""
        copy = type(self)(self.action, self.device, False).spectral
        assert self.spectral and copy
        probes = eigvalsh(self.finite_probes).view(-1, self.N)
        return self.spectral.compile(probes, copy.potential.of_eigenvalues, self.single_wanted)

    @property
    def compiled(self) -> Compiled | None:
        return self.compilation.compiled

    def fast_energy(self, packed: Tensor) -> Tensor:
        """Compiled, where it can be."""
        return self.compilation.values(packed)

    def fast_gradient(self, packed: Tensor) -> Tensor:
        return self.compiled.gradients(packed) if self.compiled else self.gradient(packed)

    def formula(self, phi: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The function that the user wrote, and what it is given for these matrices."""
        return self.action, self._own_copy(phi)

    def _own_copy(self, phi: Tensor) -> Tensor:
        """The physical matrices, for a function that may change its argument."""
        return phi.clone() if self.traceless is None else self.physical(phi)

    def shown(self, phi: Tensor) -> Tensor:
        """The chains' matrices in the shape that a user's observable or move gets them in."""
        return phi

    @property
    def given_shapes(self) -> list[tuple[int, ...]]:
        """Those in which a user may give one chain's matrices. See `from_given`."""
        return [self.shape]

    def start_shapes(self, chains: int) -> list[tuple[int, ...]]:
        """All that a start may have."""
        shapes = [self.shape, (1, *self.shape), (chains, *self.shape)]
        return shapes + [(self.N,), (self.N, self.N)] * (self.count == 1)

    def from_given(self, phi: Tensor) -> Tensor:
        """Matrices of one of the `start_shapes`, such that they broadcast to the chains'."""
        return phi

    def physical(self, phi: Tensor) -> Tensor:
        """The matrices that the model is about: those that are traceless lose their trace."""
        if self.traceless is None:
            return phi
        shift = trace(phi).real * self.traceless / self.N
        return phi - torch.diag_embed(shift.unsqueeze(-1).expand(phi.shape[:-1]))

    def trace_energy(self, phi: Tensor) -> Tensor | float:
        if self.traceless is None:
            return 0.0
        return (trace(phi).real * self.traceless).square().view(len(phi), -1).sum(-1) / 2

    def probes(self) -> Tensor:
        """Three fixed matrices of no special form, the same on every device."""
        generator = torch.Generator(CPU).manual_seed(0)
        noise = random_hermitian(generator, (3, *self.shape)).to(self.device)
        sizes = per_chain(self.identity.new_tensor([0.1, 0.5, 1.0]), noise)
        return sizes * noise + (1.1 - sizes) * self.identity

    @cached_property
    def finite_probes(self) -> Tensor:
        """The probes, or three matrices of another size and place if S is finite only there."""
        generator = torch.Generator(CPU).manual_seed(0)
        noise = random_hermitian(generator, (3, *self.shape)).to(self.device) / 2.5
        places = itertools.product(_SIZES, (1, -1, 0), (0.5, 0.02))
        others = (size * (shift * self.identity + width * noise) for size, shift, width in places)
        for phi in itertools.chain([self.probes()], others, self._between_close_walls(noise)):
            if self.energy(pack(phi)).isfinite().all():
                return phi
        return self.probes()

    def _between_close_walls(self, noise: Tensor) -> Iterator[Tensor]:
        """Near the middle of the multiples of the identity at which S is finite."""
        for sign in (1, -1) if self.N <= _LARGEST_SCANNED else ():
            sizes, shape = sign * _FINE_SIZES.to(self.device), pack(self.identity + 1e-4 * noise[0])
            energies = [self.energy(torch.tensordot(s, shape, 0)) for s in sizes.split(64)]
            if len(inside := sizes[torch.cat(energies).isfinite()]):
                yield inside.median() * (self.identity + 1e-3 * noise)

    def check_form(self) -> None:
        """Raise if the action is not of the form that its class promises."""

    def is_even_at(self, packed: Tensor) -> bool:
        """Whether S(−Φ) = S(Φ), walls included."""
        return alike(self.energy(packed), self.energy(-packed), 1e-11)

    @cached_property
    def even(self) -> bool:
        """A guess from the probes. A search checks it on what it finds."""
        probes = pack(self.finite_probes)
        for scale in _FAR_SCALES:
            with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
                if not self.is_even_at(scale * probes[:1]):
                    return False
        return self.is_even_at(probes)

    @cached_property
    def has_walls(self) -> bool:
        """Whether the weight is zero at some of the probes or their negatives."""
        probes = pack(self.probes())
        return not self.energy(torch.cat([probes, -probes, 3 * probes])).isfinite().all()

    @cached_property
    def invariant(self) -> bool:
        """Whether S(UΦU†) = S(Φ), judged on those probes at which S is finite."""
        phi, generator = self.finite_probes, torch.Generator(CPU).manual_seed(1)
        u = random_unitary(generator, (self.N, self.N)).to(self.device)
        before, after = self.energy(pack(phi)), self.energy(pack(u @ phi @ u.mH))
        finite = before.isfinite()
        return bool(finite.any()) and torch.allclose(before[finite], after[finite], 1e-10, 0)

    @cached_property
    def symmetries(self) -> Symmetries:
        return Symmetries.found(self.energy, pack(self.finite_probes), self.count)

    @property
    def mirrored(self) -> bool:
        """Whether Φ → −Φ is among the `symmetries`, which unlike `even` may be slightly broken."""
        return element(self.count, tuple(range(self.count))) in self.symmetries

    @cached_property
    def rotated(self) -> list[bool]:
        """For each matrix, whether a continuous symmetry mixes it with others."""
        turns = Rotations.found(
            self.gradient, pack(self.finite_probes)[1:2], colours=False
        ).flavours
        return list((turns.abs().sum((0, 1)) > 1e-2).tolist())

    def _screened(self, packed: Tensor) -> tuple[Tensor, Tensor]:
        """Swap overflowed chains for the identity: one NaN makes torch.linalg raise for all."""
        sound = packed.flatten(1).square().sum(-1).isfinite()
        return torch.where(per_chain(sound, packed), packed, self.identity.to(packed.dtype)), sound
