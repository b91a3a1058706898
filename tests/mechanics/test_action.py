import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import CPU
from tests.thermal_circle import STENCILS, Potential, invariants, tr
from torchmmc import Bfss, InputError
from torchmmc.chains.chains import Chains
from torchmmc.hermitian import pack, random_hermitian, unpack
from torchmmc.spaces import site_means
from torchmmc.targets import make_target
from torchmmc.vacua.weights.in_time import with_widest_gap_outside

EPSILON = {(0, 1, 2): 1, (1, 2, 0): 1, (2, 0, 1): 1, (1, 0, 2): -1, (0, 2, 1): -1, (2, 1, 0): -1}


def written_out(model, x, angles):
    """S and the observables of one chain, term by term."""
    n, sites, count, mu = model.N, model.sites, model.matrices, float(model.mu)
    a, u = 1 / (model.temperature * sites), np.diag(np.exp(1j * angles / sites))
    masses = [float(model.mass) ** 2 + mu**2 / (1 if i < 3 else 4) for i in range(count)]
    action, seen = 0, np.zeros(4)
    for t, own in enumerate(x):
        links = [np.linalg.matrix_power(u, k) for k in range(3)]
        terms = enumerate(STENCILS[model.derivative])
        dx = sum(c * links[k] @ x[(t + k) % sites] @ links[k].conj() for k, c in terms)
        squares = np.trace(own @ own, axis1=1, axis2=2).real
        f2 = -sum(np.trace((p @ q - q @ p) @ (p @ q - q @ p)).real for p in own for q in own)
        cubic = sum(s * np.trace(own[i] @ own[j] @ own[k]) for (i, j, k), s in EPSILON.items())
        v = n * (masses @ squares / 2 + float(model.coupling) / 4 * f2 + (1j * mu * cubic).real)
        action += n * np.trace(dx @ dx, axis1=1, axis2=2).real.sum() / (2 * a) + a * v
        myers = 2 * np.trace(own[0] @ own[1] @ own[2]).imag
        energy = 0.75 * float(model.coupling) * f2 + masses @ squares - 7.5 * mu * myers
        seen += np.array([energy, squares.sum(), f2, myers]) / (n * sites)
    for i, j in zip(*np.triu_indices(n, 1), strict=True):
        action -= 2 * np.log(abs(np.sin((angles[i] - angles[j]) / 2))) if model.gauged else 0
    return action, dict(zip(("energy", "extent", "commutators", "myers"), seen, strict=True))


def random_stack(target, generator):
    fields = random_hermitian(generator, (2, *target.space.field_shape))
    angles = 6 * torch.rand(2, target.N, generator=generator).double().sort(1).values
    return target.space.physical(target.space.stacked(fields, angles * target.space.lattice.gauged))


@pytest.mark.parametrize(
    ("options", "most_sites"),
    [
        ({"sites": 2}, 256),
        ({"sites": 11, "derivative": "three_point"}, 256),
        ({"sites": 5, "gauged": False}, 0),
    ],
)
def test_bfss_is_its_formula_on_every_path(options, most_sites, generator, monkeypatch):
    monkeypatch.setattr(site_means, "_MOST_SITES", most_sites)
    model = Bfss(3, 4, temperature=0.7, mass=0.6, coupling=1.3, mu=0.8, **options)
    target = make_target(model, CPU)
    stack = random_stack(target, generator)
    x, angles = target.space.shown(stack), target.space.angles(stack)
    action, expected = written_out(model, x[1].numpy(), angles[1].numpy())
    row = Chains(target, pack(stack)).observables()
    found = [
        model(x, angles if model.gauged else None),
        target.energy(pack(stack)),
        9 * row["action"],
    ]
    assert [float(each[1]) for each in found] == pytest.approx([action] * 3, rel=1e-11)
    assert {name: float(row[name][1]) for name in expected} == pytest.approx(expected, rel=1e-10)
    assert model.observables(x)["myers"][1] == pytest.approx(expected["myers"])
    assert ("polyakov" in row) == ("angles" in row) == model.gauged


def test_the_angles_are_recorded_around_the_phase_of_their_loop(generator):
    target = make_target(Bfss(4, 2, 2), CPU)
    stack = random_stack(target, generator)
    row = Chains(target, pack(stack)).observables()
    torch.testing.assert_close(torch.exp(1j * row["angles"]).mean(1), row["polyakov"] + 0j)
    torch.testing.assert_close(
        row["polyakov"], torch.exp(1j * target.space.angles(stack)).mean(1).abs()
    )
    assert (row["angles"].diff(dim=1) > 0).all() and row["angles"].abs().max() <= np.pi


def test_turning_the_angles_around_the_circle_changes_only_the_gauge(generator):
    target = make_target(model := Bfss(4, 2, 5, derivative="three_point"), CPU)
    stack = random_stack(target, generator)
    stack[:, -1] = torch.diag(torch.tensor([-3, -2.9, 2.5, 3.0]))
    turned = unpack(with_widest_gap_outside(target, pack(stack)))
    assert np.ptp(target.space.angles(turned).numpy()) < 1
    torch.testing.assert_close(invariants(model, turned), invariants(model, stack))


@pytest.mark.parametrize("keys", [{"mu": 2}, {"mu": -1.5, "mass": 0.4, "coupling": 0.7}])
def test_the_offered_spheres_are_vacua_of_the_potential(keys):
    model = Bfss(5, 4, **keys)
    target, starts = make_target(model, CPU).site, model.starts()
    assert list(starts) == ["sphere", "spheres 4+1", "spheres 3+2"]
    x = pack(torch.stack(list(starts.values())))
    assert target.gradient(x).abs().max() < 1e-10 < x.abs().max()
    assert all((target.energy(size * x) > target.energy(x)).all() for size in (0.99, 1.01))
    assert not Bfss(5, 4, mu=1, mass=1).starts()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"temperature": 0}, "model.temperature must be greater than 0"),
        ({"temperature": -1}, "model.temperature must be greater than 0"),
        ({"temperature": 1e300}, "model.temperature must lie between"),
        ({"temperature": 1e-100}, "model.temperature must lie between"),
        ({"sites": 1}, "forward needs model.sites of at least 2"),
        ({"sites": 2, "derivative": "three_point"}, "three_point needs model.sites of at least 3"),
        ({"sites": 8.5}, "model.sites must be a whole number"),
        ({"derivative": "foward"}, "Did you mean forward"),
        ({"gauged": "yes"}, "model.gauged must be true or false"),
        ({"matrices": 2, "mu": 1}, "model.mu needs at least three matrices"),
        ({"coupling": 0}, "needs a model.mass"),
        ({"matrices": 1}, "needs a model.mass"),
        ({"coupling": -1, "mass": 1}, "model.coupling must not be negative"),
        ({"coupling": 0, "mass": 1, "mu": 1}, "model.coupling must be greater than 0"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Bfss(**keys)


def squares(x):
    return tr(x @ x).sum(-1)


def commutator(x):
    return -tr((c := x[:, 0] @ x[:, 1] - x[:, 1] @ x[:, 0]) @ c)


class WithForward(Potential):
    def forward(self, phi):
        return squares(phi).sum(1)


class Shift(torchmmc.EigenvalueMove):
    pass


@pytest.mark.parametrize(
    ("action", "options", "words"),
    [
        (Bfss(4000, sites=4000), {}, "GB of memory.*model.sites"),
        (Bfss(2), {"sampler": "hmc_flip"}, "does not serve Bfss"),
        (Bfss(2), {"sampler": "eigen"}, "does not serve Bfss"),
        (Bfss(2, gauged=False), {"moves": [Shift()]}, "ungauged"),
        (Bfss(2, 2), {"observables": {"energy": squares}}, "a name of its own"),
        (Bfss(2, 2), {"init": np.zeros((5, 2, 2, 2))}, r"\(2, 2, 2\), \(16, 2, 2, 2\)"),
        (torchmmc.Mechanics(2), {}, "must define potential"),
        (WithForward(2, squares), {}, "must define potential, and not forward"),
        (Potential(2, lambda x: tr(x @ x)), {}, "wrong shape"),
        (Potential(2, lambda x: squares(x) + x[:, 0, 0, 0].real), {}, "cannot be gauged"),
        (Potential(2, lambda x: 0 * squares(x)), {}, "leaves matrix 1 free"),
        (Potential(2, lambda x: squares(x[:, :1]), matrices=2), {}, "leaves matrix 2 free"),
        (Potential(2, commutator, matrices=2, traceless=False), {}, "leaves a trace free"),
    ],
)
def test_a_job_that_cannot_run_is_refused_before_its_first_step(action, options, words):
    with pytest.raises(InputError, match=words):
        torchmmc.sample(action, **options)


def test_keys_that_are_changed_later_are_followed_and_checked():
    model, own = Bfss(3), Potential(2, squares)
    model.temperature, model.mu, own.sites = 2, 1, 1
    assert make_target(model, CPU).space.lattice.spacing == 1 / 32 and "sphere" in model.starts()
    with pytest.raises(InputError, match="at least 2"):
        torchmmc.sample(own)
