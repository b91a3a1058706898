"""The compiled trajectories, held to those of torch."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmmc
from tests import formulas
from tests.helpers import CPU, Formula, TraceFormula, assert_same_draws, begun, pull, wishart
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
from torchmmc.backends import compiled
from torchmmc.backends.cpu import kernel
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import DirectionMass
from torchmmc.backends.system import Dynamics, System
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
        torchmmc.Chain(3, 6),
        torchmmc.SusyYangMills(3),
        Formula(6, lambda phi: formulas.fuzzy_sphere(phi, 6, -1, 1, 1) + formulas.t(phi, 1) ** 2),
    ],
    ids=lambda action: type(action).__name__,
)
def test_matrices(action, generator):
    target = make_target(action, CPU)
    position = pack(random_hermitian(generator, (3, *target.shape))) / 3
    direction = torch.nn.functional.normalize(position[:1].flatten(1))
    mass = DirectionMass(
        target.mass(target.mass_knots(position)), direction, direction.new_tensor([0.3])
    )
    rule = target.energy, target.gradient, mass, INTEGRATORS["omelyan4"]
    assert_same_flow(System(*rule, kernel(target.compiled, mass)), position, generator, 3, 1e-3)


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
        kernel(target.compiled, mass, (stiffness, centres)),
    )
    assert_same_flow(system, torch.cat(position), generator, [5, 2, 2], 0.1)


@pytest.mark.parametrize(
    ("action", "integrator"),
    [
        *((Dirac10(37, -3.3), integrator) for integrator in INTEGRATORS),
        (TraceFormula(5, lambda t: t[..., 4] + t[..., 2].log() * t[..., 1] ** 2), "leapfrog"),
        (wishart(6, 2), "leapfrog"),
    ],
)
def test_eigenvalues(action, integrator, generator):
    target = make_target(action, CPU)
    start = torch.eye(action.N, dtype=torch.complex128).expand(3, -1, -1)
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


@pytest.mark.parametrize("by_blas", [False, True])
def test_sharing_the_chains_out_changes_no_trajectory(by_blas, generator, parts, monkeypatch):
    monkeypatch.setattr(compiled, "_blas_from", lambda chains: 0 if by_blas else 2**60)
    target = make_target(FuzzySphere(24, -1, 0.5), CPU)
    x = pack(random_hermitian(generator, (21, 24, 24))) / 3
    mass = target.mass(target.mass_knots(x))
    rule = (
        target.energy,
        target.gradient,
        mass,
        INTEGRATORS["omelyan"],
        kernel(target.compiled, mass),
    )
    start = x, 0 * x, torch.linspace(0.05, 0.1, 21, dtype=x.dtype), 20
    alone = System(*rule).flow(*start)
    assert not parts
    with using_threads(2), sharing_out(True):
        torch.testing.assert_close(System(*rule).flow(*start), alone, rtol=0, atol=0)
    assert parts


JOBS = {
    "eigenvalues": (Dirac10(30, -1), {"sampler": "eigen"}),
    "jumps": (torchmmc.Multitrace(8, -2.6, 1.7), {"sampler": "eigen"}),
    "observables": (Dirac(4, 2, 0, -1), {"observables": {"exp": lambda x: (x @ x).exp().real}}),
    "single": (FuzzySphere(7, 1, 1), {"dtype": "complex64", "thin": 1}),
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_neither_threads_nor_where_a_call_of_many_steps_ends_change_a_draw(name, tmp_path, parts):
    action, own = JOBS[name]
    job = {"warmup": 40, "seed": 1, "thin": 3, "cluster_interval": 60, "chains": 19} | own
    alone = torchmmc.sample(action, steps=150, threads=1, **job)
    assert not parts and alone.summary["compiled"] is True
    for steps in (7, 100, 150):
        run = torchmmc.sample(action, steps=steps, folder=tmp_path, threads=2, **job)
    assert parts
    assert_same_draws(run, alone)
    # Groups of lanes that shared their random numbers would give chains that move alike.
    together = np.diagonal(np.corrcoef(run.samples["m2"]), 8)
    assert together.mean() < 4 / np.sqrt(together.size * 50)


def test_many_steps_in_one_call_obey_a_term_without_a_slope():
    """Without the step in the potential, tr Φ is a standard normal."""
    action = TraceFormula(4, lambda t: 2 * t[..., 2] + 2.0 * (t[..., 1] > 0.5))
    job = {"warmup": 50, "steps": 400, "chains": 16, "seed": 1, "cluster_interval": 1000}
    cut = 1 - np.exp(-2)
    for sampler in ("eigen", "hmc"):
        run = torchmmc.sample(action, sampler, **job)
        assert run.summary["compiled"] is True
        assert pull(run, "m1", -cut * norm.pdf(0.5) / (1 - cut * norm.sf(0.5)) / 4) < 4
        assert run.summary["observables"]["m1"]["error"] < 0.01
