"""Exact values for S = N tr V(Φ), by quadrature. They share no code with the package."""

import math

import numpy as np


def log_z(n, coefficients, reach=8.0):
    """By the norms of the orthogonal polynomials, with V = Σ_k coefficients[k − 1] x^k."""
    x, step = np.linspace(-reach, reach, 40001, retstep=True)
    exponent = -n * np.polynomial.polynomial.polyval(x, [0, *coefficients])
    basis, total = [], n * (exponent.max() + math.log(step))
    vector, log_norm = np.exp((exponent - exponent.max()) / 2), 0.0
    for _ in range(n):
        for earlier in basis * 2:
            vector = vector - (earlier @ vector) * earlier
        log_norm += math.log(np.linalg.norm(vector))
        basis.append(vector / np.linalg.norm(vector))
        total, vector = total + 2 * log_norm, x * basis[-1]
    return total + n * (n - 1) / 2 * math.log(2 * math.pi) - sum(map(math.lgamma, range(1, n + 1)))


def moment(n, coefficients, k):
    """⟨tr Φ^k⟩ / N, as a derivative of log Z."""
    nudge = 1e-6 * (np.arange(1, len(coefficients) + 1) == k)
    return (log_z(n, coefficients - nudge) - log_z(n, coefficients + nudge)) / (2e-6 * n**2)


def two_by_two_sphere(b, c, kinetic):
    """The fuzzy sphere at N = 2, where Φ = a + r n·σ: the share of one cut, and ⟨|m₁|⟩."""
    a, r = np.meshgrid(np.linspace(-3, 3, 1201), np.linspace(0, 3, 601))
    action = 2 * (4 * kinetic * r**2 + 2 * b * (a**2 + r**2) + c * ((a + r) ** 4 + (a - r) ** 4))
    weights = r**2 * np.exp(action.min() - action)
    return np.average(np.abs(a) > r, weights=weights), np.average(np.abs(a), weights=weights)
