"""Compiled functions of a matrix, where they are awkward."""

import pytest
import torch

import torchmmc
from tests.backends.test_lanes import awkward
from tests.compiler.random_formulas import of_hermitian
from tests.compiler.test_compiler import assert_agrees, compile_action
from tests.formulas import t, tr
from tests.helpers import Formula, pull, with_lanes
from torchmmc.compiler.program import EXPONENTIAL
from torchmmc.hermitian import pack

linalg = torch.linalg


def one(x):
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


FUNCTIONS = {
    "eigvalsh": lambda x: (1 + linalg.eigvalsh(x) ** 2).sqrt().sum(1),
    "eigh": lambda x: tr(of_hermitian(torch.sin, x) @ x.mT),
    "svdvals": lambda x: linalg.svdvals(x @ x.mT + x).log1p().sum(1),
    "trace of exp": lambda x: tr(linalg.matrix_exp((0.5 + 2j) * x)),
    "matrix_exp": lambda x: tr(linalg.matrix_exp(x @ x.mT - 3j * x) @ x),
    "cholesky": lambda x: linalg.cholesky(x @ x + one(x)).abs().square().log1p().sum((1, 2)),
    "solve": lambda x: tr(linalg.solve(x + 1j * one(x), x.mT)),
}


@pytest.mark.parametrize("n", [2, 7, 20])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_forces_in_both_precisions_and_at_any_width(name, n, monkeypatch):
    own, target, x = assert_agrees(Formula(n, FUNCTIONS[name]))
    single, expected = own.in_single_precision(), target.gradient(x)
    found = own.values(x), own.gradients(x), single.gradients(x)
    assert 0 < (found[2] - expected).norm() < 1e-4 * expected.norm()
    with_lanes(monkeypatch, 4)
    x = x.flip(0)  # each chain gets other neighbours too
    again = own.values(x), own.gradients(x), single.gradients(x)
    assert all(torch.equal(a, b.flip(0)) for a, b in zip(found, again, strict=True))


@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.parametrize("name", ["eigvalsh", "svdvals", "eigh"])
def test_forces_are_finite_at_equal_eigenvalues(name, n, generator):
    own, target, _ = compile_action(Formula(n, FUNCTIONS[name]))
    x = pack(awkward(n, generator)[[0, *range(3, 13)]])
    torch.testing.assert_close(own.values(x), target.energy(x), rtol=1e-10, atol=1e-10)
    for slope in (own.slope, own.in_single_precision().slope):
        assert slope(x, n * n).abs().max() < 1e3
    if name == "eigvalsh":
        torch.testing.assert_close(own.gradients(x), target.gradient(x))


def test_small_singular_values_keep_their_digits():
    own, _, _ = compile_action(Formula(3, lambda x: linalg.svdvals(x)[:, -1].log()))
    turn = linalg.qr(torch.arange(9.0).double().view(3, 3).cos() + 1j * torch.eye(3)).Q
    x = pack((turn * turn.new_tensor([1, 0.5, 1e-9])) @ turn.mH)[None]
    assert own.values(x).exp().item() == pytest.approx(1e-9, rel=1e-5)


def test_a_matrix_that_is_not_positive_is_beyond_a_wall_for_every_entry_of_its_factor():
    own, target, _ = compile_action(
        Formula(3, lambda x: linalg.cholesky(x + 3 * one(x))[:, 0, 0].real)
    )
    x = torch.diag_embed(torch.tensor([[1.0, 1, 1], [1, 1, -4], [1, -4, 1]]).double())
    torch.testing.assert_close(own.values(x), target.energy(x), equal_nan=True)
    assert own.values(x).isnan().tolist() == [False, True, True]


def test_a_formula_that_is_mere_rounding_far_out_stays_compiled():
    """There torch's force loses digits, and rounding decides whether the value is finite."""
    action = Formula(4, lambda x: linalg.eigvalsh(linalg.matrix_exp(x / 4)).log().square().sum(1))
    own, target, _ = compile_action(action)
    assert own
    generator = torch.Generator().manual_seed(0)
    far = 50 * torch.randn(300, 4, 4, generator=generator, dtype=torch.float64)
    finite = far[target.energy(far).isfinite()]
    assert len(finite) > 20
    assert all(
        target.compilation._is_borderline(x[None]) for x in finite[own.values(finite).isnan()]
    )


def test_the_trace_of_an_exponential_needs_no_derivative_of_it():
    code = compile_action(Formula(4, FUNCTIONS["trace of exp"]))[0].slope.program.code
    assert code[code[:, 0] == EXPONENTIAL, 3].tolist() == [0]


@pytest.mark.parametrize(
    "square",
    [
        lambda x: linalg.eigvalsh(x).square().sum(1),
        lambda x: linalg.svdvals(x).square().sum(1),
        lambda x: t(of_hermitian(torch.abs, x), 2),
        lambda x: linalg.cholesky(x @ x + one(x)).abs().square().sum((1, 2)),
        lambda x: (linalg.matrix_exp(1j * x) @ x).abs().square().sum((1, 2)),
    ],
)
@pytest.mark.slow
def test_a_gaussian_in_disguise_has_its_means_from_the_identity(square):
    run = torchmmc.sample(Formula(4, lambda x: 2 * square(x)), seed=1)
    assert run.summary["compiled"] is True and not run.summary["warnings"]
    assert pull(run, "m2", 1) < 4 and pull(run, "m4", 2 + 1 / 16) < 4
