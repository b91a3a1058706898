import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import formulas
from torchmmc.hermitian import pack, random_hermitian, unpack
from torchmmc.randomness import normal, reseed
from torchmmc.spaces import repulsion
from torchmmc.spaces.repulsion import log_repulsion, plain_log_repulsion
from torchmmc.spaces.traces import Powers


@given(n=st.integers(2, 7), degree=st.integers(2, 9), seed=st.integers(0, 1000))
def test_packed_traces_are_the_traces_of_powers(n, degree, seed):
    phi = random_hermitian(torch.Generator().manual_seed(seed), (2, n, n))
    torch.testing.assert_close(unpack(pack(phi)), phi)
    expected = torch.stack([formulas.t(phi, k) for k in range(degree + 1)], 1)
    torch.testing.assert_close(Powers(pack(phi), degree).traces(), expected)


@pytest.mark.parametrize(
    ("batch", "n"), [(1, 2), (3, 9), (20000, 2), (9000, 3), (20, 64), (9, 101)]
)
def test_the_repulsion_is_the_sum_over_pairs(batch, n, generator):
    eigenvalues = normal(generator, (batch, n))
    i, j = torch.triu_indices(n, n, 1)
    expected = 2 * (eigenvalues[:, i] - eigenvalues[:, j]).abs().log().sum(1)
    torch.testing.assert_close(log_repulsion(eigenvalues), expected)
    torch.testing.assert_close(plain_log_repulsion(eigenvalues), expected)
    tiny = log_repulsion(1e-40 * eigenvalues)
    torch.testing.assert_close(tiny, expected + n * (n - 1) * math.log(1e-40))
    assert (log_repulsion(torch.ones(batch, n, dtype=torch.float64)) == -math.inf).all()


def spaced(low, high, n, logarithmic=False):
    return (torch.logspace if logarithmic else torch.linspace)(low, high, n, dtype=torch.float64)


@pytest.mark.parametrize(
    "spectrum",
    [
        spaced(0, 22, 100, True),
        spaced(-150, 150, 100, True),
        -spaced(-60, 0, 30, True),
        torch.cat([spaced(0, 1e-90, 40), spaced(1, 2, 3)]),
        1e-310 * spaced(1, 9, 9),
    ],
)
def test_the_repulsion_of_gaps_over_many_decades(spectrum):
    batch = torch.stack([spaced(0, 1, len(spectrum)), spectrum, spectrum.flip(0)])
    torch.testing.assert_close(log_repulsion(batch), plain_log_repulsion(batch), rtol=1e-12, atol=0)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("centre", "width"), [(1e3, 1e-4), (-1e6, 1e-3), (0, 1e-60), (1e70, 1e65)])
def test_the_single_force_keeps_the_gaps_of_a_narrow_spectrum(centre, width, compiled, monkeypatch):
    monkeypatch.setattr(repulsion, "_compiled", lambda like: compiled)
    x = centre + width * spaced(-1, 1, 30)[None].sinh()
    single, double = (repulsion.repulsion_force(x, t) for t in (torch.float32, torch.float64))
    assert (single - double).abs().max() < 1e-5 * double.abs().max()


def test_normal_numbers_have_normal_moments(generator):
    x = normal(generator, (10**6,))
    for power, expected in ((1, 0), (2, 1), (4, 3), (6, 15)):
        assert abs((x**power).mean() - expected) < 4 * (x**power).std() / 1000


def test_seeds_streams_and_steps_all_give_other_numbers(generator):
    firsts = set()
    for key in [(1, 0, 0), (1 + 2**32, 0, 0), (1, 1, 0), (1, 0, 1), (2, 0, 0), (1, 0, 0)]:
        reseed(generator, *key)
        firsts.add(normal(generator, (1,)).item())
    assert len(firsts) == 5
