"""Seeded actions with several wells, whose means are known without sampling."""

import numpy as np
import torch

from tests.formulas import tr
from tests.helpers import Formula, SpectrumFormula


def moments(n, potential, grid):
    """m1 and m2 under exp(−Σ potential(λ)), by orthogonal polynomials on an ascending grid."""
    values = potential(torch.from_numpy(grid)).numpy()
    rows = [np.sqrt(np.gradient(grid)) * np.exp((values.min() - values) / 2)]
    rows[0] /= np.linalg.norm(rows[0])
    x = (grid - grid.mean()) / np.ptp(grid)
    while len(rows) < n:
        row = x * rows[-1]
        for _ in range(3):
            row -= np.array(rows).T @ (np.array(rows) @ row)
            row /= np.linalg.norm(row)
        rows.append(row)
    density = np.square(rows).mean(0)
    return {"m1": density @ grid, "m2": density @ grid**2}


def wells(random):
    """Two to eight, as a sum of Gaussians or as the zeros of a polynomial with a tilt."""
    n, count = int(random.integers(2, 13)), int(random.integers(2, 9))
    scale, far = 10 ** random.uniform(-2, 2), random.random() < 0.3
    origin = scale * random.uniform(-50, 50) * far
    places = torch.from_numpy(random.uniform(-1, 1, count) ** random.choice([1, 3]))
    widths = torch.from_numpy(10 ** random.uniform(-3, -1.5, count))
    depths = torch.from_numpy(random.uniform(0, 5 * n, count))
    height, tilt = 10 ** random.uniform(2, 6) * 4.0 ** (count - 1), random.normal(0, 3 * n)

    def gaussians(x):
        y = ((x - origin) / scale)[..., None]
        return -torch.logsumexp(depths - ((y - places) / widths) ** 2 / 2, -1)

    def polynomial(x):
        y = (x - origin) / scale
        return height * (y[..., None] - places).prod(-1) ** 2 + tilt * y

    potential = gaussians if random.random() < 0.5 else polynomial
    exact = moments(n, potential, origin + scale * np.linspace(-3, 3, 240_001))
    return SpectrumFormula(n, lambda x: potential(x).sum(-1)), exact


def mixture(random):
    """Two to six Gaussians of like widths, around one to three random matrices each."""
    n, matrices, count = (int(random.integers(*ends)) for ends in ((2, 5), (1, 4), (2, 7)))
    scale, d = 10 ** random.uniform(-1, 1), matrices * n**2
    noise = random.normal(size=(2, count, matrices, n, n))
    centres = torch.from_numpy(scale * (noise[0] + 1j * noise[1]))
    centres = (centres + centres.mH) / 2
    widths = scale * 10 ** random.uniform(-1.3, -0.5) * random.uniform(0.8, 1.25, count)
    shares = random.dirichlet(np.ones(count))
    offsets, variances = (torch.from_numpy(v) for v in (np.log(shares / widths**d), widths**2))

    def formula(phi):
        x = phi[:, None] - centres.to(phi.dtype)
        return -torch.logsumexp(offsets - tr(x @ x).sum(-1) / (2 * variances), 1)

    m1, m2 = (tr(x).mean(1).numpy() / n for x in (centres, centres @ centres))
    exact = {"m1": shares @ m1, "m2": shares @ (m2 + n * widths**2)}
    return Formula(n, formula, matrices=matrices), exact


def random_action(number):
    """The action and its exact means. Even numbers are wells, and odd ones mixtures."""
    return (mixture if number % 2 else wells)(np.random.default_rng(number))
