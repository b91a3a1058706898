"""The CUDA kernels against torch, and through the exactness harness."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchmmc
from tests.backends.test_lanes import LIMIT as CHANCE
from tests.backends.test_lanes import awkward
from tests.compiler.random_formulas import random_action
from tests.compiler.test_functions import FUNCTIONS
from tests.exactness import LIMIT, largest_pull, many_steps
from tests.formulas import t
from tests.gpu.systems import KINDS
from tests.helpers import Formula, pull, slow, target_of
from torchmmc.backends.cuda.backend import Cuda
from torchmmc.backends.eager import EAGER, draw_momentum
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Spring, one_step
from torchmmc.hermitian import pack, random_hermitian, unpack
from torchmmc.spaces.spectra import spectra, with_spectra
from torchmmc.targets.devices import _AllOn


def assert_agrees(action, device):
    target = target_of(action, device, single=True)
    x = (
        pack(random_hermitian(torch.Generator(device).manual_seed(0), (19, *target.space.shape)))
        / 2
    )
    assert isinstance(target.compiled, Cuda), target.status
    torch.testing.assert_close(target.compiled.values(x), target.energy(x), rtol=1e-10, atol=1e-10)
    expected = target.precise_gradient(x)
    assert (target.compilation.precise_gradient(x) - expected).norm() <= 1e-9 * (
        1 + expected.norm()
    )
    assert (target.compiled.gradients(x) - expected).norm() <= 1e-3 * (1 + expected.norm())
    return target


@pytest.mark.parametrize("n", [2, 7])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_of_a_matrix(name, n, gpu):
    with gpu() as device:
        assert assert_agrees(Formula(n, FUNCTIONS[name]), device).compiled.force_dtype == np.float32


@pytest.mark.parametrize("seed", range(16))
def test_random_formulas(seed, gpu):
    """Their constants are on the CPU, as a user's may be."""
    action = random_action(seed)[0]
    with gpu() as device, _AllOn(device):
        assert_agrees(action, device)


@pytest.mark.parametrize("kind", KINDS)
def test_trajectories_and_energies_are_torchs(kind, gpu):
    with gpu() as device:
        generator = torch.Generator(device).manual_seed(1)
        chains, plan = KINDS[kind](device, generator)
        system, x = plan.system, chains.state.coordinates
        assert isinstance(system.backend, Cuda)
        lengths = [3, 2, 2] if system.spring else 3
        given = system, x, draw_momentum(system, x, generator), plan.sizes, lengths
        torch.testing.assert_close(system.backend.trajectory(*given), EAGER.trajectory(*given))

        steps, visited = chains.advance(plan, generator)
        assert steps.length == 4 and steps.hmc.accepted.double().mean() > 0.5
        again = chains.space.state_at(chains.terms, visited.points(), visited.state)
        torch.testing.assert_close(visited.state.energy, again.energy)


@pytest.mark.parametrize("n", [2, 3, 8, 31])
def test_spectra_are_lapacks(n, gpu, generator):
    phi = awkward(n, generator)
    expected = torch.linalg.eigvalsh(phi)
    with gpu() as device:
        found = spectra(pack(phi).to(device)).cpu()
    assert ((found - expected).abs().amax(1) <= 1e-13 * expected.abs().amax(1)).all()


def test_matrices_with_given_spectra_have_haar_eigenvectors(gpu):
    for axis in (0, 4):
        with gpu() as device:
            eigenvalues = torch.eye(5, dtype=torch.float64, device=device)[axis].expand(2001, 5)
            phi = unpack(with_spectra(eigenvalues, torch.Generator(device).manual_seed(axis))).cpu()
        torch.testing.assert_close(torch.linalg.eigvalsh(phi)[:, -1], torch.ones(2001).double())
        for k in (0, 4):
            assert stats.kstest(phi[:, k, k].real, stats.beta(1, 4).cdf).pvalue > CHANCE
            assert stats.kstest(phi[:, k, 1].angle() / (2 * np.pi) + 0.5, "uniform").pvalue > CHANCE


@pytest.mark.parametrize(
    ("case", "sampler"),
    [
        ("dirac10", "hmc"),
        ("fuzzy_sphere", "hmc_c"),
        ("two_matrices", "hmc_c"),
        slow("susy", "hmc"),
        ("multitrace", "eigen"),
        ("wishart", "eigen"),
        ("gauged", "hmc_c"),
        slow("three_point", "hmc_c"),
        ("ungauged", "hmc_c"),
    ],
)
def test_many_steps_in_one_launch_are_exact(case, sampler, gpu, chains):
    def transition(chosen, generator):
        assert isinstance(chosen.chains.backend, Cuda)
        many_steps(chosen, generator)

    assert largest_pull(case, transition, sampler, place=gpu, count=chains) < LIMIT


def test_steps_under_a_spring_are_exact_at_their_temperature(gpu, chains):
    """The spring gives back what the action lacks, and both are three times too large."""

    def transition(sampler, generator):
        x = sampler.chains.points()
        rest = Formula(3, lambda phi: 3 * (sampler.target.action(phi) - t(phi, 2) / 2))
        own = type(sampler.chains)(target_of(rest, x.device), x)
        spring = Spring(x.new_full([len(x)], 3), 0 * x)
        system = replace(own.system(Mass(), INTEGRATORS["omelyan"]), spring=spring, temperature=3)
        for _ in range(8):
            x = one_step(system, x, system.energy(x), 0.1, 3, generator).visited
        sampler.chains.place(x)

    assert largest_pull("user", transition, "hmc", place=gpu, count=chains) < LIMIT


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (lambda x: 2 * t(x, 2) + 0 * t(x, 1).floor(), "its force runs under a CUDA graph"),
        (lambda x: 2 * t(x, 2) * (1 + (t(x, 1).max().item() > 1e99)), "can have no CUDA graph"),
    ],
)
def test_what_is_not_compiled_gets_a_graph_if_it_can(formula, words, gpu):
    job = {"chains": 32, "warmup": 30, "steps": 40, "seed": 1}
    with gpu() as device:
        run = torchmmc.sample(Formula(4, formula), "hmc", device=device, **job)
    assert words in run.summary["compiled"]
    assert run.summary["acceptance"]["hmc"] > 0.7 and pull(run, "m2", 1) < 4
