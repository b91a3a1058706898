import subprocess
import sys

import pytest
import torch

import torchmmc
from tests import formulas
from tests.actions.test_formulas import value_and_force
from tests.formulas import PAULI
from tests.helpers import CPU, ROOT, Formula
from torchmmc import SusyYangMills, adjoint
from torchmmc.hermitian import random_hermitian
from torchmmc.targets import make_target
from torchmmc.targets.validation import _is_rounding_noise


@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_adjoint_action_has_the_differences_of_eigenvalues_and_keeps_commutators(n, generator):
    x, y = random_hermitian(generator, (2, n, n))
    values = torch.linalg.eigvalsh(x)
    differences = (values[:, None] - values).flatten()[1:].sort().values  # less one zero
    torch.testing.assert_close(torch.linalg.eigvalsh(adjoint(x)), differences)
    torch.testing.assert_close(adjoint(x), adjoint(x).mH)
    both = formulas.commutator(adjoint(x), adjoint(y))
    torch.testing.assert_close(both, adjoint(formulas.commutator(x, y)))


@pytest.mark.parametrize("n", [2, 4])
def test_the_supersymmetric_action_agrees_with_a_determinant_written_out(n, generator):
    def formula(phi):
        spin = torch.cat([1j * PAULI, torch.eye(2)[None]])
        blocks = torch.einsum("mab,cmij->caibj", spin, adjoint(phi))
        determinant = torch.linalg.slogdet(blocks.flatten(3).flatten(1, 2))[1]
        return formulas.susy_bosonic(phi, n, 0.7) - determinant

    phi = random_hermitian(generator, (3, 4, n, n))
    expected = value_and_force(formula, phi)
    torch.testing.assert_close(value_and_force(SusyYangMills(n, 0.7), phi), expected)


def test_the_determinant_at_n_2(generator):
    x = torch.randn(4, 3, generator=generator, dtype=torch.float64)
    phi = torch.einsum("ma,aij->mij", x + 0j, PAULI / 2)[None]
    determinant = (formulas.susy_bosonic(phi, 2, 1) - SusyYangMills(2)(phi)).exp()
    assert float(determinant) == pytest.approx(float(4 * torch.det(x.T @ x)))


def test_a_determinant_that_cannot_fit_is_refused():
    with pytest.raises(torchmmc.InputError, match=r"lower model\.N"):
        SusyYangMills(1000)
    with pytest.raises(torchmmc.InputError, match=r"lower model\.N"):
        adjoint(torch.zeros(2000, 2000))


@pytest.mark.slow
def test_large_determinants_are_right_on_several_threads():
    """A batch of them is not, in torch with MKL. It may hang, so this has a process of its own."""
    script = """
import numpy as np, torch, torchmmc
class Doubled(torchmmc.Action):
    def forward(self, phi):
        shifted = torch.eye(162, dtype=phi.dtype).roll(1, 0) + 0.1 * torch.eye(162)
        operator = torch.kron(phi @ phi, torch.eye(81, dtype=phi.dtype)[None]) + 1j * shifted
        return (phi @ phi).diagonal(dim1=1, dim2=2).real.sum(1) - operator.slogdet()[1] / 500
job = dict(chains=4, warmup=0, steps=2, seed=1, step_size=0.1, init="random")
one, two = (torchmmc.sample(Doubled(2), "hmc", threads=k, **job).samples["action"] for k in (1, 2))
np.testing.assert_allclose(one, two)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, timeout=120, cwd=ROOT
    )
    assert done.returncode == 0 and b"MKL" not in done.stdout, done.stderr[-500:]


def two_matrices_with_fermions(n, mass, stiffness=1.0):
    """The manual's example. Without a mass, N − 1 modes of ad(X + iY) are zero."""

    def formula(phi):
        ad = adjoint(phi)
        operator = ad[:, 0] + 1j * ad[:, 1] + mass * torch.eye(n**2 - 1)
        return stiffness * formulas.t(phi, 2).sum(1) - torch.linalg.slogdet(operator).logabsdet

    return Formula(n, formula, matrices=2, traceless=True)


@pytest.mark.parametrize(("n", "stiffness"), [(2, 1), (3, 1), (3, 1e7), (6, 1)])
@pytest.mark.parametrize("call", [torchmmc.sample, torchmmc.find_vacua])
def test_a_determinant_that_is_always_zero_is_refused(n, stiffness, call):
    with pytest.raises(torchmmc.InputError, match=r"rounding noise.*needs a mass"):
        call(two_matrices_with_fermions(n, 0, stiffness))


@pytest.mark.parametrize(("mass", "stiffness"), [(1e-6, 1), (1, 1e22)])
def test_a_small_mass_or_a_huge_action_is_no_noise(mass, stiffness):
    target = make_target(two_matrices_with_fermions(3, mass, stiffness), CPU)
    assert not _is_rounding_noise(target)
