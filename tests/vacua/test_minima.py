import numpy as np
import pytest
import torch
from scipy.special import roots_hermitenorm

import torchmmc
from tests.helpers import CPU, SpectrumFormula, TraceFormula, slow
from tests.reference import EQUILIBRIUM
from torchmmc import Dirac10, Multitrace, Polynomial, find_transition, find_vacua
from torchmmc.targets import make_target
from torchmmc.vacua.minima.descent import minimise
from torchmmc.vacua.minima.log_gas import LogGas


def test_the_gaussian_minimum_is_at_the_zeros_of_a_hermite_polynomial():
    (vacuum,) = find_vacua(Polynomial(50, [0, 0.5]))
    assert vacuum["filling"] == [50]
    np.testing.assert_allclose(vacuum["eigenvalues"], roots_hermitenorm(50)[0] / 50**0.5, atol=1e-8)


def test_the_gradient_and_hessian_agree_with_autograd():
    action = TraceFormula(5, lambda t: t[..., 4] + t[..., 1] * t[..., 3] + t[..., 2].sqrt())
    target = make_target(action, CPU)
    x = torch.tensor([-1.3, -0.4, 0.1, 0.9, 1.1], dtype=torch.float64)

    def free_energy(x):
        i, j = torch.triu_indices(5, 5, 1)
        traces = torch.stack([(x**k).sum() for k in range(5)])
        return action.from_traces(traces) - 2 * (x[j] - x[i]).log().sum()

    gradient, hessian = LogGas(target.formula.potential, 5).derivatives(x[None])
    torch.testing.assert_close(gradient[0], torch.autograd.functional.jacobian(free_energy, x))
    torch.testing.assert_close(target.reduced.space.dynamics(target.reduced)[1](x[None]), gradient)
    torch.testing.assert_close(hessian[0], torch.autograd.functional.hessian(free_energy, x))


@pytest.mark.parametrize(
    "row", [slow(row) if "(200" in row or "(150" in row else row for row in EQUILIBRIUM]
)
def test_the_heaviest_vacuum_is_the_equilibrium(row):
    action, expected = EQUILIBRIUM[row]
    assert find_vacua(action, search_steps=1)[0]["free_energy"] == pytest.approx(
        expected[0][0], abs=0.0005
    )


def test_weight_decides_and_not_the_lowest_free_energy():
    symmetric, asymmetric = find_vacua(Dirac10(100, -3.18))
    assert (symmetric["filling"], asymmetric["filling"]) == ([100], [8, 92])
    assert asymmetric["free_energy"] < symmetric["free_energy"]


@pytest.mark.slow
def test_the_dirac10_transition_is_at_the_published_coupling():
    assert find_transition(lambda g: Dirac10(100, g), -3.4, -3.0) == pytest.approx(
        -3.187, abs=0.002
    )


def test_a_range_without_a_jump_has_no_transition():
    assert find_transition(lambda g: Dirac10(12, g), -2.0, -1.0) is None


def test_both_phases_of_the_multitrace_point_are_found_with_their_one_loop_weights():
    vacua = find_vacua(Multitrace(49, -2.6325, 1.733))
    weights = [sum(np.exp(v["log_weight"]) for v in vacua if v["phase"] == p) for p in (0, 1)]
    assert np.log(weights[1] / weights[0]) == pytest.approx(-1.6, abs=0.1)


def test_three_cuts_are_filled_as_an_exhaustive_scan_fills_them():
    action = Polynomial(36, [0.2, 16, 0, -8, 0, 1])
    gas = LogGas(make_target(action, CPU).formula.potential, 36)
    fillings = [(a, b, 36 - a - b) for a in range(6, 20) for b in range(6, 17)]
    starts = [
        np.concatenate([c + np.linspace(-0.1, 0.1, k) for c, k in zip((-2, 0, 2), f, strict=True)])
        for f in fillings
    ]
    minima, half_log_det = minimise(gas, torch.tensor(np.array(starts)))
    assert (
        tuple(find_vacua(action)[0]["filling"])
        == fillings[(gas.value(minima) + half_log_det).argmin()]
    )


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.slow
def test_the_search_does_not_depend_on_the_scale_of_the_matrix(scale):
    def formula(t):
        return Dirac10(100, -4).from_traces(t / scale ** torch.arange(5, dtype=torch.float64))

    assert find_vacua(TraceFormula(100, formula))[0]["filling"] == [2, 98]


def test_an_action_without_a_minimum_gets_a_message():
    with pytest.raises(torchmmc.InputError, match="no minimum"):
        find_vacua(TraceFormula(4, lambda t: -t[..., 4]))


@pytest.mark.parametrize("n", [24, 64])
def test_a_spectrum_over_many_decades_is_one_vacuum(n):
    """A is convex in log λ."""
    (vacuum,) = find_vacua(SpectrumFormula(n, lambda x: x.log().square().sum(-1)))
    assert vacuum["filling"] == [n] and vacuum["eigenvalues"][-1] > 1e9 * vacuum["eigenvalues"][0]


@pytest.mark.parametrize(("origin", "scale"), [(0, 1), (1e3, 1e-2), (-5e4, 1e3)])
def test_narrow_wells_are_found_wherever_the_spectrum_lies(origin, scale):
    def formula(x):
        y = (x - origin) / scale
        return 6 * (40 * (y**3 - y) ** 2 + 0.3 * y).sum(-1)

    assert find_vacua(SpectrumFormula(6, formula))[0]["filling"] == [2, 2, 2]


@pytest.mark.parametrize(
    "action",
    [
        TraceFormula(16, lambda t: torch.where(t[..., 2] < 8, -t[..., 2], torch.inf)),
        TraceFormula(12, lambda t: torch.where(t[..., 1] > 10, 10 * t[..., 2], torch.inf)),
        SpectrumFormula(3, lambda x: (x.abs() + 0.3 * x).sum(-1)),
        SpectrumFormula(7, lambda x: x.abs().sum(-1)),
        SpectrumFormula(8, lambda x: x.abs().sum(-1)),  # A is flat along a shift
    ],
)
def test_a_minimum_against_a_wall_or_on_a_kink_is_one_vacuum(action):
    (vacuum,) = find_vacua(action)
    assert vacuum["filling"] == [action.N]


@pytest.mark.slow
def test_a_well_that_only_large_traces_feel_is_found():
    """At the sizes that test whether S is quadratic in the traces, it is."""

    def formula(t):
        return t[..., 2] / 2e4 - 300 * torch.exp(-(((t[..., 2] - 4e6) / 1e5) ** 2))

    heaviest = find_vacua(TraceFormula(3, formula, degree=2), seed=1)[0]
    assert np.square(heaviest["eigenvalues"]).sum() == pytest.approx(4e6, rel=0.01)
