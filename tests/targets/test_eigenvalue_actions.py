import math

import numpy as np
import pytest
import torch

import torchmmc
from tests import formulas
from tests.helpers import CPU, Formula, SpectrumFormula, half_gaussian, pull, slow, warned, wishart
from torchmmc import Dirac, Dirac10, InputError, find_vacua
from torchmmc.targets import make_target
from torchmmc.vacua.minima.graph import MinimaGraph

JOB = {"warmup": 80, "steps": 250, "seed": 1}


def jacobi(n):
    """Between walls at 5 and 6, where no named start is."""
    return SpectrumFormula(n, lambda x: -((x - 5).log() + 2 * (6 - x).log()).sum(-1))


@pytest.mark.parametrize(
    ("action", "low", "high"),
    [
        (wishart(4, 2), 0, math.inf),
        (half_gaussian(4), 0, math.inf),
        (jacobi(3), 5, 6),
        (SpectrumFormula(3, lambda x: (x**2 + (-2 - x).sqrt()).sum(-1)), -math.inf, -2),
        (SpectrumFormula(3, lambda x: (x**2).sum(-1) + x.sum(-1).sqrt()), -math.inf, math.inf),
    ],
)
def test_walls_are_found(action, low, high):
    walls = make_target(action, CPU).reduced.space.walls
    assert (walls.low, walls.high) == pytest.approx((low, high), abs=1e-12)


@pytest.mark.parametrize("sampler", ["eigen", "hmc_c", slow("cluster")])
def test_a_gaussian_on_positive_matrices_mixes_well(sampler):
    run = torchmmc.sample(half_gaussian(8), sampler, **JOB)
    print(run.summary["observables"]["m1"])
    assert max(pull(run, "m1", 0.770178), pull(run, "m2", 1)) < 4
    if sampler != "cluster":
        assert run.summary["observables"]["m1"]["tau_int"] < 2 and not run.summary["warnings"]


@pytest.mark.parametrize(("n", "a"), [(5, 7.5), slow(100, 100), slow(40, -0.5)])
def test_wishart(n, a):
    run, r = torchmmc.sample(wishart(n, a), "eigen", **JOB), 1 + a / n
    assert max(pull(run, "m1", r), pull(run, "m2", r * (1 + r))) < 4


def test_two_walls_and_a_start_that_the_run_must_find():
    run = torchmmc.sample(jacobi(3), "eigen", **JOB)
    assert pull(run, "m1", 5 + (1 + 3) / (1 + 2 + 2 * 3)) < 4  # Aomoto's mean
    assert not run.summary["warnings"]


@pytest.mark.parametrize("n", [4, slow(40)])
def test_a_term_in_pairs_that_forbids_equal_eigenvalues(n):
    """It turns the repulsion's power into 4, and then ⟨tr Φ²⟩ follows by scaling."""
    i, j = torch.triu_indices(n, n, 1)

    def formula(x):
        return n * (x**2).sum(-1) / 2 - 2 * (x[..., i] - x[..., j]).abs().log().sum(-1)

    assert pull(torchmmc.sample(SpectrumFormula(n, formula), "eigen", **JOB), "m2", 2 - 1 / n) < 4


@pytest.mark.parametrize("n", [12, slow(60)])
def test_the_search_agrees_with_that_of_the_same_trace_action(n):
    traces = Dirac10(n, -3.3)
    action = SpectrumFormula(
        n, lambda x: traces.from_traces(torch.stack([(x**k).sum(-1) for k in range(5)], -1))
    )
    for ours, theirs in zip(find_vacua(action)[:2], find_vacua(traces)[:2], strict=True):
        assert ours["filling"] == theirs["filling"]
        assert ours["log_weight"] == pytest.approx(theirs["log_weight"], abs=0.01)


def test_points_that_stand_for_unequal_numbers_of_eigenvalues_keep_an_action_even():
    graph = MinimaGraph(True).attach(
        make_target(SpectrumFormula(7, lambda x: (x**4).sum(-1)), CPU), 3
    )
    graph.check_mirror(torch.tensor([[-1, 0.5, 2]], dtype=torch.float64))
    assert not graph.uneven


@pytest.mark.slow
def test_log_z_and_a_diagram():
    found = torchmmc.log_partition(wishart(4, 3), seed=1)
    gammas = sum(math.lgamma(k + 4) for k in range(4)) + 6 * math.log(2 * math.pi)
    assert abs(found["log_z"] - gammas + 28 * math.log(4)) < 4 * found["error"]

    def build(b):
        return SpectrumFormula(24, lambda x: 24 * (b * x**2 + x**4).sum(-1))

    (row,) = torchmmc.phase_diagram(build, b=(-3, -1))["boundaries"]
    assert row["b"] == pytest.approx(-2, rel=0.03)


def test_a_function_that_is_not_symmetric_is_refused():
    with pytest.raises(InputError, match="not symmetric"):
        torchmmc.sample(SpectrumFormula(4, lambda x: (x**2).sum(-1) + x[..., 2]))


@pytest.mark.parametrize("invariant", [True, False])
def test_an_invariant_action_gets_a_hint(invariant, caplog):
    action = Formula(3, lambda phi: formulas.t(phi, 2) + (not invariant) * phi[:, 0, 0].real)
    torchmmc.sample(action, "hmc", warmup=1, steps=1)
    assert ("EigenvalueAction" in caplog.text) == invariant


@pytest.mark.parametrize(("p", "q"), [(1, 0), (0, 1)])
@pytest.mark.slow
def test_a_dirac_ensemble_of_one_matrix_runs_on_its_eigenvalues(p, q):
    action = Dirac(4, p, q, -1.5, spectrum=True)
    seen = {
        f"own_{k}": lambda phi, k=k: action.observables(phi)[k]
        for k in ("dirac4", "dirac_spectrum")
    }
    fast = torchmmc.sample(action, "eigen", **JOB)
    plain = torchmmc.sample(
        Formula(4, action.forward, matrices=1, traceless=bool(q)), "hmc", observables=seen, **JOB
    )
    assert fast.samples["eigenvalues"].shape == (8, 250, 1, 4)
    assert fast.summary["vacua"][0]["filling"] == [[4]]
    for ours, theirs in (("action", "action"), ("m2", "m2"), ("dirac4", "own_dirac4")):
        assert pull(fast, ours, *list(plain.summary["observables"][theirs].values())[:2]) < 4
    np.testing.assert_allclose((fast.samples["dirac_spectrum"] ** 4).sum(2), fast.samples["dirac4"])


def test_tails_that_are_too_heavy_get_no_error():
    """tr Φ is a standard normal, so its inverse square has no mean and its inverse root does."""
    observables = {
        "heavy": lambda phi: formulas.tr(phi) ** -2,
        "variance": lambda phi: formulas.tr(phi).abs() ** -0.15,
        "lognormal": lambda phi: formulas.tr(phi).exp(),
        "rare": lambda phi: formulas.tr(phi) > 2.5,
    }
    job = JOB | {"chains": 32, "observables": observables}
    run = torchmmc.sample(torchmmc.Polynomial(3, [0, 0.5]), "eigen", **job)
    assert [name for name, e in run.summary["observables"].items() if e["error"] is None] == [
        "heavy"
    ]
    assert run.summary["observables"]["heavy"]["mean"] is None
    assert warned(run, "tails of heavy") and not warned(run, "not finite")


@pytest.mark.parametrize(
    ("low", "high", "a", "b"), [(0, 1, 2, -0.5), slow(1, 2, -0.5, 1), slow(-51, -50, 1, 1)]
)
def test_a_start_on_a_wall_or_far_from_a_narrow_range(low, high, a, b):
    action = SpectrumFormula(6, lambda x: -(a * (x - low).log() + b * (high - x).log()).sum(-1))
    assert pull(torchmmc.sample(action, **JOB), "m1", low + (a + 6) / (a + b + 12)) < 4


def test_plain_hmc_does_not_start_on_a_wall():
    """The weight of r = tr Φ² is r dr up to 2, where Φ = 1 lies."""
    action = Formula(2, lambda phi: torch.where((r := formulas.t(phi, 2)) <= 2, 0 * r, math.inf))
    assert pull(torchmmc.sample(action, "hmc", **JOB), "m2", 2 / 3) < 4


@pytest.mark.parametrize(("low", "high"), [(-2.5, math.inf), (-20, 70), (-3, 3)])
def test_walls_that_the_first_probes_do_not_reach_decide_on_evenness(low, high):
    action = SpectrumFormula(4, lambda x: (x**2).where((x > low) & (x < high), math.inf).sum(-1))
    assert make_target(action, CPU).traits.even == (low == -high)


def test_a_narrow_island_beyond_a_wall_is_not_cut_off():
    def formula(x):
        allowed = ((x > 0) & (x < 1)) | ((x > 3) & (x < 3.05))
        return (0 * x).where(allowed, math.inf).sum(-1)

    assert make_target(SpectrumFormula(3, formula), CPU).reduced.space.walls.high == (
        pytest.approx(3.05)
    )


def test_a_wall_that_moves_only_far_from_the_probes_gets_a_warning():
    def formula(x):
        wall = torch.where(x.amin(-1, keepdim=True) > 20, 70, 60)
        return ((x - 50) ** 2).where(x < wall, math.inf).sum(-1)

    assert warned(torchmmc.sample(SpectrumFormula(3, formula), **JOB), "moves with the other")
