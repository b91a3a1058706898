"""What the supersymmetric models at a point share: their Γ matrices and their operator."""

import functools

import torch
from torch import Tensor

from torchmmc.actions.adjoint import adjoint
from torchmmc.actions.built_in import BuiltIn
from torchmmc.actions.fermions import Fermions
from torchmmc.machine import CPU

# A word is a Kronecker product of Pauli matrices, in which 0 is the unit matrix. A word of zeros
# alone has the factor −i.
WORDS = {
    3: "3 1 0",
    4: "1 2 3 0",
    6: "11 12 13 20 30 00",
    10: "3000 2222 2201 2203 2120 2320 2012 2032 0000 1000",
}
_PAULI = [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]


def gammas(dimensions: int) -> Tensor:
    """Γ₁ … Γ_D. For D = 3 and 10 they are symmetric, so that M is antisymmetric."""
    pauli = torch.tensor(_PAULI, dtype=torch.complex128, device=CPU)
    return torch.stack(
        [
            functools.reduce(torch.kron, [pauli[int(k)] for k in word]) * (1 if int(word) else -1j)
            for word in WORDS[dimensions].split()
        ]
    )


@functools.cache
def fermions_of(n: int, dimensions: int) -> Fermions:
    own = gammas(dimensions)
    return Fermions((len(own[0]), n, n), pfaffian=own.equal(own.mT), traceless=True)


def yukawa(own: Tensor, x: Tensor, psi: Tensor) -> Tensor:
    """Σ_μ Γ_μ i[X_μ, ψ], with these Γ."""
    turned = x[:, :, None] @ psi[:, None] - psi[:, None] @ x[:, :, None]
    return torch.einsum("mst,cmtik->csik", 1j * own.to(psi.dtype), turned)


def twisted(own: Tensor, psi: Tensor) -> Tensor:
    """Γ₁Γ₂Γ₃ψ."""
    one, two, three = own[:3].to(psi.dtype)
    return torch.einsum("st,ctik->csik", one @ two @ three, psi)


class Supersymmetric(BuiltIn):
    """Traceless matrices whose fermions have the operator M = Σ_μ Γ_μ ⊗ i ad X_μ.

    `forward` is all of S, and complex where the weight has a phase. Chains take its two parts
    apart, unless a subclass writes its own.
    """

    _gammas: Tensor
    matrices: int

    def _add_fermions(self) -> None:
        fermions_of(self.N, self.matrices).require_memory()
        # For three matrices, this constant factor makes the Pfaffian real at every N.
        self.register_buffer("_gammas", gammas(self.matrices) * (1j if self.matrices == 3 else 1))

    @property
    def _fermions(self) -> Fermions | None:  # type: ignore[override]
        apart = getattr(self.forward, "__func__", None) is Supersymmetric.forward
        return fermions_of(self.N, self.matrices) if apart else None

    @property
    def _has_a_phase(self) -> bool:
        """Whether the weight may be other than positive."""
        return self.matrices != 4

    def _bosonic(self, phi: Tensor) -> Tensor:
        raise NotImplementedError

    def _dirac(self, phi: Tensor, psi: Tensor) -> Tensor:
        return yukawa(self._gammas, phi, psi)

    def _fermion_matrix(self, phi: Tensor) -> Tensor:
        blocks = torch.einsum("mst,cmab->csatb", 1j * self._gammas.to(phi.dtype), adjoint(phi))
        return blocks.flatten(3).flatten(1, 2)

    def forward(self, phi: Tensor) -> Tensor:
        fermions, matrix = fermions_of(self.N, self.matrices), self._fermion_matrix(phi)
        action = self._bosonic(phi) - fermions.log_modulus(matrix)
        if not self._has_a_phase:
            return action
        return torch.complex(action, -fermions.phase(matrix.detach(), by_trace=True))

    def observables(self, phi: Tensor) -> dict[str, Tensor]:
        return {"bosonic_action": self._bosonic(phi) / self.N**2}
