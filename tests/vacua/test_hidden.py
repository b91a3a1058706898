"""Actions whose vacua a search would miss, merge or miscount if it only guessed.

The means are exact: by symmetry, by orthogonal polynomials, or from a weight in one variable.
"""

import cmath
import math
from collections import Counter

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import Formula, SpectrumFormula, TraceFormula, pull, warned
from tests.vacua.random_actions import outcome, random_action
from torchmmc.vacua.sampled import findings

SHORT = {"warmup": 100, "steps": 200}


def three_wells():
    action = SpectrumFormula(6, lambda x: 6 * (40 * (x**3 - x) ** 2 + 0.3 * x).sum(-1))
    return action, {}, "m2", 0.666632, 0.01


def far_wells():
    def formula(phi):
        x = phi - 50 * torch.eye(6)
        return 6 * (20 * (t(x, 4) - 2 * t(x, 2)) + 0.1 * tr(x))

    return Formula(6, formula), {}, "m1", 49.998575, 0.02


def wells_off_the_diagonal():
    """Their centres have tr C² = 4, 36 and 50."""
    centres = torch.zeros(3, 3, 3, dtype=torch.complex128)
    centres[:, 0, 1], centres[:, 1, 2] = torch.tensor([1, 3j, 0]), torch.tensor([1j, -3, 0])
    centres[2, 0, 2] = 5j
    centres = centres + centres.mH

    def formula(phi):
        return -torch.logsumexp(-50 * t(phi[:, None] - centres.to(phi.dtype), 2), 1)

    return Formula(3, formula), {}, "m2", 10.03, 1


def threefold():
    def formula(phi):
        z = phi[:, 0] + 1j * phi[:, 1]
        return 20 * (t(z @ z.mH, 2) - tr(z @ z.mH) - t(z, 3))

    seen = {"observables": {"x": lambda phi: tr(phi[:, 0]) / 4}}
    return Formula(4, formula, matrices=2), seen, "x", 0, 0.15


def permuted_basis():
    """The value is from importance sampling around each of the eight minima."""

    def formula(phi):
        across = t(phi, 2) - phi.diagonal(dim1=-2, dim2=-1).real.square().sum(-1)
        return 40 * (t(phi, 4) - 2 * t(phi, 2)) + 400 * across

    seen = {"observables": {"x": lambda phi: (tr(phi) / 3) ** 2}}
    return Formula(3, formula), seen, "x", 0.23874, 0.03


def wall_on_a_trace():
    """The weight of r = tr Φ² is r⁷ eʳ up to 8."""
    action = TraceFormula(4, lambda x: (-x[..., 2]).where(x[..., 2] < 8, math.inf))
    return action, {"sampler": "eigen"}, "m2", 1.875284, 0.01


def jacobi():
    action = SpectrumFormula(6, lambda x: ((1 - x).log() / 2 - 2 * x.log()).sum(-1))
    return action, {}, "m1", 8 / 13.5, 0.003


CASES = [three_wells, far_wells, wells_off_the_diagonal, threefold, permuted_basis, wall_on_a_trace]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("case", [*CASES, jacobi])
def test_at_default_settings(case, seed):
    action, keys, name, exact, largest_error = case()
    run = torchmmc.sample(action, seed=seed, **keys)
    assert pull(run, name, exact) < 4 and run.summary["observables"][name]["error"] < largest_error


@pytest.mark.parametrize("case", [three_wells, wall_on_a_trace])
def test_in_a_short_run(case):
    action, keys, name, exact, _ = case()
    run = torchmmc.sample(action, seed=1, **keys, **SHORT)
    assert pull(run, name, exact) < 4 and run.summary["search"]["audit"] != "skipped"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_a_run_over_many_decades_has_one_vacuum(seed):
    action = SpectrumFormula(24, lambda x: x.log().square().sum(-1))
    assert len(torchmmc.sample(action, "eigen", seed=seed).summary["vacua"]) == 1


def ring(count):
    """So many equal wells around a circle, in the plane of Φ₀₁."""
    centres = torch.zeros(count, 2, 2, dtype=torch.complex128)
    centres[:, 0, 1] = torch.tensor(
        [4 * cmath.rect(1, 0.3 + 2 * math.pi * k / count) for k in range(count)]
    )
    centres = centres + centres.mH

    def formula(phi):
        return -torch.logsumexp(-40 * t(phi[:, None] - centres.to(phi.dtype), 2), 1)

    return Formula(2, formula)


@pytest.mark.parametrize(("count", "chains"), [(5, 2), (16, 8)])
@pytest.mark.slow
def test_copies_that_outnumber_the_chains_take_turns(count, chains):
    seen = {"x": lambda phi: phi[:, 0, 1].real, "y": lambda phi: phi[:, 0, 1].imag}
    run = torchmmc.sample(ring(count), observables=seen, chains=chains, warmup=100, seed=1)
    assert max(pull(run, name, 0) for name in seen) < 4 and not warned(run, "no chain sampled")
    angles = np.angle(run.samples["x"] + 1j * run.samples["y"]) - 0.3
    wells = np.rint(angles * count / (2 * np.pi)).astype(int) % count
    shares = np.bincount(wells.ravel(), run.weights.ravel(), count)
    assert np.abs(np.log(count * shares)).max() < 4 * 0.3


@pytest.mark.slow
def test_a_thin_shell_that_a_wall_cuts_is_one_vacuum():
    action, exact = random_action(6000, "walled")
    run = torchmmc.sample(action, seed=1)
    assert len(run.summary["vacua"]) == 2 and run.summary["converged"]
    assert pull(run, "m2", exact["m2"]) < 4


@pytest.mark.slow
def test_a_long_flat_valley_is_no_string_of_vacua():
    assert len(torchmmc.find_vacua(torchmmc.Myers(4, 2.5), seed=1)) == 1


@pytest.mark.parametrize("number", [1, 2])
def test_a_few_random_actions(number):
    assert outcome(number)[:2] == ("right", False)


@pytest.mark.slow
@pytest.mark.parametrize(("few", "warns"), [(findings._FEW, False), (10**6, True)])
def test_a_narrow_well_gets_a_warning_only_if_few_descents_reach_it(few, warns, monkeypatch):
    """It is a third narrower than the widest of six, in 48 dimensions."""
    monkeypatch.setattr(findings, "_FEW", few)
    action, exact = random_action(13)
    run = torchmmc.sample(action, seed=1)
    assert len(run.summary["vacua"]) == 6 and pull(run, "m2", exact["m2"]) < 4
    assert warned(run, "hard to reach") == warns


@pytest.mark.slow
def test_descents_that_are_still_in_the_deepest_well_crowd_out_no_other():
    """Two wells of four, with most of the weight, lie 9 and 11 above the deepest."""
    action, exact = random_action(4019)
    run = torchmmc.sample(action, seed=1)
    assert len(run.summary["vacua"]) == 4 and pull(run, "m2", exact["m2"]) < 4


@pytest.mark.slow
def test_a_narrow_well_in_few_dimensions_gets_enough_descents():
    """It has 16% of the weight in 12 dimensions, and 2,000 descents mostly miss it."""
    assert outcome(10003)[0] == "right"


@pytest.mark.slow
def test_a_well_beside_a_light_one_is_weighed_for_itself():
    """They are seven widths apart. As one vacuum, they got the light one's weight."""
    action, exact = random_action(8035)
    assert pull(torchmmc.sample(action, seed=1), "m1", exact["m1"]) < 4


@pytest.mark.slow
@pytest.mark.parametrize("number", [100, 108])
def test_a_light_well_does_not_swallow_the_twin_that_its_nodes_fall_into(number):
    assert outcome(number, "twins")[0] == "right"


@pytest.mark.slow
def test_twin_wells_get_honest_errors():
    pulls = np.concatenate([outcome(number, "twins")[2] for number in range(200, 240)])
    assert np.abs(pulls).max() < 4 and 0.7 < np.sqrt(np.square(pulls).mean()) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 1004])
def test_a_valley_that_a_small_mass_closes_is_followed_to_its_end(number):
    """HMC alone misses a third of m2."""
    assert outcome(number, "valley")[0] == "right"


# How many of each kind are among a hundred. Without a kind, they are wells and mixtures in turn.
HUNDRED = {None: 52, "large": 6, "symmetric": 6, "walled": 6, "valley": 6}
HUNDRED |= {"in_time": 6, "held_in_time": 6, "deconfining": 6, "fuzzy": 6}


@pytest.mark.slow
@pytest.mark.parametrize("first", [9000, 10000])
def test_a_hundred_random_actions(first):
    found = {}
    for kind, count in HUNDRED.items():
        for number in range(first, first + count):
            found[kind, number] = outcome(number, kind)
            print(kind, number, *found[kind, number], flush=True)
    verdicts, asking, pulls = zip(*found.values(), strict=True)
    spread = np.sqrt(np.mean(np.square(np.concatenate(pulls))))
    print(Counter(verdicts), f"{sum(asking)} ask for more steps; the pulls spread by {spread:.2f}")
    assert "silent" not in verdicts and sum(asking) <= 5 and 0.8 < spread < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 9))
def test_a_light_second_phase_enters_the_mean(seed):
    """The value is from two runs of 60,000 and 100,000 steps."""
    run = torchmmc.sample(torchmmc.FuzzySphere(16, b=-32.5, c=409.6), seed=seed)
    found = run.summary["observables"]["abs_m1"]
    assert abs(found["mean"] - 0.1614) < 4 * math.hypot(found["error"], 0.0005)
