"""Seeded actions with several wells, whose means are known without sampling."""

import itertools
import math

import numpy as np
import torch

import torchmmc
from tests.formulas import tr
from tests.helpers import Formula, SpectrumFormula, TraceFormula, warned
from tests.thermal_circle import Potential, fermion_means, two_masses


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
    scale = 10 ** random.uniform(-1, 1)
    noise = random.normal(size=(2, count, matrices, n, n))
    centres = torch.from_numpy(scale * (noise[0] + 1j * noise[1]))
    centres = (centres + centres.mH) / 2
    widths = scale * 10 ** random.uniform(-1.3, -0.5) * random.uniform(0.8, 1.25, count)
    return _gaussians(centres, widths, random.dirichlet(np.ones(count)))


def _gaussians(centres, widths, shares):
    _, matrices, n, _ = centres.shape
    d = matrices * n**2
    offsets, variances = (torch.from_numpy(v) for v in (np.log(shares / widths**d), widths**2))

    def formula(phi):
        x = phi[:, None] - centres.to(phi.dtype)
        return -torch.logsumexp(offsets - tr(x @ x).sum(-1) / (2 * variances), 1)

    m1, m2 = (tr(x).mean(1).numpy() / n for x in (centres, centres @ centres))
    exact = {"m1": shares @ m1, "m2": shares @ (m2 + n * widths**2)}
    return Formula(n, formula, matrices=matrices), exact


def twins(random):
    """Two wells that are 4 to 9 of their widths apart, and a far one: Gaussians, or shells."""
    n, matrices = int(random.integers(2, 4)), int(random.integers(1, 3))
    apart = random.uniform(4, 9)
    width, shares = random.uniform(0.02, 0.05), random.dirichlet([0.7, 0.7, 2])
    if random.random() < 0.7:
        noise = random.normal(size=(2, 3, matrices, n, n))
        centres = torch.from_numpy(noise[0] + 1j * noise[1])
        centres = (centres + centres.mH) / 4
        centres[1] = centres[0] + apart * width * centres[1] / centres[1].norm()
        return _gaussians(centres, np.full(3, width), shares)
    places = np.array([1, 1 + apart * width, 3])
    offsets = np.log(shares) - (matrices * n**2 / 2 - 1) * np.log(places)
    places, offsets = torch.from_numpy(places), torch.from_numpy(offsets)

    def potential(r2):
        return -torch.logsumexp(offsets - ((r2[:, None] - places) / width) ** 2 / 2, 1)

    action = Formula(n, lambda x: potential(_squares(x).view(len(x), -1).sum(1)), matrices=matrices)
    return action, {"m1": 0.0, "m2": _radial_m2(potential, n, matrices, 3)}


def _polynomial(random, count, height, tilt):
    """With so many wells between ±1.5, and barriers of about this height."""
    places = np.linspace(-1, 1, count) + random.uniform(-0.15, 0.15, count)
    squared = np.polynomial.Polynomial.fromroots(places) ** 2
    scale = height / squared(np.linspace(-1, 1, 50)).max()
    return scale * squared + np.polynomial.Polynomial([0, tilt])


def _of_matrices(polynomial):
    def formula(x):
        powers = itertools.accumulate([x] * polynomial.degree(), torch.matmul)
        return sum(c * tr(power) for c, power in zip(polynomial.coef[1:], powers, strict=True))

    return formula


def _of_numbers(polynomial):
    return lambda x: sum(c * x**k for k, c in enumerate(polynomial.coef))


def large(random):
    """Two or three wells: of traces at N up to 80, or of plain matrices at N up to 20."""
    plain = random.random() < 0.4
    n = int(random.integers(13, 21) if plain else random.integers(24, 81))
    v = n * _polynomial(random, random.integers(2, 4), random.uniform(2, 12), random.normal(0, 1))
    exact = moments(n, _of_numbers(v), np.linspace(-3, 3, 60_001))
    if plain:
        return Formula(n, _of_matrices(v)), exact
    return TraceFormula(n, lambda t: t @ t.new_tensor(v.coef), v.degree()), exact


def _radial_m2(potential, n, matrices, reach):
    """For a potential of r² = Σ tr X² alone."""
    r = np.linspace(0, reach, 200_001)[1:]
    logs = (matrices * n**2 - 1) * np.log(r) - potential(torch.from_numpy(r**2)).numpy()
    return np.average(r**2, weights=np.exp(logs - logs.max())) / (n * matrices)


def _shells(random, freedoms):
    """Two narrow shells of like weight, at r² = 1 and beyond, as a function of r²."""
    outer, width = random.uniform(2, 4), random.uniform(0.02, 0.06)
    lead = (freedoms / 2 - 1) * math.log(outer) + random.normal(0, 1)

    def potential(r2):
        inner = ((r2 - 1) / width) ** 2 / 2
        return -torch.logaddexp(-inner, -(((r2 - outer) / width) ** 2) / 2 - lead)

    return potential, outer, width


def symmetric(random):
    """Shells that all rotations keep, or double wells that are swapped, in a rotated basis."""
    n, matrices = int(random.integers(2, 4)), int(random.integers(2, 4))
    if random.random() < 0.5:
        potential, *_ = _shells(random, matrices * n**2)
        action = Formula(n, lambda x: potential(tr(x @ x).sum(1)), matrices=matrices)
        return action, {"m1": 0.0, "m2": _radial_m2(potential, n, matrices, 3)}
    v = n * random.uniform(3, 10) * np.polynomial.Polynomial([0, 0, -2, 0, 1])
    turn = torch.from_numpy(np.linalg.qr(random.normal(size=(2, 2))).Q)
    turn = turn if random.random() < 0.5 else torch.eye(2)

    def formula(x):
        return _of_matrices(v)(torch.einsum("ab,cbij->caij", turn.to(x.dtype), x)).sum(1)

    return Formula(n, formula, matrices=2), moments(n, _of_numbers(v), np.linspace(-3, 3, 60_001))


def walled(random):
    """Wells of eigenvalues between two walls, or shells of which a wall cuts the outer one."""
    n = int(random.integers(2, 9))
    if random.random() < 0.6:
        v = n * _polynomial(random, 3, random.uniform(3, 12), random.normal(0, 1))
        low, high = random.uniform(-1.2, -0.7), random.uniform(0.7, 1.6)

        def formula(x):
            return _of_numbers(v)(x).where((x > low) & (x < high), math.inf).sum(-1)

        grid = np.linspace(low, high, 200_001)
        return SpectrumFormula(n, formula), moments(n, _of_numbers(v), grid)
    n = 2 + n % 2
    potential, outer, width = _shells(random, n**2)
    wall = outer + width * random.uniform(-0.5, 1)
    action = Formula(n, lambda x: potential(r2 := tr(x @ x)).where(r2 < wall, math.inf))
    return action, {"m1": 0.0, "m2": _radial_m2(potential, n, 1, wall**0.5)}


def valley(random):
    """Light 2×2 matrices that cost little while they commute.

    With X = x·σ/√2, the weight is known in the three eigenvalues a, b, c of xᵀx.
    """
    matrices, mass = int(random.integers(3, 7)), 10 ** random.uniform(-3, -0.5)

    def formula(x):
        products = x[:, :, None] @ x[:, None]
        commutators = products - products.transpose(1, 2)
        return mass * tr(x @ x).sum(1) - tr(commutators @ commutators).sum((1, 2)) / 4

    a, b, c = np.ix_(*[np.exp(np.linspace(-16, 12, 250) + shift) for shift in (0, 0.03, 0.07)])
    weights = np.abs((a - b) * (b - c) * (a - c)) * (a * b * c) ** (matrices / 2 - 1)
    weights = weights * np.exp(-mass * (a + b + c) - (a * b + b * c + a * c))
    exact = {"m2": (weights * (a + b + c)).sum() / weights.sum() / (2 * matrices)}
    return Formula(2, formula, matrices=matrices, traceless=True), exact


def in_time(random):
    """One gauged matrix on a thermal circle, in two or three wells."""
    n, sites, temperature = int(random.integers(2, 5)), 8, random.uniform(0.7, 1.5)
    v = _polynomial(random, random.integers(2, 4), random.uniform(2, 10), random.normal(0, 0.3))
    v = v(np.polynomial.Polynomial([0, 1 / random.uniform(1.5, 2.5)]))
    formula = _of_matrices(n * v)
    action = Potential(
        n, lambda x: formula(x).sum(-1), sites=sites, temperature=temperature, traceless=False
    )
    exact = fermion_means(v, n, sites, temperature, 5)
    return action, {name: exact[name] for name in ("m1", "m2")}


def held_in_time(random):
    """One gauged matrix on a thermal circle: in two wells between walls, or in a metastable one."""
    n, sites, temperature = int(random.integers(2, 5)), 8, random.uniform(0.5, 1.5)
    if walls := random.random() < 0.5:
        v = _polynomial(random, 2, random.uniform(4, 12), random.normal(0, 0.3))
        v, reach = v(np.polynomial.Polynomial([0, 0.5])), random.uniform(2.2, 3)
    else:  # the barrier is so high that the place of the walls does not show
        reach = random.uniform(4, 6)
        v = np.polynomial.Polynomial([0, random.normal(0, 0.1), 0.5, 0, -0.25 / reach**2])

    def formula(x):
        value = _of_matrices(n * v)(x).sum(-1)
        sizes = torch.linalg.eigvalsh(x.detach()).abs().amax((-1, -2)) if walls else 0 * value
        return value.where(sizes < reach, math.inf)

    action = Potential(n, formula, sites=sites, temperature=temperature, traceless=False)
    exact = fermion_means(v, n, sites, temperature, reach * (1 - 1 / 700))
    return action, {name: exact[name] for name in ("m1", "m2")}


def deconfining(random):
    """Matrices on a thermal circle whose confined and deconfined phases coexist."""
    n, matrices = int(random.integers(3, 5)), int(random.integers(5, 10))
    masses = random.uniform(1, 1.4), random.uniform(2.6, 3.5)
    return two_masses(n, matrices, 3, masses, random.normal(0, 1))[::2]


def _squares(x):
    return (x.real.square() + x.imag.square()).sum((-1, -2))


def _curls(y):
    """i [Y_b, Y_c] for each a, in cyclic order. Spin matrices give −Y_a."""
    products = 1j * y.roll(-1, 1) @ y.roll(-2, 1)
    return products + products.mH


def _myers(random, n):
    """Each of these gives its number of matrices, its formula, the least S and the flat modes."""
    mass, depth = random.uniform(0, 0.42), 10 ** random.uniform(3.3, 4)
    r = (1 + (1 - 2 * mass) ** 0.5) / 2
    lowest = n * (n * n - 1) / 4 * (r**4 / 2 - 2 / 3 * r**3 + mass / 2 * r**2)
    scale = depth * n * n / -lowest

    def formula(y):
        curls = _curls(y)
        terms = _squares(curls) / 2 + 2 / 3 * tr(curls @ y) + mass / 2 * _squares(y) + tr(y) ** 2
        return scale * terms.sum(1)

    return 3, formula, scale * lowest, n * n - 1


def _copies(random, n):
    """Equal spheres, whose size a Casimir fixes."""
    copies = random.choice([k for k in (2, 3, 4) if n % k == 0] or [1])
    casimir, scale = ((n / copies) ** 2 - 1) / 4, 10 ** random.uniform(3.5, 4.5)

    def formula(y):
        radii = (y @ y).sum(1) - casimir * torch.eye(n, dtype=y.dtype)
        return scale * (_squares(_curls(y) + y).sum(1) + _squares(radii) / casimir)

    return 3, formula, 0.0, n * n - copies**2


def _product(random, n):
    """Two spheres that commute. If N is a prime, the second is a point."""
    size = random.choice([k for k in range(2, math.isqrt(n) + 1) if n % k == 0] or [1])
    scale, casimirs = 10 ** random.uniform(3.5, 4.5), [(k * k - 1) / 4 for k in (n // size, size)]

    def formula(y):
        products = y[:, :3, None] @ y[:, None, 3:]
        value = _squares(products - products.mH).sum((1, 2))
        for part, casimir in zip(y.chunk(2, 1), casimirs, strict=True):
            radii = (part @ part).sum(1) - casimir * torch.eye(n, dtype=y.dtype)
            value = value + _squares(_curls(part) + part).sum(1) + _squares(radii) / (1 + casimir)
        return scale * value

    return 6, formula, 0.0, n * n - 1


def fuzzy(random):
    """A sphere, equal spheres or S² × S² at N of 16 to 48, hidden by a linear map and a shift.

    Each is so deep that one loop is exact: every mode that is not flat adds 1/2 to the least S.
    """
    n = round(16 * 3 ** random.random() ** 2)
    own, formula, lowest, flat = (_myers, _copies, _product)[random.integers(3)](random, n)
    count = own + int(random.integers(2))
    turn = np.linalg.qr(random.normal(size=(count, count))).Q * random.uniform(0.7, 1.4, count)
    turn, shift = torch.from_numpy(turn), torch.from_numpy(random.normal(size=(count, 1, 1)))

    def hidden(x):
        y = torch.einsum("ab,cbij->caij", turn.to(x.dtype), x) - (shift * torch.eye(n)).to(x.dtype)
        return formula(y[:, :own]) + 1e4 * _squares(y[:, own:]).sum(1)

    return Formula(n, hidden, matrices=count), {"action": (lowest - flat / 2) / n**2 + count / 2}


KINDS = {
    kind.__name__: kind
    for kind in (twins, large, symmetric, walled, valley, in_time, held_in_time, deconfining, fuzzy)
}


def random_action(number, kind=None):
    """The action and its exact means. Without a kind: wells if even, and a mixture if odd."""
    make = KINDS[kind] if kind else mixture if number % 2 else wells
    return make(np.random.default_rng(number))


def verdict(run, exact):
    """`right`, or else `warned` or `silent`."""
    found = [run.summary["observables"][name] for name in exact]
    if all(
        each["error"] is not None and abs(each["mean"] - mean) < 5 * each["error"]
        for each, mean in zip(found, exact.values(), strict=True)
    ):
        return "right"
    doubts = ("may be missing", "may still be missing", "ran out of steps", "not find", "disagree")
    doubts += ("too short", "no chain", "do not tunnel", "may be wrong", "false, metastable")
    doubts += ("were not weighed",)
    return "warned" if any(warned(run, words) for words in doubts) else "silent"


def outcome(number, kind=None):
    """The verdict, whether a warning asks for more steps, and the pulls."""
    action, exact = random_action(number, kind)
    run = torchmmc.sample(action, seed=1, progress=False)
    found = [(run.summary["observables"][name], mean) for name, mean in exact.items()]
    pulls = [(each["mean"] - mean) / each["error"] for each, mean in found if each["error"]]
    return verdict(run, exact), warned(run, "raise ") or warned(run, "the limit of"), pulls
