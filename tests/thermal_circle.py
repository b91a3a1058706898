"""Independent answers on the thermal circle, from dense matrices in time. They know no modes."""

import itertools
import math

import numpy as np
import torch
from scipy.special import ive, logsumexp

import torchmmc

STENCILS = {"forward": [-1, 1], "three_point": [-1.5, 2, -0.5]}


class Potential(torchmmc.Mechanics):
    """A user's model: nothing but its formula."""

    def __init__(self, N, formula, **options):
        super().__init__(N, **options)
        self.formula = formula

    def potential(self, x):
        return self.formula(x)


class WithTerm(Potential):
    def __init__(self, N, formula, term, **options):
        super().__init__(N, formula, **options)
        self.term = term

    def holonomy_term(self, angles):
        return self.term(angles, self.temperature)


def tr(x):
    return x.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def free_precisions(action, differences, mass=1.0):
    """(..., sites, sites): S = x†Ax for the entry above the diagonal, and half that on it."""
    n, sites, a = action.N, action.sites, 1 / (action.temperature * action.sites)
    hop = np.exp(1j * np.asarray(differences) / sites)[..., None, None] * np.roll(
        np.eye(sites), 1, 1
    )
    d = sum(c * np.linalg.matrix_power(hop, k) for k, c in enumerate(STENCILS[action.derivative]))
    return n * (d.conj().swapaxes(-1, -2) @ d / a + a * mass**2 * np.eye(sites))


def free_model(action, mass=1.0, points=48):
    """⟨R²⟩, ⟨|P|⟩ and log Z of V = N mass² tr X²/2, by a sum over the angles on a grid."""
    n, count, sites = action.N, action.matrices, action.sites
    grid = 2 * np.pi * np.arange(points) / points
    precisions = free_precisions(action, grid, mass)
    log_z = sites * math.log(2 * math.pi) - np.linalg.slogdet(precisions)[1]  # of two real entries
    squares = 2 * np.trace(np.linalg.inv(precisions), axis1=1, axis2=2).real / sites
    places = np.array([(0, *k) for k in itertools.product(range(points), repeat=n - 1)])
    places = places if action.gauged else places[:1]
    i, j = np.triu_indices(n, 1)
    apart = (places[:, i] - places[:, j]) % points
    haar = (2 * np.sin(grid[apart] / 2)).prod(1) ** 2 if action.gauged else np.ones(1)
    logs, diagonal = count * log_z[apart].sum(1), (count * n - sum(action.traceless)) / 2
    if isinstance(action, WithTerm):  # the sum over the phase that all angles share
        turned = torch.tensor(grid[places][:, None] + grid[:, None])
        logs = logs + logsumexp(-action.holonomy_term(turned).numpy(), 1) - math.log(points)
    weights = haar * np.exp(logs - logs.max())
    extents = (count * squares[apart].sum(1) + diagonal * squares[0]) / n
    loops = np.abs(np.exp(1j * grid[places]).mean(1))
    whole = logsumexp(logs, b=haar / haar.sum()) + diagonal * log_z[0]
    return np.average(extents, weights=weights), np.average(loops, weights=weights), whole


def two_masses(n, matrices, sites, masses, lead, points=24):
    """Matrices that choose between a light and a heavy mass at each site, at T = 1.

    The light ones deconfine. It returns the action, log Z of the deconfined phase less that of the
    confined one, which is about `lead`, and the exact means.
    """
    plain = Potential(n, None, matrices=matrices, sites=sites)
    choices = np.array(list(itertools.product((0, 1), repeat=sites)))
    known = [free_model(plain, np.array(masses)[choice], points) for choice in choices]
    extents, loops, logs = np.array(known).T
    offset = logs[0] - logs[-1] - lead
    logs, heavy = logs + offset * choices.mean(1), choices.mean(1)

    def formula(x):
        squares = n * tr(x @ x).sum(-1) / 2
        light, other = (masses[0] ** 2 * squares, masses[1] ** 2 * squares - offset)
        return -sites * torch.logaddexp(-light / sites, -other / sites)

    weights = np.exp(logs - logs.max())
    ratio = math.log(weights @ (1 + np.sign(0.5 - heavy)) / (weights @ (1 - np.sign(0.5 - heavy))))
    means = {"extent": extents, "polyakov": loops}
    exact = {name: np.average(each, weights=weights) for name, each in means.items()}
    return Potential(n, formula, matrices=matrices, sites=sites), ratio, exact


def radial_log_z(potential, sites, temperature, gauged, low, high, points=500):
    """One traceless 2×2 matrix with V(r), r² = tr X², that stays between `low` and `high`.

    It is a particle in three dimensions, and the gauge field keeps only its s-waves.
    """
    r, step = np.linspace(low, high, 2 * points + 1, retstep=True)
    r, a, logs = r[1::2], 1 / (sites * temperature), []
    v, z = potential(r), 2 / a * np.outer(r, r)
    smooth = np.exp(
        -(np.subtract.outer(r, r) ** 2) / a - a * np.add.outer(v - v.min(), v - v.min()) / 2
    )
    for spin in range(1 if gauged else 60):
        kernel = 8 * np.pi * step * np.outer(r, r) * np.sqrt(np.pi / (2 * z)) * ive(spin + 0.5, z)
        trace = (np.linalg.eigvalsh(kernel * smooth) ** sites).sum()
        logs.append(math.log((2 * spin + 1) * trace + 1e-300) - v.min() / temperature)
    return logsumexp(logs)


def radial_energy(potential, sites, temperature, gauged, high):
    """E/N² = −∂/∂β of log Z, once the measure's power of a is taken out."""
    betas = np.array([1.001, 0.999]) / temperature
    logs = [radial_log_z(potential, sites, 1 / b, gauged, 0, high, 200) for b in betas]
    return -np.diff(logs - 1.5 * sites * np.log(betas))[0] / np.diff(betas)[0] / 4


def fermion_means(v, n, sites, temperature, reach, points=700):
    """`energy`, m₁ and m₂ of one gauged matrix with a trace, for V = N tr v(X) and `forward`.

    By Harish-Chandra's integral over each link, its eigenvalues are N free fermions.
    """
    x, step = np.linspace(-reach, reach, points, retstep=True)
    potential = n * v(x)

    def levels(beta):
        a = beta / sites
        action = n * np.subtract.outer(x, x) ** 2 / (2 * a)
        action += a * np.add.outer(potential, potential) / 2
        values, states = np.linalg.eigh(step * math.sqrt(n / (2 * math.pi * a)) * np.exp(-action))
        kept = values > 1e-13 * values[-1]
        return sites * np.log(values[kept]), states[:, kept]

    def log_z(logs, count):
        """Of all ways to fill so many of these levels."""
        sums = np.append(0.0, np.full(count, -np.inf))
        for log in logs:
            sums[1:] = np.logaddexp(sums[1:], sums[:-1] + log)
        return sums[-1]

    logs, states = levels(1 / temperature)
    others = [log_z(np.delete(logs, k), n - 1) for k in range(len(logs))]
    density = states**2 @ np.exp(logs + others - log_z(logs, n)) / n
    colder, hotter = (log_z(levels(factor / temperature)[0], n) for factor in (1.001, 0.999))
    energy = (hotter - colder) * temperature / 0.002 / n**2
    return {"energy": energy, "m1": density @ x, "m2": density @ x**2}


def exact_stacks(action, rest, count):
    """Draws of the free model of unit mass times exp(−rest), as chains hold them, by rejection."""
    n, random, kept = action.N, np.random.default_rng(0), []
    (i, j), ceiling = np.triu_indices(n, 1), None
    while sum(map(len, kept)) < count:
        angles = np.zeros((4000, n))
        if action.gauged:
            angles = np.sort(random.uniform(-np.pi, np.pi, (10000, n)), 1)
            apart = angles[:, i] - angles[:, j]
            logs = -np.linalg.slogdet(free_precisions(action, apart))[1]
            logs = (action.matrices * logs + np.log(np.sin(apart / 2) ** 2)).sum(1)
            ceiling = logs.max() + 0.1 if ceiling is None else ceiling
            assert logs.max() < ceiling
            angles = angles[np.log(random.uniform(size=len(logs))) < logs - ceiling]
        roots = np.linalg.cholesky(
            np.linalg.inv(free_precisions(action, angles[:, :, None] - angles[:, None]))
        )
        noise = random.normal(size=(len(angles), n, n, action.sites, action.matrices, 2)) @ [1, 1j]
        x = (roots @ noise).transpose(0, 3, 4, 1, 2)
        x = torch.from_numpy((x + x.conj().swapaxes(-1, -2)) / 2)
        x = x - (tr(x) * torch.tensor(action.traceless) / n)[..., None, None] * torch.eye(n)
        stack = torch.cat([x.flatten(1, 2), torch.diag_embed(torch.tensor(angles))[:, None]], 1)
        logs = -rest(x).mean(1).numpy() / action.temperature
        logs -= action.holonomy_term(torch.tensor(angles)).numpy()
        kept.append(stack[np.log(random.uniform(size=len(x))) < logs])
    return torch.cat(kept)[:count].contiguous()


def invariants(action, stack):
    """(observables, chains) that no gauge transformation changes."""
    x, angles = stack[:, :-1].unflatten(1, (action.sites, -1)), stack[:, -1].diagonal(0, 1, 2).real
    u = torch.diag_embed(torch.exp(1j * angles / action.sites))[:, None, None]
    links = x @ u @ x.roll(-1, 1) @ u.mH
    rows = [action(x, angles if action.gauged else None), action.potential(x).mean(1)]
    for each in (x, x @ x, x @ x @ x, links, links @ x):
        rows += tr(each).mean(1).unbind(1)
    rows += [torch.exp(1j * k * angles).mean(1).abs() for k in (1, 2)]
    if isinstance(action, WithTerm):
        rows += [angles.cos().mean(1), angles.sin().mean(1)]
    return torch.stack(rows)
