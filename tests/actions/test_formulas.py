import numpy as np
import pytest
import torch

import torchmmc
from tests import formulas
from tests.helpers import CPU, target_of
from torchmmc.hermitian import compose, eigh, hermitian_part, pack, random_hermitian
from torchmmc.targets import make_target

MODELS = [
    (torchmmc.Dirac10, formulas.dirac10, {"g": -3.3}),
    (torchmmc.Multitrace, formulas.multitrace, {"b": -2.6, "c": 1.7}),
    (torchmmc.Polynomial, formulas.polynomial, {"coefficients": [0.2, 0.5]}),
    (
        torchmmc.Polynomial,
        formulas.polynomial,
        {"coefficients": [1, -2, 0.3, 1, -0.1, 0, 0.2, 0.1]},
    ),
    (torchmmc.FuzzySphere, formulas.fuzzy_sphere, {"b": -1.2, "c": 0.04, "kinetic": 0.7}),
    (
        torchmmc.GrosseWulkenhaar,
        formulas.grosse_wulkenhaar,
        {"g_r": 0.3, "g_2": 7, "g_4": 1, "kinetic": 0.7},
    ),
    (
        torchmmc.Commutator,
        formulas.commutator_model,
        {"matrices": 3, "mass": 0.4, "quartic": 1.1, "coupling": 0.8},
    ),
    *(
        (
            torchmmc.Chain,
            formulas.chain,
            {"matrices": 3, "mass": 0.4, "quartic": 1.1, "coupling": 0.8, "closed": closed},
        )
        for closed in (False, True)
    ),
]
each_model = pytest.mark.parametrize(("kind", "formula", "couplings"), MODELS)


def value_and_force(function, phi):
    phi = phi.clone().requires_grad_()
    value = function(phi)
    return value.detach(), hermitian_part(torch.autograd.grad(value.sum(), phi)[0])


@each_model
@pytest.mark.parametrize("n", [2, 5])
def test_actions_and_forces_agree_with_the_written_out_formulas(
    kind, formula, couplings, n, generator
):
    action = kind(n, **couplings)
    double, single = (target_of(action, single=flag) for flag in (False, True))
    phi = random_hermitian(generator, (3, *double.space.shape))
    value, force = value_and_force(lambda x: formula(x, n, **couplings), phi)

    torch.testing.assert_close(value_and_force(action, phi), (value, force))
    torch.testing.assert_close(double.energy(pack(phi)), value)
    torch.testing.assert_close(double.gradient(pack(phi)), pack(force))
    assert (single.gradient(pack(phi)) - pack(force)).norm() < 1e-5 * force.norm()


@each_model
def test_the_shortcuts_at_fixed_eigenvectors_agree_with_the_formulas(
    kind, formula, couplings, generator
):
    target = make_target(kind(5, **couplings), CPU)
    phi = random_hermitian(generator, (2, *target.space.shape))
    eigenvalues, vectors = eigh(phi.view(2, -1, 5, 5))
    landscape = target.landscape(pack(phi), vectors[:, -1], target.space.count - 1)
    places = torch.tensor([[0.7, -1.9], [0.1, 2.2]], dtype=torch.float64)
    hopped = eigenvalues[:, -1].clone()
    hopped[:, 3] = places[:, 1]
    changed = phi.clone()
    changed.view(2, -1, 5, 5)[:, -1] = compose(hopped, vectors[:, -1])
    expected = formula(changed, 5, **couplings)

    torch.testing.assert_close(landscape.action(hopped), expected)
    if landscape.after_hops:
        scores = landscape.after_hops(eigenvalues[:, -1], torch.tensor([[0, 3], [1, 3]]), places)
        torch.testing.assert_close(scores[:, 1, 1], expected)


@pytest.mark.parametrize("n", [2, 5, 12])
def test_the_fuzzy_laplacian_has_the_spectrum_l_l_plus_one(n):
    stencil = torchmmc.FuzzySphere(n, 1, 1).stencil
    operator = stencil(torch.eye(n * n, dtype=torch.float64).view(-1, n, n)).flatten(1) / n
    expected = [ell * (ell + 1) for ell in range(n) for _ in range(2 * ell + 1)]
    np.testing.assert_allclose(torch.linalg.eigvalsh(operator), expected, atol=1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchmmc.Multitrace(4, -1, 0.9),
        lambda: torchmmc.Multitrace(4, -1, 1),
        lambda: torchmmc.Polynomial(4, [0, 1, 0.1]),
        lambda: torchmmc.Polynomial(4, [0, 1, 0, -0.1, 0]),
        lambda: torchmmc.Polynomial(4, []),
        lambda: torchmmc.FuzzySphere(4, 1, -0.1),
        lambda: torchmmc.FuzzySphere(4, 0, 0),
        lambda: torchmmc.FuzzySphere(4, 1, 0, kinetic=-1),
        lambda: torchmmc.GrosseWulkenhaar(4, 0.01, 7, 0),
        lambda: torchmmc.Commutator(4, 2, 0, 0, 1),
        lambda: torchmmc.Commutator(3, 3, 0, 0, 1),
        lambda: torchmmc.Commutator(4, 2, -1, 0, 1),
        lambda: torchmmc.Commutator(4, 2, 1, 1, -0.3),
        lambda: torchmmc.Chain(4, 3, 1, 0, 0.71),
        lambda: torchmmc.Chain(4, 3, 1, 0, 0.5, closed=True),
        lambda: torchmmc.SusyYangMills(4, -1),
    ],
)
def test_an_action_without_a_normalisable_weight_is_refused(make):
    with pytest.raises(torchmmc.InputError, match=r"unbounded below.*model\."):
        make()


def test_free_fields_are_allowed(generator):
    for action in (torchmmc.FuzzySphere(4, 1, 0), torchmmc.GrosseWulkenhaar(4, 0, -1, 0)):
        assert (action(random_hermitian(generator, (5, 4, 4))) > 0).all()


def test_the_myers_model_agrees_with_its_formula(generator):
    phi = random_hermitian(generator, (2, 3, 5, 5))
    expected = value_and_force(lambda x: formulas.myers(x, 5, 2.3, 0.4), phi)
    torch.testing.assert_close(value_and_force(torchmmc.Myers(5, 2.3, 0.4), phi), expected)


def test_the_myers_models_starts_are_its_classical_vacua():
    action = torchmmc.Myers(7, 2.5)
    starts = action.starts()
    value, force = value_and_force(action, torch.stack(list(starts.values())))
    assert force.abs().max() < 1e-10
    assert next(iter(starts)) == "sphere"
    assert float(value[0]) == pytest.approx(-(2.5**4) * (7**2 - 1) / 24)
