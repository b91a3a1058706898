"""Actions as a user would write them: a formula, with nothing declared."""

import torch
from torch import Tensor

import torchmmc


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1).real


def spin_matrices(n: int) -> Tensor:
    spin = (n - 1) / 2
    m = spin - torch.arange(n, dtype=torch.float64)
    raising = torch.diag((spin * (spin + 1) - m[1:] * (m[1:] + 1)).sqrt(), 1) + 0j
    return torch.stack([(raising + raising.mH) / 2, (raising - raising.mH) / 2j, torch.diag(m)])


class DenseSphere(torchmmc.Action):
    """N tr(−Σ [L_a, Φ]² + bΦ² + cΦ⁴), with dense L."""

    def __init__(self, N: int, b: float, c: float) -> None:
        super().__init__(N)
        self.b, self.c, self.spins = b, c, spin_matrices(N)

    def forward(self, phi: Tensor) -> Tensor:
        square = phi @ phi
        total = self.b * trace(square) + self.c * trace(square @ square)
        for spin in self.spins:
            commutator = spin @ phi - phi @ spin
            total = total - trace(commutator @ commutator)
        return self.N * total


class ExternalField(torchmmc.Action):
    """N tr(EΦ² + Φ⁴/4), with E = diag(1, 4, 9, …)."""

    def __init__(self, N: int) -> None:
        super().__init__(N)
        self.field = torch.diag(torch.arange(1, N + 1, dtype=torch.float64) ** 2) + 0j

    def forward(self, phi: Tensor) -> Tensor:
        square = phi @ phi
        return self.N * (trace(self.field @ square) + trace(square @ square) / 4)


def squares(matrix: Tensor) -> Tensor:
    return (matrix.conj() * matrix).real.sum((-2, -1))


class YangMills(torchmmc.Action):
    """N tr(Σ X_a² − Σ_{a<b} [X_a, X_b]²)/2."""

    def __init__(self, N: int, matrices: int) -> None:
        super().__init__(N, matrices=matrices)
        self.left, self.right = torch.triu_indices(matrices, matrices, 1)

    def forward(self, phi: Tensor) -> Tensor:
        halves = phi[:, self.left] @ phi[:, self.right]
        return self.N / 2 * (squares(phi).sum(1) + squares(halves - halves.mH).sum(1))


class SexticPair(torchmmc.Action):
    """N tr((A² + B²)/2 + (A⁶ + B⁶)/6 + A²B² − ABAB/2)."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=2)

    def forward(self, phi: Tensor) -> Tensor:
        a, b = phi.unbind(1)
        each, mixed = squares(phi) / 2 + squares(phi @ phi @ phi) / 6, a @ b
        return self.N * (each.sum(1) + squares(mixed) - trace(mixed @ mixed) / 2)


class Source(torchmmc.Action):
    """N tr(Φ²/2 + Φ⁴/4 − AΦ), with A = diag(−1 … 1)."""

    def __init__(self, N: int) -> None:
        super().__init__(N)
        self.source = torch.linspace(-1, 1, N, dtype=torch.float64)

    def forward(self, phi: Tensor) -> Tensor:
        linear = phi.diagonal(dim1=1, dim2=2).real @ self.source
        return self.N * (squares(phi) / 2 + squares(phi @ phi) / 4 - linear)


class Quarks(torchmmc.Action):
    """N tr Φ²/2 − 2 log det((Φ + T)² + 1/4), where T hops between neighbouring indices."""

    def __init__(self, N: int) -> None:
        super().__init__(N)
        self.hopping = (torch.eye(N).roll(1, 0) + torch.eye(N).roll(-1, 0)) / 4

    def forward(self, phi: Tensor) -> Tensor:
        operator = phi + self.hopping + 0.5j * torch.eye(self.N, device=phi.device)
        return self.N * trace(phi @ phi) / 2 - 4 * torch.linalg.slogdet(operator).logabsdet


class PlaneWave(torchmmc.Action):
    """N tr(Σ m_a X_a² − Σ_{a<b} [X_a, X_b]²/2 + i X₁[X₂, X₃]), with m_a = 1, 1, 1, ¼, ¼, ¼."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=6)

    def forward(self, phi: Tensor) -> Tensor:
        x = phi.unbind(1)
        total = trace(1j * x[0] @ (x[1] @ x[2] - x[2] @ x[1]))
        for a in range(6):
            total = total + (1 if a < 3 else 0.25) * trace(x[a] @ x[a])
            for b in range(a):
                commutator = x[a] @ x[b] - x[b] @ x[a]
                total = total - trace(commutator @ commutator) / 2
        return self.N * total


class Vector(torchmmc.Action):
    """N tr(R/2 + R²/8) + N² √(1 + tr R/N), with R = Σ X_a² over twelve matrices."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=12)

    def forward(self, phi: Tensor) -> Tensor:
        r = torch.einsum("caij,cajk->cik", phi, phi)
        return self.N * trace(r / 2 + r @ r / 8) + self.N**2 * (1 + trace(r) / self.N).sqrt()


# These have functions of a matrix.


class BornInfeld(torchmmc.Action):
    """N tr((A² + B²)/2 + √(1 − [A, B]²))."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=2)

    def forward(self, phi: Tensor) -> Tensor:
        a, b = phi.unbind(1)
        strengths = torch.linalg.eigvalsh(1j * (a @ b - b @ a))
        return self.N * (squares(phi).sum(1) / 2 + (1 + strengths**2).sqrt().sum(1))


class Plaquette(torchmmc.Action):
    """N tr(2(A² + B²) − Re UVU†V†), with U = exp iA and V = exp iB."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=2)

    def forward(self, phi: Tensor) -> Tensor:
        u, v = torch.linalg.matrix_exp(1j * phi).unbind(1)
        return self.N * (2 * squares(phi).sum(1) - trace(u @ v @ u.mH @ v.mH))


class Singular(torchmmc.Action):
    """N (tr(A² + B²)/2 + Σ (1 + σ²)^(3/2)/3), over the singular values σ of A + iB."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=2)

    def forward(self, phi: Tensor) -> Tensor:
        values = torch.linalg.svdvals(phi[:, 0] + 1j * phi[:, 1])
        return self.N * (squares(phi).sum(1) / 2 + ((1 + values**2) ** 1.5).sum(1) / 3)


class Scalars(torchmmc.Action):
    """N (tr R/2 + log det(1 + R)), with R = Σ X_a² over three matrices, by Cholesky's factor."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=3)

    def forward(self, phi: Tensor) -> Tensor:
        r = (phi @ phi).sum(1)
        factor = torch.linalg.cholesky(r + torch.eye(self.N, device=phi.device))
        return self.N * (trace(r) / 2 + 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1))


class Resolvent(torchmmc.Action):
    """N tr((A² + B²)/2 + B(1 + A²)⁻¹B)."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=2)

    def forward(self, phi: Tensor) -> Tensor:
        a, b = phi.unbind(1)
        solved = torch.linalg.solve(a @ a + torch.eye(self.N, device=phi.device), b)
        return self.N * (squares(phi).sum(1) / 2 + trace(b @ solved))


# These three were written after the kernels had been tuned.


class Necklace(torchmmc.Action):
    """N Σ_a tr(X_a²/2 + X_a⁴/4 + (X_a X_{a+1})²/8 − X_a X_{a+1}/5), around a ring of four."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=4)

    def forward(self, phi: Tensor) -> Tensor:
        links = phi @ phi.roll(-1, 1)
        each = squares(phi) / 2 + squares(phi @ phi) / 4 + trace(links @ links / 8 - links / 5)
        return self.N * each.sum(1)


class Liouville(torchmmc.Action):
    """N tr((A² + B²)/2 + exp(A/2) B²)."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=2)

    def forward(self, phi: Tensor) -> Tensor:
        a, b = phi.unbind(1)
        return self.N * (squares(phi).sum(1) / 2 + trace(torch.linalg.matrix_exp(a / 2) @ b @ b))


class Membrane(torchmmc.Action):
    """N tr(Σ X_a²/2 + √(1 + Σ X_a²) X₁²), over three matrices, by `eigh`."""

    def __init__(self, N: int) -> None:
        super().__init__(N, matrices=3)

    def forward(self, phi: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh((phi @ phi).sum(1))
        root = (vectors * (1 + values).sqrt()[:, None]) @ vectors.mH
        return self.N * (squares(phi).sum(1) / 2 + trace(root @ phi[:, 0] @ phi[:, 0]))
