import itertools

import numpy as np
import pytest
import torch

from tests import formulas
from tests.helpers import CPU
from torchmmc import Dirac, Dirac10
from torchmmc.actions.clifford import gammas
from torchmmc.hermitian import hermitian_part, pack, random_hermitian
from torchmmc.targets import make_target

TYPES = [(p, q) for p in range(5) for q in range(5 - p) if p + q]


@pytest.mark.parametrize(("p", "q"), TYPES)
def test_the_gammas_obey_the_clifford_algebra(p, q):
    one = np.eye(2 ** ((p + q) // 2))
    for (i, a), (j, b) in itertools.product(enumerate(gammas(p, q)), repeat=2):
        sign = 1 if i < p else -1
        np.testing.assert_array_equal(a @ b + b @ a, 2 * sign * (i == j) * one)
        np.testing.assert_array_equal(a.conj().T, sign * a)


@pytest.mark.parametrize(("p", "q"), TYPES)
def test_the_action_and_its_force_are_those_of_the_explicit_operator(p, q, generator):
    action = Dirac(3, p, q, -1.7, spectrum=True)
    target = make_target(action, CPU)
    phi = random_hermitian(generator, (1, 2 ** (p + q - 1), 3, 3)).requires_grad_()
    operator = formulas.dirac_operator(phi[0], action.omegas, action.signs)
    second, fourth = formulas.t(operator, 2), formulas.t(operator, 4)
    energy = -1.7 * second + fourth + target.space.trace_energy(pack(phi))
    force = hermitian_part(torch.autograd.grad(energy.sum(), phi)[0])

    with torch.no_grad():
        torch.testing.assert_close(operator, operator.mH)
        torch.testing.assert_close(action(phi)[0], -1.7 * second + fourth)
        torch.testing.assert_close(target.gradient(pack(phi)), pack(force))
        measured = {name: values[0] for name, values in action.observables(phi).items()}
        assert (measured.pop("dirac_order", None) is not None) == bool((action.signs > 0).any())
        spectrum = torch.linalg.eigvalsh(operator)
        torch.testing.assert_close(
            measured, {"dirac2": second, "dirac4": fourth, "dirac_spectrum": spectrum}
        )


@pytest.mark.parametrize(
    ("p", "q", "counts"),
    [(2, 0, (2, 0)), (1, 1, (1, 1)), (0, 2, (0, 2)), (0, 3, (1, 3)), (1, 3, (2, 6))],
)
def test_the_numbers_of_h_and_l_matrices(p, q, counts):
    traceless = Dirac(2, p, q, -1).traceless
    assert (traceless.count(False), traceless.count(True)) == counts


def test_type_one_zero_is_dirac10(generator):
    phi = random_hermitian(generator, (3, 6, 6))
    torch.testing.assert_close(Dirac(6, 1, 0, -3.3)(phi[:, None]), Dirac10(6, -3.3)(phi))
