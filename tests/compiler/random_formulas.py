"""Random actions, built as text from the operations that users write."""

import re

import numpy as np
import torch

from tests.helpers import Formula

# In a pattern, A is a matrix (chains, N, N), R a real one, and s a real number for each chain.
PATTERNS = {
    "A": [
        "A @ A",
        "A @ A @ A",
        "(A + A)",
        "(A - 0.3j * A)",
        "commutator(A, A)",
        "torch.linalg.matrix_power(A, 3)",
        "torch.einsum('cij,ckj->cik', A, A)",
        "torch.einsum('caij,cajk->cik', phi, phi.flip(1))",
        "torch.einsum('ab,caij,cbjk->cik', mixing, phi, phi)",
        "A.mH",
        "A.mT",
        "A.conj()",
        "dense @ A",
        "A @ banded",
        "(A * A)",
        "(dense * A)",
        "(A / (2 + A.abs() ** 2))",
        "(s[:, None, None] * A)",
        "(A - trace(A)[:, None, None] * one / n)",
        "torch.linalg.inv(positive(A))",
        "torch.linalg.solve(positive(A), A)",
        "torch.linalg.matrix_exp(0.3 * bounded(A))",
        "torch.linalg.cholesky(positive(A))",
        "torch.linalg.cholesky(positive(A), upper=True)",
        "torch.cholesky_solve(A, torch.linalg.cholesky(positive(A)))",
        "torch.linalg.solve_triangular(positive(A), A, upper=True)",
        "of_hermitian(torch.tanh, hermitian(A) + levels)",
        "A.roll(1, 1)",
        "A.triu(1)",
        "torch.fft.ifft(torch.fft.fft2(A, norm='ortho'), dim=1)",
        "A[:, order][:, :, order]",
        "torch.cat([A[:, 1:], A[:, :1]], 1)",
        "torch.diag_embed(A.diagonal(dim1=1, dim2=2))",
        "torch.kron(A.contiguous(), pauli)[:, 1 : n + 1, :n]",
        "written(A, A)",
        "(0.2 * A).exp()",
        "torch.complex(R, R)",
        "torch.where(R > 0.1, A, A)",
        "(R + 0j)",
    ],
    "R": [
        "A.real",
        "A.imag",
        "A.abs()",
        "R @ R",
        "(R * R)",
        "R.tanh()",
        "R.sin()",
        "R.cos()",
        "R.relu()",
        "R.sigmoid()",
        "R.clamp(-0.2, 0.4)",
        "R.atan()",
        "R.erf()",
        "(0.3 * R).sinh()",
        "(1 + R**2).log()",
        "(1 + R**2) ** 0.3",
        "(1 + R**2).rsqrt()",
        "torch.maximum(R, 0.1 + R.mT)",
        "torch.nn.functional.softplus(R)",
        "torch.view_as_real(A.resolve_conj()).sum(-1)",
    ],
    "s": [
        "trace(A).real",
        "trace(A @ A).imag",
        "trace(A @ A).real",
        "trace(A).abs() ** 2",
        "(trace(A) * trace(A)).real",
        "torch.einsum('cij,cjk,cki->c', A, A, A).real",
        "R.sum((1, 2))",
        "R.mean((1, 2))",
        "R[:, 0, -1]",
        "R[:, 0].prod(1)",
        "R.flatten(1).logsumexp(1)",
        "R.amax((1, 2))",
        "torch.linalg.matrix_norm(A)",
        "torch.linalg.slogdet(A + 3 * one).logabsdet",
        "torch.logdet(positive(A)).real",
        "torch.linalg.det(A + 0.7 * one).real",  # the force of one that is always zero falls back
        "torch.linalg.det(R + one)",
        "torch.linalg.eigvalsh(hermitian(A)).cos().sum(1)",
        "torch.linalg.eigvalsh(hermitian(R) + levels, 'U')[:, -1]",
        "torch.linalg.svdvals(A[:, 1:]).square().log1p().sum(1)",
        "torch.linalg.matrix_norm(A + dense, 'nuc')",
        "trace(torch.linalg.matrix_exp(1j * hermitian(A))).real",
        "sum(trace(phi[:, a] @ phi[:, a - 1] @ A).real for a in range(phi.shape[1]))",
        "(s * s)",
        "(s + 0.3 * (s > 0.05))",
        "(s + s)",
        "(s / (1 + s**2))",
        "(s**2).log1p()",
        "torch.logaddexp(s, s)",
        "torch.where(s > 0.05, s, 0.5 * s)",
    ],
}


def expression(kind, depth, random, count):
    if depth == 0:
        matrix = f"phi[:, {random.integers(count)}]"
        return {"A": matrix, "R": f"{matrix}.real", "s": f"trace({matrix}).real"}[kind]

    def inner(match):
        return f"({expression(match[0], random.integers(depth // 2, depth), random, count)})"

    return re.sub(r"\b[ARs]\b", inner, random.choice(PATTERNS[kind]))


def written(a, b):
    """In place, into a part of a fresh tensor."""
    out = torch.ones(len(a), *a.shape[1:], dtype=a.dtype)
    out[:, 1:] = a[:, :-1]
    out.mT[:, 0] += b[:, 0]
    return out.mul_(0.5)


def of_hermitian(function, a):
    values, vectors = torch.linalg.eigh(a)
    return (vectors * function(values)[:, None]) @ vectors.mH


def random_action(seed):
    random, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    n, count = int(random.integers(2, 8)), int(random.integers(1, 4))
    text = " + ".join(expression("s", 3, random, count) for _ in range(2))
    dense = torch.randn(n, n, dtype=torch.complex128, generator=generator)
    one = torch.eye(n, dtype=torch.float64)
    names = {
        "torch": torch,
        "n": n,
        "one": one,
        "dense": dense,
        "banded": dense.triu(-1).tril(1),
        "mixing": torch.randn(count, count, dtype=torch.complex128, generator=generator),
        "pauli": torch.tensor([[[0, -1j], [1j, 0.5]]], dtype=torch.complex128),
        "order": torch.randperm(n, generator=generator),
        "trace": lambda a: a.diagonal(dim1=-2, dim2=-1).sum(-1),
        "commutator": lambda a, b: a @ b - b @ a,
        "positive": lambda a: a @ a.mH + one,
        "written": written,
        "hermitian": lambda a: a + a.mH,
        "bounded": lambda a: a / (1 + torch.linalg.matrix_norm(a, keepdim=True) / 9),
        "levels": dense + dense.mH if count > 1 else one * torch.arange(n),
        "of_hermitian": of_hermitian,
    }
    traceless = (random.random(count) < 0.3).tolist()
    return Formula(n, eval(f"lambda phi: {text}", names), matrices=count, traceless=traceless), text
