import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import Formula, assert_same_draws, warned
from torchmmc import Commutator, Dirac, Dirac10, FuzzySphere
from torchmmc.settings import SAMPLERS

QUICK = {"chains": 3, "warmup": 12, "steps": 10, "seed": 1, "search_steps": 150}


@pytest.mark.parametrize("init", ["identity", "zero", "random", "two_cut"])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_runs_from_every_start(sampler, init, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    action = Dirac10(5, -3)
    run = torchmmc.sample(action, sampler, init=init, search=init != "zero", **QUICK)
    eigenvalues = run.samples["eigenvalues"]
    assert eigenvalues.shape == (3, 10, 5)
    assert (np.diff(eigenvalues) > 0).all()

    traces = np.stack([(eigenvalues**k).sum(-1) for k in range(5)], -1)
    expected = action.from_traces(torch.from_numpy(traces)).numpy()
    i, j = np.triu_indices(5, 1)
    repulsion = 2 * np.log(eigenvalues[..., j] - eigenvalues[..., i]).sum(-1)
    np.testing.assert_allclose(run.samples["action"], expected / 25, atol=1e-12)
    np.testing.assert_allclose(run.samples["free_energy"], (expected - repulsion) / 25, atol=1e-12)
    np.testing.assert_allclose(run.samples["m3"], traces[..., 3] / 5, atol=1e-12)
    np.testing.assert_allclose(run.samples["abs_m1"], np.abs(traces[..., 1]) / 5, atol=1e-12)
    assert warned(run, "biased") == (sampler == "hmc_c_paper")
    assert not list(tmp_path.iterdir())


def test_a_seed_fixes_the_draws_and_leaves_global_random_state_alone():
    before = torch.get_rng_state()
    fresh = torchmmc.sample(Dirac10(4, -2), **QUICK | {"seed": None})
    again = torchmmc.sample(Dirac10(4, -2), **QUICK | {"seed": fresh.config["run"]["seed"]})
    other = torchmmc.sample(Dirac10(4, -2), **QUICK | {"seed": None})
    assert_same_draws(fresh, again)
    assert len(np.unique([run.samples["m2"][:, -1] for run in (fresh, other)])) == 6
    assert torch.equal(before, torch.get_rng_state())


def test_thinning_keeps_every_so_many_draws_of_the_same_chain():
    full, thinned = (torchmmc.sample(Dirac10(4, -2), thin=thin, **QUICK) for thin in (1, 3))
    assert thinned.summary["draws"] == 3
    np.testing.assert_array_equal(thinned.samples["m2"], full.samples["m2"][:, 2::3])


def test_a_rejection_repeats_the_previous_draw():
    run = torchmmc.sample(Dirac10(4, -2), "hmc", step_size=0.22, **QUICK | {"steps": 60})
    repeated = (np.diff(run.samples["eigenvalues"], axis=1) == 0).all(-1)
    assert 0 < repeated.mean() < 1
    np.testing.assert_array_equal(repeated, ~run.stats["accepted"][:, 1:])


def test_one_decomposition_a_step_serves_the_moves_and_the_measurements(monkeypatch):
    calls = []
    for name in ("eigh", "eigvalsh"):
        original = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda x, f=original: calls.append(f) or f(x))
    counts = []
    for steps in (10, 30):
        calls.clear()
        torchmmc.sample(Dirac10(4, -1), cluster_proposals=8, **QUICK | {"steps": steps})
        counts.append(len(calls))
    assert counts[1] - counts[0] == 20


@pytest.mark.parametrize(
    ("action", "traceless"),
    [
        pytest.param(Commutator(4, 3, 0, 0, 1), [0, 1, 2], marks=pytest.mark.slow),
        (Dirac(4, 1, 1, -2.5), [1]),
        (Formula(4, lambda x: t(x, 2), traceless=True), [0]),
    ],
)
def test_traceless_matrices_are_traceless_in_all_that_is_measured(action, traceless):
    traces = {"traces": lambda phi: t(phi, 1)}
    run = torchmmc.sample(action, observables=traces, cluster_interval=1, **QUICK | {"steps": 40})
    assert run.summary["acceptance"]["cluster"] > 0
    assert run.samples["eigenvalues"].shape == (
        3,
        40,
        *[action.matrices] * bool(action.matrices),
        4,
    )
    for values in (run.samples["traces"], run.samples["eigenvalues"].sum(-1)):
        zero = np.abs(values.reshape(120, -1)).max(0) < 1e-12
        assert np.flatnonzero(zero).tolist() == traceless


def test_observables_under_eigen_see_matrices_with_random_eigenvectors():
    observables = {"t2": lambda phi: t(phi, 2), "corner": lambda phi: phi[:, 0, 1].abs()}
    run = torchmmc.sample(Dirac10(4, -2), "eigen", observables=observables, **QUICK)
    np.testing.assert_allclose(run.samples["t2"], 4 * run.samples["m2"])
    assert (run.samples["corner"] > 0).all()


class Skewed(torchmmc.Move):
    def propose(self, phi, generator):
        return phi.triu(), torch.zeros(len(phi))


class Unweighted(torchmmc.EigenvalueMove):
    def propose(self, eigenvalues, generator):
        return -eigenvalues, 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chain": 4}, "Did you mean chains"),
        ({"sampler": "nuts"}, "sampler=nuts is unknown"),
        ({"init": "identiy"}, "Did you mean identity"),
        ({"observables": {"m2": lambda phi: t(phi, 2)}}, "a name of its own"),
        ({"observables": {"x": lambda phi: phi[:, 0, 0]}}, "not real"),
        ({"observables": {"x": lambda phi: t(phi, 2).sum()}}, "wrong shape"),
        ({"moves": [Skewed()]}, "must return Hermitian"),
        ({"moves": [Unweighted()]}, "log Hastings factor of shape"),
        ({"moves": [Skewed()], "sampler": "eigen"}, "has no matrices"),
        ({"steps": 10**13}, "GB of memory"),
    ],
)
def test_bad_arguments_get_a_message(options, words):
    with pytest.raises(torchmmc.InputError, match=words):
        torchmmc.sample(Dirac10(4, -2), **QUICK | options)


@pytest.mark.parametrize(
    ("n", "sampler", "chains", "peak"),
    [(4, "eigen", 100_000, 854e6), (4, "hmc_c", 100_000, 929e6), (100, "eigen", 2000, 1120e6)],
)
def test_a_job_is_refused_with_less_memory_than_its_measured_peak(
    n, sampler, chains, peak, monkeypatch
):
    monkeypatch.setattr("torchmmc.machine.available_bytes", lambda device: peak)
    with pytest.raises(torchmmc.InputError, match=r"lower model\.N or run\.chains"):
        torchmmc.sample(Dirac10(n, -2), sampler, chains=chains, warmup=1, steps=1)


def test_single_precision_chains_stay_single():
    seen = set()

    class Spy(torchmmc.Move):
        def propose(self, phi, generator):
            seen.add(phi.dtype)
            return phi, torch.zeros(len(phi))

    torchmmc.sample(FuzzySphere(4, -1, 1), moves=[Spy()], dtype=torch.complex64, **QUICK)
    assert seen == {torch.complex64}
