"""Compiled values and gradients against torch's, with no fallback in between."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.compiler.random_formulas import random_action
from tests.formulas import t, tr
from tests.helpers import Formula, target_of, with_lanes
from torchmmc.backends.cpu import Cpu
from torchmmc.compiler.program import PRODUCT
from torchmmc.hermitian import pack, random_hermitian


def compile_action(action, chains=1):
    target, generator = target_of(action), torch.Generator().manual_seed(0)
    x = pack(random_hermitian(generator, (chains, *target.space.shape))) / 2
    terms = [term.to_trace() for term in target.terms]
    return Cpu.of(lambda y: sum(term(y) for term in terms), x[:1]), target, x


def assert_agrees(action, chains=11, text=""):
    own, target, x = compile_action(action, chains)
    for ours, theirs in ((own.values(x), target.energy(x)), (own.gradients(x), target.gradient(x))):
        assert theirs.isfinite().all(), text
        assert (ours - theirs).abs().max() <= 1e-9 * (theirs.abs().max() + 1e-3), text
    return own, target, x


@pytest.mark.parametrize("first", range(0, 160, 20))
def test_random_formulas(first, monkeypatch):
    for seed in range(first, first + 20):
        with_lanes(monkeypatch, 8 if seed % 4 else 4)
        action, text = random_action(seed)
        assert_agrees(action, 1 + seed % 11, f"seed {seed}, N = {action.N}: {text}")


@pytest.mark.parametrize("lanes", [8, 4, 2, 1])
@pytest.mark.parametrize("n", [2, 5, 8, 17])
@pytest.mark.parametrize(
    "make",
    [
        lambda n: torchmmc.Dirac(n, 1, 1, -2),
        lambda n: torchmmc.Myers(n, 2, 0.1),
        lambda n: torchmmc.Polynomial(n, [0.1, -1, 0.3, 0, 0.2, 1]),
        lambda n: Formula(n, lambda x: t(x.real @ x.imag - x.imag @ x.real, 4) + t(x.real, 6)),
        lambda n: Formula(n, lambda x: t(x @ x.mT - x.mT @ x, 4) + t(1j * x @ x @ x, 2) ** 2),
    ],
)
def test_products_of_every_size_and_symmetry_in_both_precisions(make, n, lanes, monkeypatch):
    with_lanes(monkeypatch, lanes)
    own, target, x = assert_agrees(make(n))
    expected = target.gradient(x)
    error = (own.in_single_precision().gradients(x) - expected).norm() / expected.norm()
    assert 0 < error < 1e-5


def products(action):
    """In the force: how many, how many of them as a triangle, and how many add to another."""
    code = compile_action(action)[0].slope.program.code
    code = code[code[:, 0] == PRODUCT]
    return len(code), np.count_nonzero(code[:, 8]), np.count_nonzero(code[:, 9])


@pytest.mark.parametrize(
    "quartic",
    [
        lambda x: tr(x @ x @ x @ x),
        lambda x: t(x, 4) + t(x, 3) + t(x, 2),
        lambda x: torch.einsum("cij,cjk,ckl,cli->c", x, x, x, x).real,
        lambda x: torch.linalg.matrix_norm(x @ x) ** 2,
        lambda x: (x.mT @ x.mT * (x @ x)).real.sum((1, 2)),
        lambda x: (x @ x).abs().square().sum((1, 2)) * tr(x @ x).log(),
    ],
)
def test_the_force_of_a_quartic_takes_two_triangles_however_it_is_written(quartic):
    assert products(Formula(9, quartic)) == (2, 2, 0)


def test_sparse_constants_take_no_product():
    ladder = torch.ones(11).diag(1).to(torch.complex128)
    assert (
        products(Formula(12, lambda x: -t((ladder + ladder.T) @ x - x @ (ladder + ladder.T), 2)))[0]
        == 0
    )


def commutators(phi):
    x = phi.unbind(1)
    return -sum(t(a @ b - b @ a, 2) for k, a in enumerate(x) for b in x[:k])


@pytest.mark.parametrize(("n", "count"), [(6, 3), (6, 12), (24, 3)])
def test_the_tables_and_the_memory_grow_as_the_entries_of_the_products(n, count):
    action, pairs = Formula(n, commutators, matrices=count), count * (count - 1) // 2
    assert products(action) == (3 * pairs, 0, 2 * pairs - count)
    slope = compile_action(action)[0].slope.program
    assert len(slope.weights) < 10 * n**2 * (pairs + count)
    assert slope.size < 3 * n**2 * (pairs + 3 * count) + 2 * 2048  # of two levels


def test_a_multiple_by_a_trace_is_not_taken_for_a_constant_multiple():
    assert_agrees(Formula(6, lambda x: t(x, 4) * t(x, 2) + t(t(x, 1)[:, None, None] * x, 4)))


def test_a_function_is_not_taken_for_what_it_equals_at_the_traced_point():
    def formula(x):
        return t(x.real.clamp(-50, 50) + 0j, 4) - t(x.real + 0j, 4) + t(x, 2)

    own, target, x = compile_action(Formula(5, formula))
    torch.testing.assert_close(own.values(1e3 * x), target.energy(1e3 * x))


@pytest.mark.parametrize(
    "wall",
    [
        lambda s: 0 * s.log(),
        lambda s: s.sqrt() - s.sqrt(),
        lambda s: (root := s.sqrt()) - root,
        lambda s: torch.where(s > 0, 0, torch.inf),
        lambda s: torch.maximum(s.log(), s * 0 + 1e3) - 1e3,
        lambda s: s.masked_fill(~(s > 0), torch.nan) * 0,
    ],
)
def test_a_wall_stands_even_if_its_term_has_no_weight(wall):
    own, target, x = compile_action(Formula(3, lambda phi: t(phi, 2) + wall(tr(phi))), 16)
    inside = tr(x) > 0
    assert 0 < inside.sum() < 16
    assert torch.equal(own.values(x).isfinite(), inside)
    torch.testing.assert_close(own.values(x)[inside], target.energy(x)[inside])


def test_a_singular_matrix_has_the_determinant_zero_and_no_inverse():
    zero = torch.zeros(1, 3, 3, dtype=torch.float64)
    determinant = compile_action(Formula(3, lambda x: torch.linalg.det(x).real))[0]
    assert determinant.values(zero) == 0
    assert compile_action(Formula(3, lambda x: tr(x.inverse())))[0].values(zero).isnan()


@pytest.mark.parametrize(
    "entries",
    [
        lambda x: x.var(1) + x.real.std(2),
        lambda x: x.cumsum(1).abs() + x.real.cumsum(-1).exp2(),
        lambda x: (x + 2).angle() + (x + 2).log().real + (x + 2).sqrt().imag,
        lambda x: x.real.tan() + x.imag.cosh() + x.real.sgn() * x.real**3,
        lambda x: torch.linalg.matrix_norm(x, 1) + torch.linalg.vector_norm(x.flatten(1), 3, 1),
        lambda x: torch.stack([(a[0].dot(a[1]) + a[0].vdot(a[2]) + a.trace()).real for a in x]),
        lambda x: torch.vmap(lambda a: torch.linalg.multi_dot([a, a, a]).real)(x),
        lambda x: torch.minimum(x.real, x.imag + 0.01).flatten(1).max(1).values,
        lambda x: torch.linalg.solve(x + 3j * torch.eye(4), x[:, 0]).real,
        lambda x: torch.linalg.matrix_power(x + 2j * torch.eye(4), -2).imag,
        lambda x: torch.nn.functional.pad(x.real, (1, 1)).repeat_interleave(2, 1).diff(dim=1),
        lambda x: torchmmc.adjoint(x).abs(),
        lambda x: x[:, torch.eye(4).bool()].real ** torch.arange(4),
    ],
)
def test_rarer_operations(entries):
    assert_agrees(Formula(4, lambda x: entries(x).reshape(len(x), -1).square().sum(1)))
