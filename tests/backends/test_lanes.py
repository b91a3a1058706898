"""The kernels in lanes that do not depend on an action."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchmmc.backends.kernels import random as jit_random
from torchmmc.backends.kernels.lanes import zeros
from torchmmc.hermitian import pack, random_hermitian, random_unitary, unpack
from torchmmc.spaces.spectra import spectra, with_spectra

LIMIT = 2 * stats.norm.sf(4)  # four standard errors, as a probability


def awkward(n, generator):
    random = random_hermitian(generator, (6, n, n))
    u, levels = random_unitary(generator, (n, n)), torch.arange(n).double()
    in_blocks = random[0].clone()
    in_blocks[: n // 2, n // 2 :] = in_blocks[n // 2 :, : n // 2] = 0
    graded = torch.logspace(0, -20, n, dtype=torch.float64)
    return torch.stack(
        [
            *(random[1], 1e150 * random[2], 1e-150 * random[3], random[4].real + 0j, 0 * random[0]),
            *(torch.eye(n) + 0 * random[0], torch.eye(n) + 1e-9 * random[5], in_blocks),
            *((u * (levels // 3)) @ u.mH, levels.flip(0).diag() + 0j, torch.ones(n, n) + 0 * u),
            *(
                graded[:, None] * random[0] * graded,
                (torch.ones(n - 1).diag(1) + torch.ones(n - 1).diag(-1)) + 0 * u,
            ),
        ]
    )


@pytest.mark.parametrize("n", [2, 3, 8, 31, 100])
def test_spectra_are_lapacks_and_do_not_depend_on_the_other_lanes(n, generator, monkeypatch):
    phi = awkward(n, generator)
    expected = torch.linalg.eigvalsh(phi)
    monkeypatch.setattr(torch.linalg, "eigvalsh", None)
    found = spectra(pack(phi))
    assert ((found - expected).abs().amax(1) <= 1e-13 * expected.abs().amax(1)).all()
    assert torch.equal(torch.cat([spectra(pack(each[None])) for each in phi]), found)


def test_matrices_with_given_spectra_have_haar_eigenvectors(generator):
    """For a projector on one axis, a diagonal entry of UPU† follows Beta(1, N − 1)."""
    for axis in (0, 2, 4):
        eigenvalues = torch.eye(5, dtype=torch.float64)[axis].expand(4001, 5)
        phi = unpack(with_spectra(eigenvalues, generator))
        torch.testing.assert_close(torch.linalg.eigvalsh(phi), eigenvalues.sort(1).values)
        for k in (0, 3, 4):
            assert stats.kstest(phi[:, k, k].real, stats.beta(1, 4).cdf).pvalue > LIMIT
            angles = phi[:, k, 1].angle() / (2 * np.pi) + 0.5
            assert stats.kstest(angles, "uniform").pvalue > LIMIT


def test_normals_have_the_right_density_out_to_the_tails_and_streams_are_independent():
    out, states = zeros(500_000, np.float64), np.zeros(8, np.uint64)
    for lane in range(8):
        states[lane] = jit_random.stream(5, lane % 2, lane // 2)
    jit_random.fill_normal(states, 8, out, len(out))
    edges = np.array([-np.inf, *np.linspace(-4.2, 4.2, 169), np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * out.size
    assert stats.chisquare(np.histogram(out, edges)[0], expected).pvalue > LIMIT
    correlations = np.corrcoef(np.hstack([out[1:], out[:-1, :1]]).T) - np.eye(9)
    assert np.abs(correlations).max() < 4 / np.sqrt(len(out))
