"""The compiled trajectories, held to those of torch."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmmc
from tests import formulas
from tests.helpers import CPU, Formula, TraceFormula, assert_same_draws, begun, pull
from torchmmc import (
    Commutator,
    Dirac,
    Dirac10,
    FuzzySphere,
    GrosseWulkenhaar,
    Myers,
    Polynomial,
    threads,
)
from torchmmc.chains.compiled import matrix_kernel
from torchmmc.chains.integrators import INTEGRATORS
from torchmmc.chains.trajectory import Dynamics, System
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.settings import SamplerSettings
from torchmmc.targets import make_target
from torchmmc.threads import sharing_out, using_threads
from torchmmc.vacua.weights.spring import Spring


def assert_same_flow(system, position, generator, steps, size):
    plain = System(system.energy, system.gradient, system.mass, system.integrator)
    start = position, system.draw_momentum(position, generator), position.new_full([3], size)
    assert system.kernel
    torch.testing.assert_close(system.flow(*start, steps), plain.flow(*start, steps))


@pytest.mark.parametrize(
    "action",
    [
        Dirac10(2, -2),
        Polynomial(5, [0.3, -1000, 2, 7000]),
        FuzzySphere(7, -1, 0.5),
        GrosseWulkenhaar(5, 0.3, 2, 1),
        Dirac(2, 2, 0, -2),
        Dirac(4, 0, 3, -2),
        Commutator(4, 3, 0, 0, 1),
        Myers(5, 2.3, 0.1),
        Formula(6, lambda phi: formulas.fuzzy_sphere(phi, 6, -1, 1, 1) + formulas.t(phi, 1) ** 2),
    ],
    ids=lambda action: type(action).__name__,
)
def test_matrices(action, generator):
    target = make_target(action, CPU)
    position = pack(random_hermitian(generator, (3, *target.shape))) / 3
    mass = target.mass(target.mass_knots(position))
    rule = target.energy, target.gradient, mass, INTEGRATORS["omelyan4"]
    assert_same_flow(System(*rule, matrix_kernel(target, mass)), position, generator, 3, 1e-3)


def test_tethered_matrices_with_lengths_of_their_own(generator):
    target = make_target(FuzzySphere(5, -1, 0.5), CPU)
    anchor, noise, *position = pack(random_hermitian(generator, (5, 1, 5, 5)))
    mass, stiffness = target.mass(target.mass_knots(anchor)), anchor.new_tensor([0.1, 1, 10])
    spring = Spring(mass, stiffness, anchor, noise)
    centres = anchor + mass.velocity(spring.kick) / stiffness[:, None, None]
    system = System(
        target.energy,
        lambda x: target.gradient(x) + spring.gradient(x),
        mass,
        INTEGRATORS["omelyan"],
        matrix_kernel(target, mass, (stiffness, centres)),
    )
    assert_same_flow(system, torch.cat(position), generator, [5, 2, 2], 0.1)


@pytest.mark.parametrize(
    "formula",
    [
        lambda phi: formulas.t(phi, 6),
        lambda phi: formulas.t(phi, 2) + formulas.t(phi, 1) ** 4,
        lambda phi: formulas.t(phi, 4) + phi[:, 0, 0].real ** 4,
        lambda phi: formulas.t(phi, 4) + 1e-9 * formulas.t(phi, 6),
        lambda phi: formulas.t(phi, 2) + (formulas.t(phi, 2) - 1e4).relu(),
        lambda phi: formulas.t(phi, 2) - torch.linalg.eigvalsh(phi).log().sum(-1),
    ],
)
def test_any_other_action_keeps_autograd(formula):
    assert make_target(Formula(4, formula), CPU).quartic is None


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_eigenvalues(integrator, generator):
    target = make_target(Dirac10(37, -3.3), CPU)
    start = torch.eye(37, dtype=torch.complex128).expand(3, -1, -1)
    sampler = begun(target, start, SamplerSettings("eigen"), generator, warmup=1)
    position = sampler.chains.position()
    system = sampler.chains.system(
        position, Dynamics(sampler.setup.placement.mass, INTEGRATORS[integrator])
    )
    assert_same_flow(system, position, generator, 4, 0.05)


@pytest.fixture
def parts(monkeypatch):
    """One entry for each piece of work that went to another thread."""
    given, pool = [], threads._pool
    monkeypatch.setattr(threads, "_pool", lambda *key: given.append(key) or pool(*key))
    return given


def test_sharing_the_chains_out_among_threads_changes_no_trajectory(generator, parts):
    target = make_target(FuzzySphere(24, -1, 0.5), CPU)
    x = pack(random_hermitian(generator, (21, 24, 24))) / 3
    mass = target.mass(target.mass_knots(x))
    rule = target.energy, target.gradient, mass, INTEGRATORS["omelyan"], matrix_kernel(target, mass)
    start = x, 0 * x, torch.linspace(0.05, 0.1, 21, dtype=x.dtype), 20
    alone = System(*rule).flow(*start)
    assert not parts
    with using_threads(2), sharing_out(True):
        torch.testing.assert_close(System(*rule).flow(*start), alone)
    assert parts


@pytest.mark.parametrize("count", [1, 2])
def test_where_a_call_of_many_steps_ends_changes_no_draw(count, tmp_path, parts):
    job = {"warmup": 60, "seed": 1, "thin": 3, "threads": count, "cluster_interval": 60}
    action, job["chains"] = Dirac10(30, -1), 24
    for steps in (7, 100, 150):
        run = torchmmc.sample(action, "eigen", steps=steps, folder=tmp_path, **job)
    assert bool(parts) == (count > 1)
    assert_same_draws(run, torchmmc.sample(action, "eigen", steps=150, **job))
    # Threads that shared their random numbers would give chains that move alike.
    together = np.corrcoef(run.samples["m2"])
    assert np.diagonal(together, 12).mean() < 4 / np.sqrt(12 * 50)


def test_many_steps_in_one_call_obey_a_term_that_the_kernel_does_not_know():
    """A step of the potential has no slope. Without it, tr Φ is a standard normal."""
    action = TraceFormula(4, lambda t: 2 * t[..., 2] + 2.0 * (t[..., 1] > 0.5))
    job = {"warmup": 50, "steps": 400, "chains": 16, "seed": 1, "cluster_interval": 1000}
    run = torchmmc.sample(action, "eigen", **job)
    cut = 1 - np.exp(-2)
    assert pull(run, "m1", -cut * norm.pdf(0.5) / (1 - cut * norm.sf(0.5)) / 4) < 4
    assert run.summary["observables"]["m1"]["error"] < 0.01
