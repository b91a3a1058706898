import math

import pytest
import torch

from tests.fermions import pfaffian_by_elimination
from tests.formulas import t
from tests.helpers import Formula, target_of
from torchmmc import InputError, pfaffian
from torchmmc.actions.pfaffian import pfaffian_phase


def antisymmetric(generator, *shape, dtype=torch.complex128):
    x = torch.randn(*shape, shape[-1], generator=generator, dtype=dtype)
    return x - x.mT


def value(matrix):
    sign, log = pfaffian(matrix)
    return sign * log.exp()


def by_its_definition(a):
    others = [[k for k in range(1, len(a)) if k != j] for j in range(1, len(a))]
    terms = ((-1) ** j * a[0, j + 1] * by_its_definition(a[k][:, k]) for j, k in enumerate(others))
    return sum(terms) if len(a) else 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.complex64])
@pytest.mark.parametrize("n", [2, 4, 6])
def test_it_is_the_sum_over_pairings(n, dtype, generator):
    a = antisymmetric(generator, 2, 3, n, dtype=dtype)
    a[0, :, 0, 1] = a[0, :, 1, 0] = 0  # elimination without pivots would fail here
    expected = torch.stack([by_its_definition(each) for each in a.flatten(0, 1)]).view(2, 3)
    torch.testing.assert_close(value(a), expected, rtol=1e-4, atol=1e-5)


def test_a_large_one_changes_by_a_determinant_and_does_not_overflow(generator):
    a, b = antisymmetric(generator, 200), torch.randn(200, 200, generator=generator) + 0j
    b = 1e3 * b.to(a.dtype)
    (sign, log), (turn, more) = pfaffian(a), torch.linalg.slogdet(b)
    torch.testing.assert_close(tuple(pfaffian(b @ a @ b.T)), (sign * turn, log + more))


@pytest.mark.parametrize("n", [6, 10, 28, 150, 400])
def test_a_sparse_matrix_of_many_scales_has_the_phase_of_elimination_with_pivots(n, generator):
    orders = [torch.arange(n), torch.arange(n).view(2, -1).T.flatten()]
    for order in [*orders, *(torch.randperm(n, generator=generator) for _ in range(3))]:
        a, entries = torch.zeros(n, n).cdouble(), torch.randn(n // 2, 2, generator=generator)
        a[order[::2], order[1::2]] = torch.view_as_complex(entries.double()).exp() ** 2
        expected = pfaffian_by_elimination((a - a.T).numpy())[0]
        assert abs(complex(pfaffian_phase(a - a.T)) - expected) < 1e-7


@pytest.mark.parametrize("n", [3, 4])
def test_an_odd_or_a_singular_matrix_has_the_pfaffian_zero(n, generator):
    a = antisymmetric(generator, n)
    a[-1] = a[:, -1] = 0
    assert [complex(x) for x in pfaffian(a)] == [0, -math.inf]


def test_autograd_follows_the_modulus_and_the_phase(generator):
    x = antisymmetric(generator, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: value(x - x.mT), x)


@pytest.mark.parametrize(
    ("matrix", "words"), [(torch.eye(2), "antisym"), (torch.ones(2), "square")]
)
def test_other_matrices_are_refused(matrix, words):
    with pytest.raises(InputError, match=words):
        pfaffian(matrix)


def test_an_action_with_a_pfaffian_is_compiled():
    def formula(phi):
        sign, log = pfaffian(phi.imag + 1j * (phi.real.triu(1) - phi.real.tril(-1)))
        return t(phi, 2) - log - 1j * sign.angle()

    assert target_of(Formula(4, formula)).status is True
