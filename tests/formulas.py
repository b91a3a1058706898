"""The actions written out with dense matrices. They share no code with the package."""

import itertools
import math

import torch

PAULI = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]).to(torch.cdouble)


def tr(matrix):
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1).real


def t(phi, k):
    return tr(torch.linalg.matrix_power(phi, k))


def commutator(a, b):
    return a @ b - b @ a


def laplacian(phi, generators):
    return sum(commutator(g, commutator(g, phi)) for g in generators)


def spin_matrices(n):
    j = (n - 1) / 2
    m = torch.arange(n, dtype=torch.float64) - j
    raising = torch.diag(((j - m[:-1]) * (j + m[:-1] + 1)).sqrt(), -1).to(torch.complex128)
    return [(raising + raising.mH) / 2, (raising - raising.mH) / 2j, torch.diag(m) + 0j]


def plane_coordinates(n):
    a = torch.diag(torch.arange(1, n, dtype=torch.float64).sqrt(), 1).to(torch.complex128)
    return [(a + a.mH) / math.sqrt(2), 1j * (a.mH - a) / math.sqrt(2)]


def dirac10(phi, N, g):
    single = 2 * N * (t(phi, 4) + g * t(phi, 2))
    return single + 2 * g * t(phi, 1) ** 2 + 8 * t(phi, 1) * t(phi, 3) + 6 * t(phi, 2) ** 2


def multitrace(phi, N, b, c):
    return N * (b * t(phi, 2) + c * t(phi, 4)) - t(phi, 1) * t(phi, 3)


def polynomial(phi, N, coefficients):
    return N * sum(c * t(phi, k) for k, c in enumerate(coefficients, start=1))


def fuzzy_sphere(phi, N, b, c, kinetic):
    motion = tr(phi @ laplacian(phi, spin_matrices(N)))
    return N * (kinetic * motion + b * t(phi, 2) + c * t(phi, 4))


def grosse_wulkenhaar(phi, N, g_r, g_2, g_4, kinetic):
    curvature = -16 / N * torch.diag(torch.arange(1, N + 1, dtype=torch.float64)) + 0j
    motion = tr(phi @ laplacian(phi, plane_coordinates(N)))
    bending = tr(curvature @ phi @ phi)
    return N * (kinetic * motion - g_r * bending - g_2 * t(phi, 2) + g_4 * t(phi, 4))


def commutator_model(phi, N, matrices, mass, quartic, coupling):
    pairs = itertools.combinations(phi.unbind(1), 2)
    twist = sum(t(commutator(x, y), 2) for x, y in pairs)
    return N * ((mass * t(phi, 2) / 2 + quartic * t(phi, 4) / 4).sum(1) - coupling * twist / 2)


def myers(phi, N, alpha, mass):
    x = phi.unbind(1)
    twist = sum(t(commutator(a, b), 2) for a in x for b in x)
    cubic = sum(tr(1j * x[a] @ commutator(x[a - 2], x[a - 1])) for a in range(3))
    return N * (-twist / 4 + 2 / 3 * alpha / N**0.5 * cubic + mass * t(phi, 2).sum(1) / 2)


def dirac_operator(matrices, omegas, signs):
    one = torch.eye(matrices.shape[-1], dtype=torch.complex128)
    return sum(
        torch.kron(
            omega, torch.kron(m.contiguous(), one) + sign * torch.kron(one, m.T.contiguous())
        )
        for omega, sign, m in zip(omegas, signs, matrices, strict=True)
    )


def chain(phi, N, matrices, mass, quartic, coupling, closed):
    x = phi.unbind(1)
    links = sum(tr(x[i] @ x[(i + 1) % matrices]) for i in range(matrices - (not closed)))
    return N * ((mass * t(phi, 2) / 2 + quartic * t(phi, 4) / 4).sum(1) - coupling * links)


def susy_bosonic(phi, N, mass):
    twist = sum(t(commutator(a, b), 2) for a in phi.unbind(1) for b in phi.unbind(1))
    return N * (mass * t(phi, 2).sum(1) / 2 - twist / 4)
