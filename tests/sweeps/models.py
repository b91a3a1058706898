"""Models whose curves are known exactly, and quick sweeps of them."""

import itertools

import numpy as np
import torch
from scipy.optimize import minimize_scalar

import torchmmc
from tests import quadrature

CRITICAL = 0.3
QUICK = {"sampler": "eigen", "warmup": 60, "steps": 500, "search": False, "progress": False}
USUAL = {"warmup": None, "steps": None, "search": True}


class Landau(torchmmc.TraceAction):
    """The mean m of the eigenvalues has the action N²((b − b_c) m² + m⁴), and the rest is free.

    So the susceptibility is N f((b − b_c) N), and the Binder curves of all N meet at b_c.
    """

    def __init__(self, N, b):
        super().__init__(N, degree=2)
        self.b = b

    def from_traces(self, t):
        n, m = self.N, t[..., 1] / self.N
        return n / 2 * (t[..., 2] - n * m**2) + n**2 * ((self.b - CRITICAL) * m**2 + m**4)


def landau(n, b):
    """The susceptibility and the Binder cumulant of `Landau`."""
    m = np.linspace(0, 4, 8001)[1::2]
    weights = np.exp(-(n**2) * ((b - CRITICAL) * m**2 + m**4))
    m1, m2, m4 = (np.average(m**k, weights=weights) for k in (1, 2, 4))
    return {"susceptibility": n**2 * (m2 - m1**2), "binder": 1 - m4 / (3 * m2**2)}


def top_of(function, low, high):
    found = minimize_scalar(lambda b: -function(b), bounds=(low, high), options={"xatol": 1e-5})
    return found.x, -found.fun


def quartic_heat(n, b):
    """Var(S)/N² of N tr(bΦ² + Φ⁴), as the second derivative of log Z by a factor of S."""
    logs = [quadrature.log_z(n, [0, k * b, 0, k], 4) for k in (0.995, 1, 1.005)]
    return np.diff(logs, 2)[0] / 0.005**2 / n**2


class Logarithm(torchmmc.EigenvalueAction):
    """Its coupling is not linear, and no power."""

    def __init__(self, N, mu):
        super().__init__(N)
        self.mu = mu

    def from_eigenvalues(self, x):
        return (self.N * x**2 / 2 + 2 * torch.log(x**2 + self.mu**2)).sum(-1)


def one_matrix(n, potential):
    """log Z up to a constant, m₂ and S/N², for S = Σ potential(λ), by orthogonal polynomials."""
    x = np.linspace(-6, 6, 4001)
    basis, norms = np.linalg.qr(np.exp(-potential(x) / 2)[:, None] * x[:, None] ** np.arange(n))
    density = np.square(basis).sum(1) / n
    log_z = 2 * np.log(np.abs(norms.diagonal())).sum()
    return {"log_z": log_z, "m2": density @ x**2, "action": density @ potential(x) / n}


def logarithm(n, mu):
    return one_matrix(n, lambda x: n * x**2 / 2 + 2 * np.log(x**2 + mu**2))


def swept(folder, actions, seed=1, **settings):
    """The sweep of some actions, each with its own stream."""
    if settings.get("sampler", "eigen") == "eigen" and not settings.get("search"):
        settings["cluster_interval"] = 512  # so that most steps are compiled
    numbers = itertools.count(len(list(folder.glob("*"))))
    for action, number in zip(actions, numbers, strict=False):
        job = QUICK | {"seed": seed, "stream": number, "folder": folder / str(number)} | settings
        torchmmc.sample(action, **job)
    return torchmmc.load_sweep(folder)


def landau_sweep(folder, sizes=(2, 4, 8), **settings):
    places = (-3.6, -2.4, -1.2, 0.1, 1.6)
    return swept(folder, [Landau(n, CRITICAL + x / n) for n in sizes for x in places], **settings)


def off(found, exact, mean="mean", error="error"):
    """How many errors a result is from its exact value."""
    return (found[mean] - exact) / found[error]
