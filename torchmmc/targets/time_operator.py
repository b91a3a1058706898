"""The operator M = K + aY of fermions on a thermal circle, at given matrices and angles.

Vectors are held in the antiperiodic modes of time, where the derivative K is diagonal, with
K†K = |d|². So is the preconditioner W = (|d|² + a²m²)^(−1/2), for any m. Then det M†M is
det A / det W², where A = W M†M W stays well conditioned however many sites there are.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels import dirac
from torchmmc.backends.krylov import Krylov, asking, iterate
from torchmmc.backends.machines import Task
from torchmmc.data import Array
from torchmmc.hermitian import per_chain
from torchmmc.machine import CPU
from torchmmc.spaces.time_lattice import DERIVATIVES, TimeLattice, angle_differences
from torchmmc.targets.site_operator import ADJOINT, IMAGE, SLOPE, SiteOperator

_LEAST_MASS = 0.1  # of the temperature; where two angles differ by π, d vanishes
_USUAL_RUNS = 50  # of a machine in a solve, with the transforms between them


@cache
def waves(sites: int, device: torch.device) -> Tensor:
    """The unitary matrix that takes the modes to the sites."""
    t = torch.arange(sites, dtype=torch.float64, device=device)
    return torch.exp(1j * math.pi / sites * t[:, None] * (2 * t + 1)) / sites**0.5


@dataclass(frozen=True)
class TimeOperator:
    """Its vectors are real, (chains, entries). Inside they are (chains, modes, halves, ·, N, N).

    Attributes:
        x: (chains, sites, D, N, N), the packed matrices.
        masses: (chains,), the m of W.
        single: whether Y may be in single precision.
        exponent: the power of |det M| in the weight.
    """

    local: SiteOperator
    lattice: TimeLattice
    x: Tensor
    angles: Tensor
    masses: Tensor
    exponent: float
    single: bool = False

    @property
    def entries(self) -> int:
        return 2 * self.lattice.sites * math.prod(self.local.fermions.shape)

    def _inside(self, vectors: Tensor) -> Tensor:
        n, halves = self.x.shape[-1], 1 + self.local.fermions.pfaffian
        return torch.view_as_complex(vectors.view(*self.x.shape[:2], halves, -1, n, n, 2))

    def free_parts(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of K, and W. Autograd follows them.

        For a Pfaffian, K gives the first half of ψ −d* times the second, and the second d times
        the first.
        """
        sites, differences = self.lattice.sites, angle_differences(angles)[:, None, None, None]
        k = torch.arange(sites, dtype=angles.dtype, device=angles.device).view(-1, 1, 1, 1, 1)
        link = torch.exp(1j / sites * (math.pi * (2 * k + 1) + differences))
        d = torch.zeros_like(link)
        for coefficient in reversed(DERIVATIVES[self.lattice.derivative]):
            d = coefficient + d * link
        floor = per_chain(self.lattice.spacing * self.masses, link) ** 2
        scales = (d.real**2 + d.imag**2 + floor).rsqrt()
        return torch.cat([-d.conj(), d], 2) if self.local.fermions.pfaffian else d, scales

    @cached_property
    def _free(self) -> tuple[Tensor, Tensor]:
        derivative, scales = self.free_parts(self.angles)
        return derivative, scales + 0j

    def free_action(self, scales: Tensor) -> Tensor:
        """The term of S that det W leaves."""
        spins = math.prod(self.local.fermions.shape[:-2])
        return self.exponent * spins * scales.log().flatten(1).sum(1)

    def _rows(self, psi: Tensor) -> Tensor:
        """The vector at each site."""
        sites = waves(self.lattice.sites, psi.device) @ psi.flatten(2)
        return torch.view_as_real(sites).flatten(2).flatten(0, 1)

    def _local(self, kind: int, psi: Tensor) -> Tensor:
        """aYψ, or aY†ψ."""
        rows = self.local(kind, self.single, self.x.flatten(2).flatten(0, 1), self._rows(psi))
        sites = torch.view_as_complex(rows.reshape(*psi.shape[:2], -1, 2))
        back = self.lattice.spacing * waves(self.lattice.sites, psi.device).mH
        return (back @ sites).view(psi.shape)

    def _times(self, psi: Tensor) -> Tensor:
        return self._local(IMAGE, psi).addcmul_(psi.flip(2), self._free[0])

    def _adjoint_times(self, psi: Tensor) -> Tensor:
        return self._local(ADJOINT, psi).add_((psi * self._free[0].conj()).flip(2))

    def __call__(self, vectors: Tensor) -> Tensor:
        """A times these vectors."""
        scales = self._free[1]
        image = self._adjoint_times(self._times(scales * self._inside(vectors)))
        return _outside(image.mul_(scales))

    def krylov(
        self, b: Tensor, tolerance: float, most: int, shift: float = 0.0, keeps: bool = True
    ) -> Krylov:
        """The space in which (A + shift) x = b is solved. See `asking`."""
        asked = asking(b.view(*self.x.shape[:2], -1), tolerance, most, shift, keeps)
        if self.local.machines(self.single):
            own = asked._replace(b=asked.b.numpy(), basis=asked.basis.numpy())
            self._by_kernel(dirac.iterate, own)
        else:
            iterate(self, asked)
        return Krylov(b, asked)

    @cached_property
    def _for_kernels(self) -> tuple[Array, Array]:
        derivative, scales = self._free
        free = torch.cat([torch.view_as_real(derivative).flatten(2), scales.real.flatten(2)], 2)
        return self.x.flatten(2).numpy(), free.numpy()

    def _by_kernel(self, kernel: Callable[..., None], asked: dirac.Iteration | dirac.Force) -> None:
        machines, owners = self.local.machines(self.single), itertools.count()
        sites, forth = self.lattice.sites, waves(self.lattice.sites, CPU).numpy()
        matrices = [forth, self.lattice.spacing * forth.conj().T]
        sizes = [*(each.shape[2] for each in self._for_kernels), self.entries // sites]

        def prepare(rows: slice, lanes: int) -> Task:
            owner = next(owners)
            own = [each.machine(owner, lanes) for each in machines]
            room = dirac.Dirac.of(own, matrices, 1 + self.local.fermions.pfaffian, sizes)
            return partial(kernel, room, *self._for_kernels, asked, rows.start, rows.stop)

        machines[0].share_out(prepare, len(self.x), _USUAL_RUNS, sites)

    def dense(self, with_local: bool = True) -> Tensor:
        """M (chains, width, width) at the sites, in the basis of `Fermions.matrix` at each."""
        fermions, sites, shape = self.local.fermions, self.lattice.sites, self.x.shape[:2]
        space, forth = self.local.space, waves(sites, self.x.device)
        phi = space.physical(space.unpack(self.x.flatten(0, 1)))
        blocks = self.lattice.spacing * self.local.action._fermion_matrix(phi).unflatten(0, shape)
        matrix = torch.diag_embed(with_local * blocks.movedim(1, 3), dim1=1, dim2=3)
        # Only diagonal entries mix in a traceless basis, and K is the same for all of them.
        spins, halves = math.prod(fermions.shape[:-2]), 1 + fermions.pfaffian
        factors = self._free[0].expand(-1, -1, -1, spins // halves, -1, -1).flatten(4)
        factors = factors[..., : fermions.width // spins].flatten(2)
        hops = torch.einsum("tk,cka,uk->ctua", forth, factors, forth.conj())
        rows = torch.arange(fermions.width, device=matrix.device)
        partners = rows.view(halves, -1).flip(0).flatten()
        matrix[:, :, rows, :, partners] += hops.movedim(3, 0)
        return matrix.flatten(3).flatten(1, 2)

    def typical_masses(self, noise: Tensor) -> Tensor:
        """(chains,): the root mean square of Y's singular values, which makes a good m."""
        sizes = _outside(self._local(IMAGE, self._inside(noise))).norm(dim=1) / noise.norm(dim=1)
        return (sizes / self.lattice.spacing).clamp(min=_LEAST_MASS * self.lattice.temperature)

    def _slope(self, chi: Tensor, psi: Tensor) -> Tensor:
        """The gradient of Re χ†Mψ by the matrices at the sites."""
        own = self.x.flatten(2).flatten(0, 1), self._rows(chi), self._rows(psi)
        return self.lattice.spacing * self.local(SLOPE, self.single, *own).view(self.x.shape)

    def slopes(
        self, phi: Tensor, solutions: Tensor, shifts: Array, residues: Array
    ) -> list[Tensor]:
        """The gradient of Σ r φ†(A + s)⁻¹φ, from the solutions χ (chains, terms, entries).

        It is −2 Σ r Re (MWχ)† d(MW) χ. The three parts are those by the matrices at the sites,
        and by either of the `free_parts`.
        """
        own = self._slopes_by_kernel if self.local.machines(self.single) else self._slopes_by_torch
        by_x, by_derivative, by_logs = own(phi, solutions, shifts, residues)
        return [by_x, by_derivative, by_logs / self._free[1].real]

    def _slopes_by_torch(
        self, phi: Tensor, solutions: Tensor, shifts: Array, residues: Array
    ) -> list[Tensor]:
        source, parts = self._inside(phi), []
        for solution, shift, residue in zip(solutions.unbind(1), shifts, residues, strict=True):
            chi, factor = self._inside(solution), -2 * float(residue)
            image = factor * self._times(psi := self._free[1] * chi)
            by_logs = ((source - float(shift) * chi).conj() * chi).real.sum((2, 3), keepdim=True)
            by_derivative = (image * psi.flip(2).conj()).sum(3, keepdim=True)
            parts.append((self._slope(image, psi), by_derivative, factor * by_logs))
        return summed(parts)

    def _slopes_by_kernel(
        self, phi: Tensor, solutions: Tensor, shifts: Array, residues: Array
    ) -> list[Tensor]:
        (derivative, scales), found = self._free, list(map(np.empty_like, self._for_kernels))
        shape = -1, self.lattice.sites, self.entries // self.lattice.sites
        vectors = (each.view(shape).numpy() for each in (phi, solutions))
        self._by_kernel(dirac.slopes, dirac.Force._make([shifts, residues, *vectors, *found]))
        (by_x, by_free), pairs = map(torch.from_numpy, found), scales[0, 0].numel()
        by_derivative = torch.complex(by_free[..., :-pairs:2], by_free[..., 1:-pairs:2])
        return [
            self.lattice.spacing * by_x.view(self.x.shape),
            by_derivative.view(derivative.shape),
            by_free[..., -pairs:].view(scales.shape),
        ]

    def source(self, noise: Tensor) -> Tensor:
        """W z, for `traces`."""
        return _outside(self._free[1] * self._inside(noise))

    def traces(self, noise: Tensor, solution: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates of Re Tr M⁻¹aY and of Re Tr M⁻¹ a X·∂Y/∂X, from a noise z and A⁻¹ W z.

        The noise has ⟨z z†⟩ = 1, and M†⁻¹ z is M W A⁻¹ W z.
        """
        z, eta = self._inside(noise), self._times(self._free[1] * self._inside(solution))
        whole = (_outside(eta) * _outside(self._local(IMAGE, z))).sum(1)
        return whole, (self._slope(eta, z) * self.x).flatten(1).sum(1)


def summed(parts: Iterable[Iterable[Tensor]]) -> list[Tensor]:
    """The sums of the first tensors of all parts, of the second ones, and so on."""
    return [torch.stack(own).sum(0) for own in zip(*parts, strict=True)]


def _outside(psi: Tensor) -> Tensor:
    return torch.view_as_real(psi).flatten(1)
