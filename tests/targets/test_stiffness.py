import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import random_array

import torchmmc
from tests import formulas
from tests.helpers import CPU, Formula, assert_same_draws, pull
from torchmmc import Commutator, Dirac, FuzzySphere, Myers, machine
from torchmmc.backends.blocks import probed
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.targets import make_target, stiffness


@settings(max_examples=15)
@given(size=st.integers(100, 3000), seed=st.integers(0, 100), dense_rows=st.integers(0, 30))
def test_a_sparse_matrix_is_found_from_a_few_hundred_products(size, seed, dense_rows):
    matrix = random_array((size, size), density=2 / size, random_state=seed).tolil()
    matrix[:dense_rows, :dense_rows] = 1
    matrix, products = (matrix + matrix.T).tocsr(), []

    def times(rows):
        products.append(len(rows))
        return rows @ matrix

    assert abs(probed(times, size, 200) - matrix).max() < 1e-5
    assert sum(products) < 500


def field(n, dense=False):
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.eigh(random_hermitian(generator, (n, n)))[1] if dense else torch.eye(n) + 0j
    turn = turn.to(torch.complex128)
    return turn @ torch.diag(torch.arange(1.0, n + 1) ** 2).to(turn.dtype) @ turn.mH


def gaussian(n, dense=False):
    e = field(n, dense)
    return Formula(n, lambda phi: n * formulas.tr(e.to(phi.dtype) @ phi @ phi))


def two_linked(phi):
    return formulas.t(phi[:, 0] - phi[:, 1], 2) * 50 + formulas.t(phi[:, 0], 2)


@pytest.mark.parametrize(
    "action",
    [
        gaussian(9),
        gaussian(7, dense=True),
        Formula(11, lambda phi: formulas.fuzzy_sphere(phi, 11, 0.3, 0, 1)),
        Formula(5, two_linked, matrices=2),
    ],
)
def test_the_mass_of_a_gaussian_is_its_hessian(action, generator):
    target = make_target(action, CPU)
    x = pack(random_hermitian(generator, (4, *target.space.shape)))
    mass = target.masses.mass(target.masses.knots(x))
    torch.testing.assert_close(mass.times(x), target.gradient(x), rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(mass.velocity(mass.times(x)), x)
    units = torch.eye(x[0].numel(), dtype=x.dtype).view(-1, *target.space.shape)
    assert mass.log_determinant() == pytest.approx(float(mass.times(units).flatten(1).logdet()))


@pytest.mark.parametrize(
    "action",
    [
        Dirac(5, 2, 0, -2.5),
        Commutator(4, 3, 0, 0, 1),
        Myers(5, 2.3),
        Formula(4, lambda phi: formulas.t(phi, 1) - torch.linalg.eigvalsh(phi).log().sum(-1)),
    ],
)
def test_an_action_that_is_stiff_alike_in_all_directions_keeps_the_unit_mass(action):
    assert make_target(action, CPU).masses.stiffness is None


def test_a_stiffness_without_a_quadratic_term_is_found_at_the_identity():
    action = Formula(6, lambda phi: formulas.tr(field(6) @ torch.linalg.matrix_power(phi, 4)))
    target = make_target(action, CPU)
    assert target.masses.knots(target.space.identity[None] / 2).size


@pytest.mark.parametrize("limit", ["density", "memory"])
def test_a_mass_that_would_not_fit_falls_back_to_its_diagonal(limit, monkeypatch):
    if limit == "density":
        monkeypatch.setattr(stiffness, "_DENSE", 0)
        monkeypatch.setattr(stiffness, "_WIDEST", 0)
    else:
        monkeypatch.setattr(stiffness, "_MOST_BYTES", 1000)
    action = FuzzySphere(10, 0.5, 0)
    operator = make_target(action, CPU).masses.stiffness.operator
    assert torch.equal(operator, torch.diag_embed(operator.diagonal(dim1=1, dim2=2)))
    run = torchmmc.sample(action, "hmc", chains=16, warmup=80, steps=100, seed=1)
    ell = np.arange(10)
    assert pull(run, "m2", ((2 * ell + 1) / (200 * (ell * (ell + 1) + 0.5))).sum()) < 4


def test_the_kind_of_mass_is_decided_by_the_job_and_kept(tmp_path, monkeypatch):
    job = {"sampler": "hmc", "chains": 2, "warmup": 10, "steps": 6, "seed": 1}
    action = FuzzySphere(20, 0.5, 0)
    whole = torchmmc.sample(action, **job)
    with monkeypatch.context() as patch:
        needed = stiffness._BYTES * make_target(action, CPU).masses.stiffness.operator.numel()
        patch.setattr(machine, "available_bytes", lambda device: 0.99 * needed)
        with pytest.raises(torchmmc.InputError, match="fourier_acceleration=false"):
            torchmmc.sample(action, **job)
        patch.setattr(machine, "available_bytes", lambda device: 1.01 * needed)
        torchmmc.sample(action, folder=tmp_path, **job | {"steps": 3})
    monkeypatch.setattr(stiffness, "_MOST_BYTES", 0)  # as a later release may
    assert_same_draws(torchmmc.sample(action, folder=tmp_path, **job), whole)
    assert not np.allclose(torchmmc.sample(action, **job).samples["m2"], whole.samples["m2"])


@pytest.mark.parametrize("action", [gaussian(6), FuzzySphere(4, 1000, 1)])
def test_a_step_size_set_by_hand_is_in_the_units_of_a_tuned_one(action):
    job = {"warmup": 100, "steps": 100, "leapfrog_steps": 2, "seed": 1, "init": "zero"}
    tuned = torchmmc.sample(action, "hmc", **job).summary
    run = torchmmc.sample(action, "hmc", step_size=tuned["parameters"]["step_size"], **job)
    assert run.summary["acceptance"]["hmc"] == pytest.approx(tuned["acceptance"]["hmc"], abs=0.1)


def effective_samples_per_force(action, **keys):
    run = torchmmc.sample(action, "hmc", steps=400, warmup=200, seed=1, **keys)
    tuned = run.summary["parameters"]
    forces = tuned["leapfrog_steps"] * len(INTEGRATORS[tuned["integrator"]].kicks)
    return min(run.summary["observables"][k]["ess"] for k in ("action", "m2", "m4")) / (forces + 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("action", "init", "gain"),
    [
        (gaussian(12, dense=True), "zero", 1.5),
        (Formula(12, lambda phi: formulas.fuzzy_sphere(phi, 12, -1.2, 0.04, 1)), "identity", 1.5),
        (FuzzySphere(12, -30, 5), "identity", 0.5),
        (FuzzySphere(12, -200, 100), "two_cut", 0.5),
        (FuzzySphere(12, -4, 3), "random", 0.5),
        (Dirac(8, 1, 1, -3), "random", 0.5),
        (
            Formula(6, lambda phi: formulas.tr(field(6) @ (phi @ phi - 1) @ (phi @ phi - 1))),
            "random",
            0.5,
        ),
    ],
)
def test_a_learned_mass_is_never_much_worse_than_a_unit_one(action, init, gain):
    learned = effective_samples_per_force(action, init=init)
    unit = effective_samples_per_force(action, init=init, fourier_acceleration=False)
    print(f"gain {learned / unit:.2f}")
    assert learned > gain * unit
