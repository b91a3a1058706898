"""Dirac ensembles: random finite spectral triples of type (p, q)."""

import torch
from torch import Tensor

from torchmmc import checks
from torchmmc.actions.base import PackedAction, register_couplings
from torchmmc.actions.built_in import BuiltIn
from torchmmc.actions.clifford import odd_products
from torchmmc.actions.words import word_tables, word_traces
from torchmmc.errors import InputError
from torchmmc.hermitian import pack, squared_norm, trace
from torchmmc.machine import CPU, require_memory
from torchmmc.spaces.traces import power_sums


class Dirac(BuiltIn, PackedAction):
    """S = g Tr D² + Tr D⁴, with D = Σ_i ω_i ⊗ (M_i ⊗ 1 + ε_i 1 ⊗ M_iᵀ).

    There are 2^(p+q−1) matrices. D does not see the trace of those with ε = −1, which are
    therefore traceless. With `spectrum`, every draw also records the eigenvalues of D.
    """

    degree = 4
    g: Tensor
    omegas: Tensor
    signs: Tensor
    quartic: Tensor
    cubic: Tensor
    pairs: Tensor

    def __init__(self, N: int, p: int, q: int, g: float, spectrum: bool = False) -> None:
        p, q = checks.whole("model.p", p, 0), checks.whole("model.q", q, 0)
        if not 1 <= p + q <= 4:
            raise InputError(f"model.p + model.q must be 1, 2, 3 or 4, not {p + q}")
        omegas, e = map(torch.from_numpy, odd_products(p, q))
        super().__init__(N, matrices=len(e), traceless=(e < 0).tolist())
        self.p, self.q, self.spectrum = p, q, checks.flag("model.spectrum", spectrum)
        register_couplings(self, g=g)
        self.register_buffer("omegas", omegas)
        self.register_buffer("signs", e)
        if spectrum:
            size = omegas.shape[1] * self.N**2
            require_memory(80 * size**2, CPU, "lower model.N or set model.spectrum=false")

        # In Tr D⁴ each of the four factors acts from the left, or from the right with its ε.
        # Those from the right form a trace of their own, in reverse order.
        spin = torch.einsum("iab,jbc,kcd,lda->ijkl", omegas, omegas, omegas, omegas)
        ei, ej, ek, el = e[:, None, None, None], e[:, None, None], e[:, None], e
        four_none = self.N * (spin + (ei * ej * ek * el * spin).conj())
        three_one = 4 * (el * spin + (ei * ej * ek * spin).conj())
        two_two = 4 * ek * el * spin + 2 * (ej * el * spin).transpose(1, 2)
        quartic, cubic = word_tables(four_none, three_one)
        self.register_buffer("quartic", quartic)
        self.register_buffer("cubic", cubic)
        self.register_buffer("pairs", two_two.real.reshape(len(e) ** 2, -1))

    def _moments(self, packed: Tensor) -> tuple[Tensor, Tensor]:
        """Tr D² and Tr D⁴, from traces of N×N matrices."""
        ones = trace(packed)
        fours, threes, twos = word_traces(packed, self.quartic, self.cubic)
        second = 2 * self.omegas.shape[1] * (self.N * trace(twos) + ones**2 @ self.signs)
        twos = twos.flatten(1)
        return second, fours + (threes * ones).sum(1) + (twos @ self.pairs * twos).sum(1)

    def _moments_of_one(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """With one matrix, D has the eigenvalues λ_i + ε λ_j."""
        _, t1, t2, t3, t4 = t.unbind(-1)
        sign = 1 if self.p else -1
        return 2 * (self.N * t2 + sign * t1**2), 2 * self.N * t4 + 8 * sign * t1 * t3 + 6 * t2**2

    def from_traces(self, t: Tensor) -> Tensor:
        """S from the traces of the one matrix, for p + q = 1."""
        second, fourth = self._moments_of_one(t)
        return self.g * second + fourth

    def _observables_of_eigenvalues(self, x: Tensor) -> dict[str, Tensor]:
        t = power_sums(x, 4)
        values = dict(zip(("dirac2", "dirac4"), self._moments_of_one(t), strict=True))
        if self.p:
            values["dirac_order"] = t[:, 1] ** 2 / (self.N * t[:, 2])
        if self.spectrum:
            pairs = x[:, None] + self.signs * x[..., None]
            values["dirac_spectrum"] = pairs.flatten(1).sort(1).values
        return values

    def of_packed(self, packed: Tensor) -> Tensor:
        second, fourth = self._moments(packed)
        return self.g * second + fourth

    def observables(self, phi: Tensor) -> dict[str, Tensor]:
        values = dict(zip(("dirac2", "dirac4"), self._moments(pack(phi)), strict=True))
        if self.p or self.q > 2:  # only then are there H matrices
            is_h = (self.signs > 0).to(phi.real.dtype)
            squares = self.N * squared_norm(phi) @ is_h
            values["dirac_order"] = trace(phi).real.square() @ is_h / squares
        if self.spectrum:  # chain by chain, because D is large
            spectra = [torch.linalg.eigvalsh(self._operator(matrices)) for matrices in phi]
            values["dirac_spectrum"] = torch.stack(spectra)
        return values

    def _operator(self, matrices: Tensor) -> Tensor:
        """D for one chain's matrices (M, N, N)."""
        one = torch.eye(self.N, dtype=matrices.dtype, device=matrices.device)
        size = self.omegas.shape[1] * self.N**2
        operator = matrices.new_zeros(size, size)
        for omega, sign, m in zip(self.omegas, self.signs, matrices, strict=True):
            both_sides = torch.kron(m.contiguous(), one) + sign * torch.kron(one, m.T.contiguous())
            operator += torch.kron(omega, both_sides)
        return operator
