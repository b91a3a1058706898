"""A user's function may change its argument or reuse its result, and may return complex numbers."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import Formula, SpectrumFormula, TraceFormula, assert_same_draws, without_kernels

JOB = {"chains": 3, "warmup": 10, "steps": 40, "seed": 1, "search_steps": 1}


@pytest.fixture(scope="module")
def run():
    return torchmmc.sample(torchmmc.Polynomial(4, [0, 0.5]), "eigen", **JOB)


def test_an_estimate_may_change_its_argument_and_reuse_its_result(run):
    buffer = np.empty(4)

    def in_place(x):
        x *= 10
        return np.square(x, out=buffer)

    expected = run.estimate(lambda x: (10 * x) ** 2, "eigenvalues")
    np.testing.assert_equal(run.estimate(in_place, "eigenvalues"), expected)


@pytest.mark.parametrize("name", ["m2", "eigenvalues"])
def test_a_complex_estimate_keeps_both_parts(run, name):
    found, plain = (run.estimate(f, name) for f in (lambda x: (3 + 4j) * x, lambda x: x))
    np.testing.assert_allclose(found["mean"], (3 + 4j) * plain["mean"])
    np.testing.assert_allclose(found["error"], 5 * plain["error"])
    assert np.isrealobj(run.estimate(lambda x: x + 0j, name)["mean"])


@pytest.mark.parametrize("result", [None, "one", {"a": 1}, [1, [2, 3]]])
def test_an_estimate_must_be_numbers(run, result):
    with pytest.raises(torchmmc.InputError, match="must return a number or an array"):
        run.estimate(lambda m2: result, "m2")


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize(
    ("kind", "formula", "sampler"),
    [
        (Formula, lambda x: t(x, 2) + t(x, 4), "hmc"),
        (TraceFormula, lambda x: x[..., 2] + x[..., 4] + (1 + x[..., 2]).log(), "hmc_c"),
        (SpectrumFormula, lambda x: (x**2 + x**4).sum(-1), "hmc_c"),
        (SpectrumFormula, lambda x: (x**2 + x**4).sum(-1), "eigen"),
    ],
)
def test_an_action_may_change_its_argument(kind, formula, sampler, kernels, monkeypatch):
    if not kernels:
        without_kernels(monkeypatch)
    job = JOB | {"steps": 5}
    assert_same_draws(
        torchmmc.sample(kind(3, lambda x: formula(x.mul_(2))), sampler, **job),
        torchmmc.sample(kind(3, lambda x: formula(x * 2)), sampler, **job),
    )


def test_an_observable_may_change_its_argument_and_reuse_its_result():
    buffers = {}

    def reusing(phi):
        return buffers.setdefault(len(phi), t(phi, 1)).copy_(t(phi.mul_(2), 2))

    observables = {"x": reusing, "y": lambda phi: t(phi, 2)}
    job = JOB | {"steps": 200, "observables": observables}
    samples = torchmmc.sample(torchmmc.Polynomial(3, [0, 0.5]), "hmc", **job).samples
    np.testing.assert_allclose(samples["x"], 4 * samples["y"])
    np.testing.assert_allclose(samples["y"], 3 * samples["m2"])


@pytest.mark.parametrize(
    ("base", "propose", "words"),
    [
        (torchmmc.Move, lambda x: (x, x[:, 0, 0]), "complex log Hastings factor"),
        (torchmmc.EigenvalueMove, lambda x: (x + 1j, 0 * x[:, 0]), "complex spectrum"),
        (torchmmc.EigenvalueMove, lambda x: x, "must return a tensor of shape"),
        (torchmmc.Move, lambda x: (x.numpy(), torch.zeros(len(x))), "must return a tensor"),
    ],
)
def test_a_proposal_of_the_wrong_kind_is_named(base, propose, words):
    move = type("Mine", (base,), {"propose": lambda self, x, generator: propose(x)})()
    with pytest.raises(torchmmc.InputError, match=f"Mine.propose .*{words}"):
        torchmmc.sample(torchmmc.Polynomial(3, [0, 0.5]), moves=[move], **JOB)
