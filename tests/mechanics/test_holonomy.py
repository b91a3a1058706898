"""Observables that ask for the holonomy, and terms of the action in it."""

import math

import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import pull, slow
from tests.thermal_circle import Potential, WithTerm, free_model, free_precisions, tr


def free(x):
    return x.shape[-1] * tr(x @ x).sum(-1) / 2


def quarks(angles, temperature):
    """Heavy fundamental matter, which sees the phase of the Polyakov loop."""
    return -2 * angles.shape[-1] * math.exp(-1 / temperature) * angles.cos().sum(-1)


def deformation(angles, temperature):
    return 3 * torch.exp(1j * angles).sum(-1).abs() ** 2


def correlator(x, angles):
    """tr X(0) U^t X(t) U^(−t) / N for every distance t."""
    sites, links = x.shape[1], torch.diag_embed(torch.exp(1j * angles / x.shape[1]))[:, None, None]
    rows, moved = [], x
    for _ in range(sites):
        rows.append(tr(x @ moved).sum(-1).mean(1) / x.shape[-1])
        moved = links @ moved.roll(-1, 1) @ links.mH
    return torch.stack(rows, 1)


def test_a_gauge_invariant_correlator_is_that_of_the_free_model():
    action = Potential(2, free, matrices=2, sites=6, temperature=0.8)
    observables = {"c": correlator, "loop": lambda x, holonomy: tr(holonomy)}
    run = torchmmc.sample(action, "hmc", observables=observables, seed=1)

    apart, times = np.linspace(0, 2 * np.pi, 200), np.arange(6)
    precisions = free_precisions(action, apart)
    weights = np.sin(apart / 2) ** 2 / np.linalg.det(precisions).real ** 2
    pairs = np.linalg.inv(precisions)[:, :, 0] * np.exp(1j * apart[:, None] * times / 6)
    exact = 2 * np.average(pairs.real, 0, weights) + pairs[0].real
    found = run.summary["array_observables"]["c"]
    assert (np.abs(found["mean"] - exact) < 4 * np.array(found["error"])).all()
    assert pull(run, "loop", 0) < 4 and run.samples["loop"].std() > 0.5


@pytest.mark.parametrize(("term", "sampler"), [(quarks, "hmc"), slow(deformation, "hmc_c")])
def test_a_term_in_the_holonomy_gives_the_means_of_a_sum_over_the_angles(term, sampler):
    def model(temperature):
        return WithTerm(3, free, term, matrices=2, sites=4, temperature=temperature)

    run = torchmmc.sample(model(0.9), sampler, seed=1, steps=600)
    extent, loop, _ = free_model(model(0.9))
    assert pull(run, "extent", extent) < 4 and pull(run, "polyakov", loop) < 4
    betas = np.array([1.001, 0.999]) / 0.9
    logs = [free_model(model(1 / beta))[2] - 32 * math.log(beta) for beta in betas]
    energy = -np.diff(logs)[0] / np.diff(betas)[0] / 9
    assert pull(run, "energy", energy) < 4 and pull(run, "primitive_energy", energy) < 4


@pytest.mark.slow
@pytest.mark.parametrize("term", [quarks, deformation])
def test_log_z_has_the_term(term):
    action = WithTerm(3, free, term, matrices=2, sites=4)
    found = torchmmc.log_partition(action, seed=1)
    assert abs(found["log_z"] - free_model(action)[2]) < 4 * found["error"] < 2


@pytest.mark.parametrize(
    ("term", "options", "words"),
    [
        (lambda a, _: a.square().sum(-1), {}, "turns by 2π"),
        (lambda a, _: a[..., 0].cos(), {}, "order of the angles"),
        (lambda a, _: a.cos().sum(-1) * len(a), {}, "mixes the chains"),
        (lambda a, _: torch.exp(1j * a).sum(-1), {}, "real tensor"),
        (lambda a, _: a.cos().sum(-1).log(), {}, "finite"),
        (lambda a, _: a @ a, {}, "raised RuntimeError"),
        (quarks, {"gauged": False}, "gauged=False"),
    ],
)
def test_a_term_that_is_no_function_of_the_holonomy_is_refused(term, options, words):
    with pytest.raises(torchmmc.InputError, match=words):
        torchmmc.sample(WithTerm(3, free, term, sites=4, **options))


def test_an_ungauged_model_has_no_holonomy_to_observe():
    with pytest.raises(torchmmc.InputError, match="angles of an ungauged"):
        torchmmc.sample(Potential(2, free, gauged=False), observables={"c": correlator})


def test_a_run_with_a_term_resumes_unless_the_term_was_edited(tmp_path):
    def run(term, steps, folder):
        action = WithTerm(2, free, term, sites=3)
        return torchmmc.sample(action, "hmc", seed=1, warmup=10, steps=steps, folder=folder)

    run(quarks, 10, tmp_path)
    resumed, whole = run(quarks, 20, tmp_path), run(quarks, 20, None)
    np.testing.assert_array_equal(resumed.samples["angles"], whole.samples["angles"])
    with pytest.raises(torchmmc.InputError, match="different run"):
        run(deformation, 30, tmp_path)
