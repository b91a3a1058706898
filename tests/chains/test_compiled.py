"""The compiled trajectories, held to those of torch."""

import os
import subprocess
import sys
from dataclasses import replace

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
from torchmmc.backends.eager import EAGER, draw_momentum
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import DirectionMass, Mass
from torchmmc.backends.system import Plan
from torchmmc.chains.chains import Chains
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.moves.angles import AngleTuning, free_pairs
from torchmmc.randomness import uniform
from torchmmc.settings import SamplerSettings
from torchmmc.targets import make_target
from torchmmc.threads import using_threads
from torchmmc.vacua.weights.tie import Tie


def assert_same_flow(system, position, generator, steps, size):
    sizes = position.new_full([len(position)], size)
    given = system, position, draw_momentum(system, position, generator), sizes, steps
    assert system.backend.joins
    torch.testing.assert_close(system.backend.trajectory(*given), EAGER.trajectory(*given))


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
    position = pack(random_hermitian(generator, (3, *target.space.shape))) / 3
    direction = torch.nn.functional.normalize(position[:1].flatten(1))
    mass = DirectionMass(
        target.masses.mass(target.masses.knots(position)), direction, direction.new_tensor([0.3])
    )
    system = Chains(target, position).system(mass, INTEGRATORS["omelyan4"])
    assert_same_flow(system, position, generator, 3, 1e-3)


@pytest.mark.parametrize("on_a_path", [False, True])
@pytest.mark.parametrize(("sites", "derivative"), [(4, "forward"), (11, "three_point")])
def test_matrices_on_a_thermal_circle(sites, derivative, on_a_path, generator):
    target = make_target(torchmmc.Bfss(3, 2, sites, mass=1, derivative=derivative), CPU)
    chains = Chains(target, pack(target.space.random(generator, 3)) / 2)
    changes = {"masses": 0.5 + uniform(generator, (3, 2, 2))}
    if on_a_path:
        changes |= {"path": chains.state.energy.new_tensor([0.1, 0.5, 0.9]), "spring": 0.7}
    chains.state = target.space.changed(chains.state, **changes)
    system = chains.system(Mass(), INTEGRATORS["omelyan"])
    assert_same_flow(system, chains.state.coordinates, generator, 3, 0.3)

    # The kernel's own energies, after it has moved the angles too, are those of torch.
    moves = AngleTuning.first(3, 3).moves(3, free_pairs(chains), np.arange(3), tests=2)
    before, sizes = chains.state, torch.full_like(chains.state.energy, 0.3)
    chains.advance(Plan(system, sizes, np.array([2, 2]), tables=[moves]), generator)
    after = chains.state
    assert (after.angles != before.angles).all()
    again = target.space.with_modes(target.site, after, after.coordinates)
    torch.testing.assert_close((after.energy, after.potential), (again.energy, again.potential))


def test_tethered_matrices_with_lengths_of_their_own(generator):
    target = make_target(FuzzySphere(5, -1, 0.5), CPU)
    anchor, noise, *position = pack(random_hermitian(generator, (5, 1, 5, 5)))
    mass, stiffness = (
        target.masses.mass(target.masses.knots(anchor)),
        anchor.new_tensor([0.1, 1, 10]),
    )
    tie, position = Tie(mass, stiffness, anchor, noise), torch.cat(position)
    torch.testing.assert_close(tie.spring().gradient(mass, position), tie.gradient(position))
    system = Chains(target, position).system(mass, INTEGRATORS["omelyan"])
    assert_same_flow(replace(system, spring=tie.spring()), position, generator, [5, 2, 2], 0.1)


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
    position = sampler.chains.state.coordinates
    system = sampler.chains.system(
        sampler.setup.placement.mass.at(position), INTEGRATORS[integrator]
    )
    assert_same_flow(system, position, generator, 4, 0.05)


@pytest.fixture
def parts(monkeypatch):
    """One entry for each piece of work that went to another thread."""
    given, pool = [], threads._pool
    monkeypatch.setattr(threads, "_pool", lambda *key: given.append(key) or pool(*key))
    return given


@pytest.mark.parametrize(
    ("chains", "count", "least"), [(21, 2, 2), (8, 2, 2), (8, 16, 4), (3, 4, 2)]
)
def test_sharing_the_chains_out_changes_no_trajectory(chains, count, least, generator, parts):
    target = make_target(FuzzySphere(41, -1, 0.5), CPU)
    x = pack(random_hermitian(generator, (chains, 41, 41))) / 3
    mass = target.masses.mass(target.masses.knots(x))
    system = Chains(target, x).system(mass, INTEGRATORS["omelyan"])
    start = system, x, 0 * x, torch.linspace(0.05, 0.1, chains, dtype=x.dtype), 20
    alone = system.backend.trajectory(*start)
    assert not parts
    with using_threads(1, shared=count):
        torch.testing.assert_close(system.backend.trajectory(*start), alone, rtol=0, atol=0)
    assert 1 + len(parts) >= least


JOBS = {
    "eigenvalues": (Dirac10(30, -1), {"sampler": "eigen"}),
    "walls": (wishart(4, 2), {"sampler": "eigen", "observables": {"x": lambda x: x[:, 0].real}}),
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


@pytest.mark.slow
def test_threads_that_share_out_lapacks_work_round_as_one_does():
    """Each thread begins with the environment's number, so this has a process of its own."""
    script = """
import torch
from torchmmc import hermitian, threads
phi = hermitian.random_hermitian(torch.Generator().manual_seed(0), (8, 64, 64))
with threads.using_threads(1):
    alone = hermitian.eigh(phi)[1]
with threads.using_threads(1, shared=2):
    assert torch.equal(hermitian.eigh(phi)[1], alone)
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"OMP_NUM_THREADS": "2"}, check=True
    )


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
