"""Compiled values and gradients at the edges: far out, at walls, and where a sign is compared."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.compiler.random_formulas import random_action
from tests.compiler.test_compiler import compile_action
from tests.helpers import Formula, target_of

norm = torch.linalg.vector_norm
ONE = torch.eye(3)

# Each takes a matrix of any size of entries. No terms cancel, so rounding cannot hide a fault.
EDGES = {
    "modulus": lambda x: x.abs().log(),
    "real modulus": lambda x: x.real.abs().sqrt(),
    "hypot": lambda x: torch.hypot(x.real, x.real.roll(1, 1)).log(),
    "complex log": lambda x: x.log().real + x[:, :1, 1:2].log().imag,
    "complex root": lambda x: x[:, 0, 1:].sqrt().abs().log(),
    "angle": lambda x: x[:, 0, 1:].angle(),
    "complex ratio": lambda x: (x / x.roll(1, 1)).real,
    "common denominator": lambda x: (x / x[:, :1, 1:2]).imag.triu(),
    "negative power": lambda x: (x.real**-2).log(),
    "real ratio": lambda x: x.real / x.real.roll(1, 1),
    "determinant": lambda x: torch.linalg.det(x * (1 + 1j * ONE)).abs().log(),
    "slogdet": lambda x: torch.linalg.slogdet(x * (1 + 1j * ONE)).logabsdet,
    "inverse": lambda x: torch.linalg.inv(x).abs().log(),
    "least norm": lambda x: norm(x, -math.inf, 1).log() + norm(x, math.inf, 1).log(),
    "count": lambda x: norm(x.real.relu(), 0, 1) + x.real[:, 0].abs().log(),
    "logdet": lambda x: torch.logdet(x.real),
    "sign of a determinant": lambda x: (
        x.abs().log() * (torch.slogdet(x.real).sign == 1)[:, None, None]
    ),
    "sign as a ratio": lambda x: torch.where(x.real / x.real.abs() == 1, x.abs().log(), 0),
    "cumsum before a wall": lambda x: x.real[:, 0].log().cumsum(1)[:, 0],
    "logsumexp": lambda x: x.real.logsumexp(1).abs().log1p(),
    "saturating": lambda x: x.real.erf() + x.real.atan() + x.abs().log(),
    "softplus": lambda x: (torch.nn.functional.softplus(x.real) + x.abs()).log(),
}


@pytest.fixture(scope="module", params=EDGES)
def edge(request):
    action = Formula(3, lambda x: EDGES[request.param](x).reshape(len(x), -1).sum(1))
    return *compile_action(action, 24), target_of(action, single=True)


def misfits(ours, theirs):
    """For each chain. The largest entry sets the scale."""
    return (ours - theirs).flatten(1).abs().amax(1) / theirs.flatten(1).abs().amax(1)


@settings(max_examples=12)
@given(decades=st.integers(-95, 95) | st.sampled_from([-95, -60, 60, 95]), again=st.booleans())
def test_values_and_forces_of_any_size_in_double_precision(edge, decades, again):
    own, target, x, _ = edge
    x = x * 10.0**decades * 10.0 ** (decades * again)  # beyond 10^154, a square overflows
    energy = target.terms[0].to_trace()  # which, unlike the target, lets any size through
    gradient = torch.func.grad(lambda y: energy(y).sum())
    ours, theirs = own.values(x), energy(x)
    inside = theirs.isfinite()
    assert torch.equal(ours.isfinite(), inside)
    torch.testing.assert_close(ours[inside], theirs[inside], rtol=1e-9, atol=1e-9)
    expected = gradient(x)
    sound = inside & expected.isfinite().flatten(1).all(1) & expected.flatten(1).any(1)
    # Where torch's own backward pass is out of range, the force at the next size tells.
    sound &= misfits(gradient(x * (1 + 1e-9)), expected) < 1e-6
    assert (misfits(own.gradients(x), expected)[sound] < 1e-7).all()


@settings(max_examples=12)
@given(decades=st.integers(-30, 30) | st.sampled_from([-25, -11, 11, 25]))
def test_a_force_that_torch_has_in_single_precision_is_there_too(edge, decades):
    own, target, x, single = edge
    x = x * 10.0**decades
    expected = target.gradient(x)
    sound = target.energy(x).isfinite() & (misfits(single.gradient(x.float()), expected) < 1e-5)
    assert (misfits(own.in_single_precision().gradients(x), expected)[sound] < 1e-2).all()


@pytest.mark.parametrize("first", range(200, 260, 20))
def test_random_formulas_agree_near_zero_and_far_out(first):
    for seed in range(first, first + 20):
        action, text = random_action(seed)
        own, target, x = compile_action(action, 4)
        for scale in (1e-150, 1e-30, 1e-6, 30):
            ours, theirs = own.values(scale * x), target.energy(scale * x)
            noise = (target.energy(scale * x * (1 + 1e-12)) - theirs).abs().max()
            allowed = 1e-9 * (1 + theirs.abs()) + 1e3 * noise
            assert not ((ours - theirs).abs() > allowed).any(), (seed, scale, text)
            assert torch.equal(ours.isfinite(), theirs.isfinite()), (seed, scale, text)
