import math

import numpy as np
import pytest
import torch
from scipy.stats import chi2, norm

from tests import formulas, quadrature
from tests.helpers import Formula, slow
from torchmmc import FuzzySphere, InputError, Polynomial, log_partition

QUARTIC, WELLS = [0, 0.5, 0, 0.25], [0, -2, 0, 0.25]


def plain(n, coefficients, **options):
    return Formula(n, lambda phi: formulas.polynomial(phi, n, coefficients), **options)


def pull(action, exact, seed=1, **options):
    result = log_partition(action, seed=seed, progress=False, **options)
    print(f"{result['log_z']:.3f} ± {result['error']:.3f} against {exact:.3f}")
    assert result["error"] < 1
    return (result["log_z"] - exact) / result["error"]


@pytest.mark.parametrize(
    ("n", "coefficients", "exact"),
    [(16, QUARTIC, -174.757), (32, QUARTIC, -1053.806), (16, WELLS, 1000.094)],
)
def test_the_quadrature_gives_the_known_values(n, coefficients, exact):
    assert quadrature.log_z(n, coefficients) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("make", [Polynomial, plain])
@pytest.mark.parametrize(
    ("n", "coefficients"),
    [(16, QUARTIC), slow(32, QUARTIC), slow(16, WELLS), slow(4, [0.2, -2.5, 0, 0.25])],
)
@pytest.mark.slow
def test_one_matrix(make, n, coefficients):
    assert abs(pull(make(n, coefficients), quadrature.log_z(n, coefficients))) < 4


def gaussian(n, traceless):
    action = Formula(
        n,
        lambda phi: n * formulas.t(phi, 2).sum(1) / 2,
        matrices=len(traceless),
        traceless=traceless,
    )
    return action, (len(traceless) * n**2 - sum(traceless)) / 2 * math.log(2 * math.pi / n)


def two_quartics(n):
    action = Formula(n, lambda phi: formulas.polynomial(phi, n, QUARTIC).sum(1), matrices=2)
    return action, 2 * quadrature.log_z(n, QUARTIC)


def free_field(n, b):
    ell = np.arange(n)
    return FuzzySphere(n, b, 0), (2 * ell + 1) @ np.log(np.pi / n / (ell * (ell + 1) + b)) / 2


def linked_wells(n):
    """A mirror pair of deep wells in one matrix, and a Gaussian of another around it."""

    def formula(phi):
        return formulas.polynomial(phi[:, 0], n, WELLS) + formulas.t(phi[:, 1] - phi[:, 0], 2) * n

    exact = quadrature.log_z(n, WELLS) + n**2 / 2 * math.log(math.pi / n)
    return Formula(n, formula, matrices=2), exact


def positive(n):
    """S = tr Φ on positive matrices, whose weight is largest at the wall."""

    def formula(phi):
        return formulas.tr(phi) + 0 * torch.linalg.eigvalsh(phi).log().sum(-1)

    volume = n * (n - 1) / 2 * math.log(2 * math.pi)
    return Formula(n, formula), volume + sum(map(math.lgamma, range(1, n + 1)))


def stepped(n, edge, height):
    """A Gaussian, with a step in S where tr Φ² passes the edge."""

    def formula(phi):
        return formulas.t(phi, 2) / 2 + height * (formulas.t(phi, 2) > edge)

    kept = chi2(n**2).cdf(edge) + math.exp(-height) * chi2(n**2).sf(edge)
    return Formula(n, formula), n**2 / 2 * math.log(2 * math.pi) + math.log(kept)


@pytest.mark.parametrize(
    "case",
    [
        stepped(3, 9, 3.0),
        slow(stepped(4, 20, -4.0)),
        slow(stepped(2, 3, 1.0)),
        gaussian(4, [True, False]),
        slow(gaussian(12, [True] * 3)),
        slow(free_field(12, 0.5)),
        slow(linked_wells(4)),
    ],
)
def test_actions_beyond_traces(case):
    assert abs(pull(*case)) < 4


@pytest.mark.slow
def test_a_weight_that_is_largest_at_a_wall():
    """There the nodes only diffuse. The usual steps leave an error between 0.3 and 1.1."""
    assert abs(pull(*positive(3), search_steps=6000)) < 4


@pytest.mark.parametrize("width", [1e-3, slow(100)])
def test_traceless_matrices_may_be_in_any_units(width):
    action = Formula(
        3, lambda phi: formulas.t(phi, 2).sum(1) / 2 / width**2, matrices=2, traceless=True
    )
    found = log_partition(action, seed=1, progress=False)
    assert abs(found["log_z"] - 8 * math.log(2 * math.pi * width**2)) < 4 * found["error"] < 0.2


@pytest.mark.slow
def test_a_traceless_matrix_that_only_a_wall_holds():
    """The volume of a ball in three dimensions."""

    def formula(phi):
        return (1e-9 * formulas.t(phi, 2)).where(formulas.t(phi, 2) < 4, math.inf)

    assert abs(pull(Formula(2, formula, traceless=True), math.log(32 / 3 * math.pi))) < 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 6))
def test_a_step_with_other_seeds(seed):
    assert abs(pull(*stepped(3, 9, 3.0), seed)) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        (Polynomial(8, WELLS), quadrature.log_z(8, WELLS)),
        (plain(8, QUARTIC), quadrature.log_z(8, QUARTIC)),
        two_quartics(4),
    ],
)
def test_the_errors_are_calibrated_over_many_seeds(case):
    pulls = np.array([pull(*case, seed) for seed in range(30)])
    print(f"mean pull {pulls.mean():.2f}, rms {np.sqrt(np.mean(pulls**2)):.2f}")
    assert abs(pulls.mean()) < 4 / math.sqrt(30)
    # Errors that are too large fail as errors that are too small do: by four standard errors.
    assert norm.cdf(-4) < chi2(30).cdf(np.sum(pulls**2)) < norm.cdf(4)


def test_a_budget_that_leaves_nothing_for_weighing_gets_a_message():
    with pytest.raises(InputError, match="search_steps=1 left no steps"):
        log_partition(plain(3, QUARTIC), seed=1, search_steps=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 12])
def test_nodes_that_a_wall_slows_are_given_time_to_spread(seed):
    """After 100 steps, these seeds have an error below 0.3 and are low by 1."""
    assert abs(pull(*positive(3), seed)) < 3


@pytest.mark.slow
def test_log_z_at_a_wall_is_not_low_on_average():
    pulls = [pull(*positive(3), seed) for seed in range(2, 8)]
    assert abs(sum(pulls)) / math.sqrt(len(pulls)) < 4
