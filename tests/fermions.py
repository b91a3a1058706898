"""Users' actions with fermions or a phase, and the supersymmetric models written out."""

import functools
import itertools

import numpy as np
import torch
from scipy.integrate import quad
from scipy.optimize import brentq

import torchmmc
from tests.formulas import PAULI, commutator, t
from tests.thermal_circle import STENCILS, Potential
from torchmmc import Fermions
from torchmmc.targets.pseudofermions import noise_for
from torchmmc.targets.squared_operator import Fractions

WORDS = {
    3: ["3", "1", "-0"],
    4: ["1", "2", "3", "-0"],
    6: ["11", "12", "13", "20", "30", "-00"],
    10: ["3000", "2222", "2201", "2203", "2120", "2320", "2012", "2032", "-0000", "1000"],
}


def gammas(dimensions):
    letters = [torch.eye(2, dtype=torch.complex128), *(p.contiguous() for p in PAULI)]
    return torch.stack(
        [
            (-1j if word[0] == "-" else 1)
            * functools.reduce(torch.kron, [letters[int(k)] for k in word.lstrip("-")])
            for word in WORDS[dimensions]
        ]
    )


def hermitian_basis(n):
    """Orthonormal and traceless."""
    units, found = torch.eye(n, dtype=torch.complex128), []
    for i, j in itertools.combinations(range(n), 2):
        pair = torch.outer(units[i], units[j])
        found += [pair + pair.T, 1j * (pair - pair.T), torch.diag(units[:j].sum(0) - j * units[j])]
        found = found[:-1] if i else found
    return torch.stack([x / x.norm() for x in found])


def operator(x, mass=0.0):
    """Σ Γ ⊗ i ad X + mass Γ₁Γ₂Γ₃, for one chain, in a Hermitian basis."""
    basis, own = hermitian_basis(x.shape[-1]), gammas(len(x))
    ads = [torch.einsum("aij,bji->ab", basis, commutator(each, basis)).contiguous() for each in x]
    matrix = sum(torch.kron(gamma, 1j * ad) for gamma, ad in zip(own, ads, strict=True))
    return matrix + mass * torch.kron(own[0] @ own[1] @ own[2], torch.eye(len(basis)) + 0j)


def pfaffian_by_elimination(matrix):
    """The phase and the log of the modulus, with pivots."""
    a, phase, log = np.array(matrix), 1.0, 0.0
    while len(a):
        if (pivot := 1 + np.abs(a[0, 1:]).argmax()) > 1:
            order = [0, pivot, *range(2, pivot), 1, *range(pivot + 1, len(a))]
            a, phase = a[np.ix_(order, order)], -phase
        phase, log = phase * a[0, 1] / abs(a[0, 1]), log + np.log(abs(a[0, 1]))
        a = a[2:, 2:] + (np.outer(a[1, 2:], a[0, 2:]) - np.outer(a[0, 2:], a[1, 2:])) / a[0, 1]
    return phase, log


def polarised_bosonic(phi, omega):
    x = phi.unbind(1)
    twist = sum(t(commutator(a, b), 2) for a in x for b in x)
    myers = (1j * omega * (x[0] @ commutator(x[1], x[2])).diagonal(0, 1, 2).sum(1)).real
    squares = t(phi, 2)
    return myers - twist / 4 + omega**2 / 64 * (3 * squares[:, :3].sum(1) + squares[:, 3:].sum(1))


def localised(omega):
    """⟨S_b⟩/N² of polarised IKKT at N = 2, as a sum over the sphere and the trivial vacuum.

    The ratio of their constants comes from the value 3.45472 at Ω = 3.
    """

    def mean(omega, ratio):
        def integrand(m, power):
            y = 64 * m**2
            return m**power * y * (4 + y) ** 3 / ((9 + y) * (1 + y) ** 3) * np.exp(-spring * m**2)

        spring, depth = 3 * omega**4 / 2**8, 27 * omega**4 / 2**14
        z, second = (ratio * quad(integrand, 0, np.inf, (power,))[0] for power in (0, 2))
        return (13.5 - (depth * np.exp(depth) - spring * second) / (np.exp(depth) + z)) / 4

    return mean(omega, brentq(lambda ratio: mean(3, ratio) - 3.45472, 0.1, 100))


class WithOperator(torchmmc.Action):
    """A Gaussian, unless there is another formula, with the fermions of any operator."""

    def __init__(self, N, operator, fermions, formula=None, **options):
        super().__init__(N, fermions=fermions, **options)
        self.operator, self.formula = operator, formula

    def forward(self, phi):
        if self.formula:
            return self.formula(phi)
        return self.N / 2 * t(phi, 2).view(len(phi), -1).sum(1)

    def dirac(self, phi, psi):
        return self.operator(phi, psi)


def own_yang_mills(n, dimensions, formula):
    """The supersymmetric model as a user writes it."""
    own = gammas(dimensions)

    def dirac(phi, psi):
        turned = commutator(phi[:, :, None], psi[:, None])
        return 1j * torch.einsum("mst,cmtij->csij", own.to(psi.dtype), turned)

    fermions = Fermions((len(own[0]), n, n), pfaffian=dimensions in (3, 10), traceless=True)
    return WithOperator(n, dirac, fermions, formula, matrices=dimensions, traceless=True)


def shifted(phi, psi):
    return phi @ psi + (6 + 1j) * psi


class Characteristic(torchmmc.Action):
    """exp(−stiffness · N tr Φ²/2) det(x − Φ)^power. For a real x, the determinant changes sign."""

    def __init__(self, N, x, stiffness=1.0, power=1):
        super().__init__(N, fermions=Fermions((N,), power))
        self.x, self.stiffness = x, stiffness

    def forward(self, phi):
        return self.stiffness * self.N / 2 * t(phi, 2)

    def dirac(self, phi, psi):
        return self.x * psi - (phi @ psi[..., None])[..., 0]


def characteristic(n, x, stiffness=1.0):
    """log Z, up to a constant, and m₂. The mean of the determinant is Hermite's polynomial."""

    def log_z(k):
        variance = 1 / (n * k)
        own = np.polynomial.hermite_e.hermeval(x / variance**0.5, [0] * n + [1])
        return np.log(own + 0j) + (n + n**2) / 2 * np.log(variance) + n**2 / 2 * np.log(2 * np.pi)

    return log_z(stiffness), (log_z(stiffness - 1e-5) - log_z(stiffness + 1e-5)) / (1e-5 * n**2)


class ImaginaryField(torchmmc.TraceAction):
    """S = N tr Φ²/2 + i h tr Φ. So ⟨m₁⟩ = −ih/N, ⟨m₂⟩ = 1 − (h/N)², and the sign is exp(−h²/2)."""

    def __init__(self, N, h):
        super().__init__(N, degree=2)
        self.h = h

    def from_traces(self, t):
        return self.N * t[..., 2] / 2 + 1j * self.h * t[..., 1]


class InTime(Potential):
    """A user's fermions on a thermal circle."""

    def __init__(self, N, formula, operator, **options):
        super().__init__(N, formula, **options)
        self.operator = operator

    def dirac(self, x, psi):
        return self.operator(x, psi)


def majorana(x, psi):
    """Two matrices, with γ = σ₃ and σ₁, and a mass."""
    spins = torch.stack([1.5j * PAULI[2], 1.5j * PAULI[0]]).to(psi)
    turned = torch.einsum("mst,cmtij->csij", spins, commutator(x[:, :, None], psi[:, None]))
    return turned + 0.4 * torch.einsum("st,ctij->csij", PAULI[1].to(psi), psi)


def quark(x, psi):
    """It is not linear in the matrices, and gives the fermions' trace a force too."""
    return (x[:, 0] @ x[:, 0] / 2 + x[:, 0]) @ psi + 0.5 * psi


def local_blocks(action, x):
    """aY (chains, sites, width, width), in a Hermitian basis."""
    own, basis = action._fermions, _basis_of(action)
    spins = torch.eye(own.width // len(basis), dtype=basis.dtype)
    units = torch.einsum("st,aij->satij", spins, basis).reshape(own.width, *own.shape)
    sites = x.flatten(0, 1)
    images = torch.stack([action.dirac(sites, u.expand(len(sites), *u.shape)) for u in units], 1)
    blocks = torch.einsum("ae,cbe->cab", units.flatten(1).conj(), images.flatten(2))
    return blocks.unflatten(0, x.shape[:2]) / (action.temperature * action.sites)


def _basis_of(action):
    identity = torch.eye(action.N)[None] / action.N**0.5
    return torch.cat([hermitian_basis(action.N), *[identity] * (not action._fermions.traceless)])


def dense_in_time(action, x, angles):
    """M (chains, rows, rows), in the order of site, spin and colour. It knows no modes."""
    own, basis, sites = action._fermions, _basis_of(action), action.sites
    hop = torch.eye(sites, dtype=basis.dtype).roll(1, 1)
    hop[-1, 0] = -1
    links = torch.exp(1j * (angles[:, :, None] - angles[:, None]) / sites)
    turn = torch.einsum("aji,cij,bij->cab", basis, links, basis)
    power, spins = torch.linalg.matrix_power, own.width // len(basis)
    forward = sum(
        c * torch.einsum("tu,cab->ctaub", power(hop, r), power(turn, r))
        for r, c in enumerate(STENCILS[action.derivative])
    )
    lower = (
        torch.eye(spins) if not own.pfaffian else torch.diag(torch.ones(spins // 2), -spins // 2)
    )
    size = (len(x), sites * own.width, sites * own.width)
    derivative = torch.einsum("sr,ctaub->ctsaurb", lower.to(basis), forward).reshape(size)
    local = torch.einsum("tu,ctab->ctaub", torch.eye(sites).to(basis), local_blocks(action, x))
    return local.reshape(size) + derivative - own.pfaffian * derivative.mH


def log_fermion_weight(action, stack):
    x, angles = stack[:, :-1].unflatten(1, (action.sites, -1)), stack[:, -1].diagonal(0, 1, 2).real
    own = action._fermions
    logs = torch.linalg.slogdet(dense_in_time(action, x, angles)).logabsdet
    return own.power / (1 + own.pfaffian) * logs


def assert_the_kernel_does_as_torch(operator, generator, monkeypatch):
    b, fractions = noise_for(operator, generator), Fractions(*np.array([[0.1, 2], [0.3, 0.5]]))

    def results():
        slopes = [operator.slopes(b, fractions, *own) for own in ((1e-9, 500), (0.03, 500), (0, 3))]
        return operator.krylov(b, 1e-9, 500), slopes

    assert operator.local.machines(False)
    found, slopes = results()
    monkeypatch.setattr(operator.local, "machines", lambda single: [])
    expected, expected_slopes = results()
    assert found.solved.all() and abs(found.iterations - expected.iterations).max() < 3
    torch.testing.assert_close(operator(found.applied(np.reciprocal)), b)
    torch.testing.assert_close(slopes, expected_slopes)
