"""The operator M = K + aY of fermions on a thermal circle, at given matrices and angles.

Vectors are held in the antiperiodic modes of time, where the derivative K is diagonal, with
K†K = |d|². So is the preconditioner W = (|d|² + a²m²)^(−1/2), for any m. Then det M†M is
det A / det W², where A = W M†M W stays well conditioned however many sites there are.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels.dirac import Dirac
from torchmmc.backends.kernels.machine import Machine
from torchmmc.hermitian import dot, per_chain
from torchmmc.machine import CPU
from torchmmc.spaces.time_lattice import TimeLattice, angle_differences
from torchmmc.targets.site_operator import ADJOINT, IMAGE, SLOPE
from torchmmc.targets.squared_operator import SquaredOperator

_LEAST_MASS = 0.1  # of the temperature; where two angles differ by π, d vanishes


@cache
def waves(sites: int, device: torch.device) -> Tensor:
    """The unitary matrix that takes the modes to the sites."""
    t = torch.arange(sites, dtype=torch.float64, device=device)
    return torch.exp(1j * math.pi / sites * t[:, None] * (2 * t + 1)) / sites**0.5


@dataclass(frozen=True)
class TimeOperator(SquaredOperator):
    """A on a circle. Inside, its vectors are (chains, modes, halves, ·, N, N).

    Attributes:
        masses: (chains,), the m of W.
    """

    lattice: TimeLattice
    angles: Tensor
    masses: Tensor

    def _inside(self, vectors: Tensor) -> Tensor:
        n, halves = self.x.shape[-1], 1 + self.local.fermions.pfaffian
        return torch.view_as_complex(vectors.view(*self.x.shape[:2], halves, -1, n, n, 2))

    @cached_property
    def _derivative(self) -> tuple[Tensor, Tensor]:
        """d for each mode, and its slope by the difference of the two angles."""
        differences = angle_differences(self.angles)[:, None, None]
        return self.lattice.derivative_at(differences + math.pi)

    def _in_halves(self, d: Tensor) -> Tensor:
        """For a Pfaffian, K gives the first half of ψ −d* times the second, and the second d."""
        return torch.cat([-d.conj(), d], 2) if self.local.fermions.pfaffian else d

    @cached_property
    def _free(self) -> tuple[Tensor, Tensor]:
        """The factors of K, and W."""
        d = self._derivative[0]
        floor = per_chain(self.lattice.spacing * self.masses, d) ** 2
        return self._in_halves(d), torch.view_as_real(d).square().sum(-1).add_(floor).rsqrt_()

    @property
    def _power_of_scales(self) -> float:
        return self.exponent * math.prod(self.local.fermions.shape[:-2])

    def free_action(self) -> Tensor:
        """The term of S that det W leaves."""
        return self._power_of_scales * self._free[1].log().flatten(1).sum(1)

    def of_absent_traces(self) -> Tensor:
        """What the traces of traceless fermions add to the log of the weight, through K."""
        logs = self._derivative[0][..., 0, 0].abs().log().flatten(1).sum(1)
        return self.local.fermions.traceless * self._power_of_scales * logs

    def by_differences(self, by_free: Tensor) -> Tensor:
        """The gradient by the differences of the angles, with that of the `free_action`.

        `by_free` has the gradients by the factors of K, and then those by log W.
        """
        (d, slopes), (factors, scales) = self._derivative, self._free
        by_factors, by_logs = by_free.split(2 * factors[0, 0].numel(), 2)
        of_factors = torch.view_as_real(self._in_halves(slopes)).flatten(2) * by_factors
        of_logs = (d.conj() * slopes).real * scales.square()
        of_logs *= by_logs.view(scales.shape) + self._power_of_scales
        return of_factors.view(*factors.shape, 2).sum((1, 2, 3, 6)) - of_logs.sum((1, 2, 3))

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

    def _operands(self) -> Tensor:
        return _joined(*self._free)

    def _room(self, machines: list[Machine], sizes: list[int]) -> Dirac:
        forth = waves(self._sites, CPU).numpy()
        both = np.stack([forth, self.lattice.spacing * forth.conj().T])
        return Dirac.of(machines, both, 1 + self.local.fermions.pfaffian, sizes)

    @property
    def _sites(self) -> int:
        return self.lattice.sites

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
        """The gradient of Re χ†Yψ by the matrices at the sites."""
        own = self.x.flatten(2).flatten(0, 1), self._rows(chi), self._rows(psi)
        return self.local(SLOPE, self.single, *own).view(*self.x.shape[:2], -1)

    def slopes_of_a_term(self, phi: Tensor, chi: Tensor, shift: float) -> list[Tensor]:
        """As in the kernel, the gradient by the matrices lacks the factor a."""
        phi, chi = self._inside(phi), self._inside(chi)
        image = -2 * self._times(psi := self._free[1] * chi)
        by_logs = -2 * ((phi - shift * chi).conj() * chi).real.sum((2, 3))
        by_factors = (image * psi.flip(2).conj()).sum(3)
        return [self._slope(image, psi), _joined(by_factors, by_logs)]

    def source(self, noise: Tensor) -> Tensor:
        """W z, for `traces`."""
        return _outside(self._free[1] * self._inside(noise))

    def traces(self, noise: Tensor, solution: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates of Re Tr M⁻¹aY and of Re Tr M⁻¹ a X·∂Y/∂X, from a noise z and A⁻¹ W z.

        The noise has ⟨z z†⟩ = 1, and M†⁻¹ z is M W A⁻¹ W z.
        """
        z, eta = self._inside(noise), self._times(self._free[1] * self._inside(solution))
        whole = (_outside(eta) * _outside(self._local(IMAGE, z))).sum(1)
        return whole, self.lattice.spacing * dot(self._slope(eta, z), self.x.flatten(2))


def _joined(factors: Tensor, scales: Tensor) -> Tensor:
    """The `free` parts as the kernel has them."""
    return torch.cat([torch.view_as_real(factors).flatten(2), scales.flatten(2)], 2)


def _outside(psi: Tensor) -> Tensor:
    return torch.view_as_real(psi).flatten(1)
