"""A space and a term from outside the package, sampled with no change to it."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import assert_same_draws, pull
from tests.thermal_circle import free_model
from torchmmc.backends.masses import Mass
from torchmmc.hermitian import hermitian_part, pack, unpack
from torchmmc.spaces.base import Space
from torchmmc.spaces.terms import Term


class Unitary(Space):
    """U(N) with Haar's measure. A point has the real part of U above its imaginary part."""

    def pack(self, phi):
        return torch.cat([phi.real, phi.imag], -2)

    def unpack(self, points):
        return torch.complex(*points.chunk(2, -2))

    def random(self, generator, chains):
        return self.nearest(torch.randn(chains, *self.shape, generator=generator, dtype=complex))

    def nearest(self, phi):
        left, _, right = torch.linalg.svd(phi)
        return left @ right

    def eigenvalues(self, state):
        return torch.linalg.eigvals(self.unpack(state.coordinates)).angle().sort().values[:, None]

    def motion(self):
        return Turning(self)

    def force(self, coordinates, gradient):
        return pack(hermitian_part(-1j * self.unpack(gradient) @ self.unpack(coordinates).mH))


class Turning(Mass):
    """U → exp(i t P) U, for a Hermitian momentum P."""

    def __init__(self, space):
        self.space = space

    def noise_shape(self, position):
        return len(position), *self.space.shape

    def drift(self, position, momentum, size, share):
        turn = torch.linalg.matrix_exp(1j * share * size * unpack(momentum))
        return self.space.pack(turn @ self.space.unpack(position)), momentum


class Added(Term):
    """Any function of the matrices."""

    def __init__(self, space, formula):
        self.space, self.formula = space, formula

    def energy(self, points):
        return self.formula(self.space.unpack(points))


class OnePlaquette(torchmmc.Action):
    """S = −β Re tr U + a |tr U|², whose second part is a term of its own."""

    def __init__(self, N, beta, a):
        super().__init__(N)
        self.beta, self.a = beta, a

    def forward(self, u):
        return -self.beta * u.diagonal(dim1=1, dim2=2).sum(1).real

    def _make_space(self, device):
        return Unitary(self.N, None, device)

    def _make_terms(self, space):
        return [Added(space, lambda u: self.a * u.diagonal(dim1=1, dim2=2).sum(1).abs() ** 2)]


def over_three_eigenphases(beta, a):
    """The means of Re tr U and of S. The trapezoid rule is exact for a periodic integrand."""
    x, y, z = np.meshgrid(*[np.exp(2j * np.pi * np.arange(32) / 32)] * 3)
    action = -beta * (x + y + z).real + a * abs(x + y + z) ** 2
    weights = abs((x - y) * (y - z) * (z - x)) ** 2 * np.exp(-action)
    return [np.average(f, weights=weights) for f in ((x + y + z).real, action)]


LOOP = {"loop": lambda u: u.diagonal(dim1=1, dim2=2).sum(1).real}


def test_a_curved_space_with_a_further_term_is_sampled_exactly():
    run = torchmmc.sample(OnePlaquette(3, 4, 0.7), observables=LOOP, steps=1500, seed=1)
    loop, action = over_three_eigenphases(4, 0.7)
    assert pull(run, "loop", loop) < 4 and pull(run, "action", action / 9) < 4
    assert pull(run, "loop", over_three_eigenphases(4, 0.6)[0]) > 8
    assert run.summary["warnings"] == [] and run.summary["observables"]["loop"]["ess"] > 2000


def test_a_run_in_such_a_space_resumes(tmp_path):
    job = {"observables": LOOP, "warmup": 30, "seed": 1}
    torchmmc.sample(OnePlaquette(3, 4, 0.7), steps=10, folder=tmp_path, **job)
    resumed = torchmmc.sample(OnePlaquette(3, 4, 0.7), steps=20, folder=tmp_path, **job)
    assert_same_draws(resumed, torchmmc.sample(OnePlaquette(3, 4, 0.7), steps=20, **job))


@pytest.mark.parametrize("kind", [torchmmc.Action, torchmmc.TraceAction])
def test_a_further_term_is_compiled_with_a_hermitian_action_and_seen_by_all_moves(kind):
    """S = tr Φ²/2 − tr AΦ is a Gaussian about A, though the formula alone sees only eigenvalues."""
    source = torch.tensor([0.0, 1, 2], dtype=complex).diag()

    class Shifted(kind):
        def from_traces(self, traces):
            return traces[..., 2] / 2

        if kind is torchmmc.Action:

            def forward(self, phi):
                return t(phi, 2) / 2

        def _make_terms(self, space):
            return [Added(space, lambda phi: -tr(source @ phi))]

    run = torchmmc.sample(Shifted(3), steps=500, seed=1)
    assert run.summary["compiled"] is True
    assert pull(run, "m1", 1) < 4 and pull(run, "m2", (9 + 5) / 3) < 4


def test_a_further_term_joins_the_potential_on_a_thermal_circle():
    """The two squared masses add up to one."""
    keys = {"N": 2, "matrices": 2, "sites": 4, "coupling": 0}

    class Heavier(torchmmc.Bfss):
        def _make_terms(self, space):
            more = torchmmc.Bfss(**keys, mass=0.8).potential
            return [Added(space, more)]

    run = torchmmc.sample(Heavier(**keys, mass=0.6), steps=500, seed=1)
    assert pull(run, "extent", free_model(torchmmc.Bfss(**keys, mass=1))[0]) < 4
