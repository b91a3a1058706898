"""Pseudofermions at a point. Small models get them here, so that exact answers are at hand."""

import math
from dataclasses import replace

import pytest
import torch

import torchmmc
from tests import fermions, formulas
from tests.exactness import LIMIT, largest_pull, tether_of, whole_steps
from tests.helpers import Crash, assert_same_draws, fail_at, pull, slow, target_of, without_kernels
from torchmmc import Fermions, InputError, PolarisedIkkt, SusyYangMills
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import one_step
from torchmmc.backends.withdrawal import Withdrawn
from torchmmc.chains.chains import Chains
from torchmmc.runs.simulation import Simulation
from torchmmc.targets import fermions as dense
from torchmmc.targets import point_fermions, pseudofermions
from torchmmc.targets.fermions import Determinant

QUICK = {"search": False, "warmup": 20, "steps": 10, "chains": 3, "seed": 1}
MODELS = [SusyYangMills(3, 1, 3), PolarisedIkkt(2, 3), fermions.Characteristic(5, 1j, power=3)]


@pytest.fixture
def at_any_width(monkeypatch):
    monkeypatch.setattr(dense, "_WIDEST_INVERTED", 0)


def drawn(action, generator, chains):
    target = target_of(action)
    x = target.space.pack(target.space.random(generator, chains))
    return target, x, target.draw(x, generator)


@pytest.mark.parametrize("action", MODELS)
def test_the_operator_has_the_determinant_of_the_dense_matrix(
    action, at_any_width, generator, monkeypatch
):
    monkeypatch.setattr(dense, "_BLOCK", 3)
    target, x, own = drawn(action, generator, 2)
    operator = own.operator(x)
    units = torch.eye(operator.entries, dtype=torch.float64)
    real = torch.stack([operator(unit.repeat(2, 1)) for unit in units], 2)
    expected = target.fermions.log_softened(x, own.scales)
    torch.testing.assert_close(real.slogdet().logabsdet / 2, expected)


@pytest.mark.parametrize(("action", "chains"), list(zip(MODELS, (11, 1, 3), strict=True)))
def test_the_kernel_does_as_torch(action, chains, at_any_width, generator, monkeypatch):
    _, x, own = drawn(action, generator, chains)
    own.scales /= 4  # rounding then parts the two iterations less
    fermions.assert_the_kernel_does_as_torch(own.operator(x), generator, monkeypatch)


@pytest.mark.parametrize("action", MODELS)
def test_the_force_is_that_of_the_energy_that_steers(action, at_any_width, generator):
    _, x, own = drawn(action, generator, 5)
    shift = 1e-3 * torch.randn(x.shape, generator=generator, dtype=x.dtype)
    expected = (own.changes(x + shift)[0] - own.changes(x - shift)[0]) / 2
    found = (own.gradient(x) * shift).flatten(1).sum(1)
    assert (found - expected).norm() < 0.03 * expected.norm()
    torch.testing.assert_close(own.gradient(x[:2]), own.gradient(x)[:2])


def pull_of(case, sampler="hmc"):
    def transition(sampler, generator):
        assert sampler.target.draw
        whole_steps(sampler, generator)

    return largest_pull(case, transition, sampler, count=3000, step_size=0.25, leapfrog_steps=3)


@pytest.mark.parametrize(("case", "sampler"), [("susy", "hmc"), ("fermions", "hmc_c")])
def test_whole_steps_are_exact(case, sampler, at_any_width):
    assert pull_of(case, sampler) < LIMIT


@pytest.mark.slow
def test_whole_steps_are_exact_without_compiled_kernels(at_any_width, monkeypatch):
    without_kernels(monkeypatch)
    assert pull_of("susy") < LIMIT


def test_the_harness_fails_a_test_that_forgets_the_fields_norm(at_any_width, monkeypatch):
    monkeypatch.setattr(Determinant, "log_softened", lambda _, x, scales: 0 * scales[:, 0])
    assert pull_of("susy") > LIMIT


def test_the_softening_has_the_density_that_the_test_assumes(at_any_width, generator):
    """Over all that is drawn at one place, the ratio to the density at another has the mean one."""
    target, x, _ = drawn(SusyYangMills(2), generator, 1)
    x = x.expand(4000, -1, -1, -1)
    ratios = target.draw(x, generator).changes(1.2 * x)[1].exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 4000**0.5 < 0.15
    assert ratios.log().mean() < -((math.log(1.2) / point_fermions._SPREAD) ** 2) / 2


def test_steps_of_unequal_lengths_under_a_spring_are_exact(at_any_width):
    def transition(sampler, generator):
        chains = sampler.chains
        system = chains.system(Mass(), INTEGRATORS["omelyan"])
        system = replace(system, spring=tether_of(x := chains.points()).spring())
        lengths = torch.linspace(3.9, 1, len(x)).long().tolist()
        for _ in range(6):
            x = one_step(system, x, system.energy(x), 0.25, lengths, generator).visited
        chains.place(x)

    assert largest_pull("fermions", transition, "hmc", tethered=True) < LIMIT


def test_a_chain_that_has_overflowed_is_rejected_alone(at_any_width, generator):
    target, x, _ = drawn(SusyYangMills(2), generator, 4)
    chains, sizes = Chains(target, x), torch.tensor([1e-3, 1e3, 1e12, 1e-3], dtype=torch.float64)
    steps = one_step(
        chains.system(Mass(), INTEGRATORS["omelyan"]), x, chains.state.energy, sizes, 4, generator
    )
    assert steps.hmc.accepted.tolist() == [True, False, False, True] == (~steps.diverged).tolist()


def test_a_solver_that_does_not_converge_stops_the_run(at_any_width, monkeypatch):
    monkeypatch.setattr(pseudofermions, "_MOST_ITERATIONS", 2)
    with pytest.raises(InputError, match="does not converge"):
        torchmmc.sample(SusyYangMills(3), **QUICK)


def test_a_compiled_operator_that_is_wrong_on_the_chains_is_withdrawn(at_any_width, generator):
    target, x, _ = drawn(fermions.Characteristic(3, 4), generator, 2)
    target.action.x = 4.01  # its programs keep the old value
    with pytest.raises(Withdrawn):
        for _ in range(point_fermions._CHECK_INTERVAL):
            target.draw(x, generator)


def test_a_wide_operator_gets_them_unless_its_power_is_negative():
    def target(n, power):
        return target_of(fermions.WithOperator(n, fermions.shifted, Fermions((n, n), power)))

    assert target(12, 1).draw and not target(11, 1).draw and not target(12, -1).draw


def test_a_wide_run_resumes_and_has_the_same_draws_on_more_threads(tmp_path, monkeypatch):
    action = fermions.WithOperator(12, fermions.shifted, Fermions((12, 12)))
    with monkeypatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, Simulation, "advance", 12)
        torchmmc.sample(action, folder=tmp_path, checkpoint_seconds=1e-6, threads=2, **QUICK)
    run = torchmmc.sample(action, folder=tmp_path, threads=2, **QUICK)
    assert_same_draws(run, torchmmc.sample(action, threads=1, **QUICK))
    assert run.summary["compiled"] is True and run.summary["acceptance"]["hmc"] > 0.5


@pytest.mark.parametrize("matrices", [slow(4), slow(6)])
def test_they_agree_with_the_dense_force_and_the_identity(matrices, monkeypatch):
    def virial(phi):
        return 2 * formulas.susy_bosonic(phi, 4, 0) + 2 * formulas.susy_bosonic(phi, 4, 1)

    job = {"observables": {"virial": virial}, "seed": 1}
    other = torchmmc.sample(SusyYangMills(4, 1, matrices), **job).summary["observables"]["m2"]
    monkeypatch.setattr(dense, "_WIDEST_INVERTED", 0)
    run = torchmmc.sample(SusyYangMills(4, 1, matrices), **job)
    assert pull(run, "m2", other["mean"], other["error"]) < 4
    assert pull(run, "virial", 2 * (matrices - 1) * 15) < 4 and run.summary["warnings"] == []


@pytest.mark.slow
def test_log_z_is_that_of_hermites_polynomial(at_any_width):
    found = torchmmc.log_partition(fermions.Characteristic(3, 2.5), seed=1)
    assert abs(found["log_z"] - fermions.characteristic(3, 2.5)[0].real) < 4 * found["error"] < 1
