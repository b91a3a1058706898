import numpy as np
import pytest
import torch

from torchmmc.backends.krylov import Krylov, asking, iterate, partial_fractions


def space_of(spectra, b, tolerance, most=500):
    asked = asking(b[:, None], tolerance, most, 0.0, keeps=True)
    iterate(lambda v: spectra * v, asked)
    return Krylov(b, asked)


@pytest.fixture
def problem(generator):
    """Three chains, whose spectra span one, two and four decades."""
    spectra = torch.stack([torch.logspace(-k, 0, 300, dtype=torch.float64) for k in (1, 2, 4)])
    return spectra, torch.randn(3, 300, generator=generator, dtype=torch.float64)


def test_any_power_is_right_without_a_known_range(problem):
    spectra, b = problem
    space = space_of(spectra, b, 1e-7, 2000)
    assert space.solved.all() and (np.diff(space.iterations) > 0).all()
    for power in (0.125, -0.25, -1):
        found, exact = space.applied(lambda x, p=power: x**p), spectra**power * b
        assert ((found - exact).norm(dim=1) < 1e-6 * exact.norm(dim=1)).all()
    np.testing.assert_allclose(space.ends, spectra[:, [0, -1]], rtol=0.1)
    rough = space_of(spectra, b, 1e-4, 2000).form(lambda x: x**-0.25)
    np.testing.assert_allclose(rough, (b**2 * spectra**-0.25).sum(1), rtol=1e-8)


def test_a_chain_depends_on_no_other_and_says_if_it_has_failed(problem):
    spectra, b = problem
    b[1, 0] = torch.nan
    space, alone = space_of(spectra, b, 1e-3, 40), space_of(spectra[:1], b[:1], 1e-3, 40)
    assert space.solved.tolist() == [True, False, False]
    torch.testing.assert_close(
        space.applied(np.sqrt)[:1], alone.applied(np.sqrt), rtol=0, atol=1e-13
    )


@pytest.mark.parametrize("power", [0.05, 0.25, 0.5])
@pytest.mark.parametrize(("low", "error", "most"), [(0.125, 1e-3, 3), (2**-12, 1e-4, 8)])
def test_partial_fractions_have_the_slope_of_the_power(power, low, error, most):
    shifts, residues = partial_fractions(power, low, 4.0, error)
    x = np.geomspace(low, 4, 500)
    misfit = (residues / (x[:, None] + shifts)).sum(1) - x**-power
    assert (shifts > 0).all() and (residues > 0).all() and len(shifts) <= most
    assert (np.abs(misfit - misfit[-1]) < 2 * error * x**-power).all()
