"""Every move on the thermal circle, through the shared harness."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmmc
from tests.exactness import LIMIT, largest_pull, many_steps, whole_steps
from tests.helpers import slow, target_of, without_kernels
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Plan
from torchmmc.chains.chains import Chains
from torchmmc.moves import angles, gauge_field, hmc
from torchmmc.moves.angles import AngleMoves
from torchmmc.moves.cluster import PAPER_SETTINGS, Cluster
from torchmmc.moves.transition import Step
from torchmmc.randomness import normal
from torchmmc.spaces.circle import Field
from torchmmc.spaces.whitening import Whitening
from torchmmc.vacua.weights.in_time import with_widest_gap_outside


def of_angles(move, **changes):
    def transition(sampler, generator):
        plan = replace(sampler.transitions["angles"].table(), **changes)
        for _ in range(4):
            move(plan, sampler.chains, generator)

    return transition


def trajectories(sampler, generator):
    for number in range(4):
        sampler.transitions["hmc"].apply(Step(number, generator, False, None))


@pytest.mark.parametrize("case", ["gauged", "three_point", "holonomy"])
@pytest.mark.parametrize("move", [AngleMoves.at_fixed_matrices, AngleMoves.at_fixed_coordinates])
def test_the_moves_of_the_angles_are_exact(move, case):
    assert largest_pull(case, of_angles(move)) < LIMIT


@pytest.mark.parametrize("case", ["gauged", "three_point", "holonomy"])
def test_the_move_of_the_gauge_field_as_a_matrix_is_exact(case, monkeypatch):
    """The exact draws favour some gauge copies, so all are taken to one, which the move keeps."""

    def transition(sampler, generator):
        chains = sampler.chains
        chains.place(with_widest_gap_outside(chains.target, chains.points()))
        rates.extend(gauge_field.as_a_matrix(chains, generator) for _ in range(3))

    rates = []
    monkeypatch.setattr(gauge_field, "_WIDEST", np.pi)
    assert largest_pull(case, transition) < LIMIT
    assert rates[0].accepted.double().mean() > 0.1
    monkeypatch.setattr(gauge_field, "log_repulsion", lambda angles: 0 * angles[:, 0])
    assert largest_pull(case, transition) > LIMIT


def test_the_move_along_the_orbit_is_exact():
    def transition(sampler, generator):
        for _ in range(3):
            angles.along_the_orbit(sampler.chains, 0.3, generator)

    assert largest_pull("gauged", transition) < LIMIT


def test_the_accept_test_makes_up_for_a_wrong_free_model():
    def transition(sampler, generator):
        free = sampler.transitions["angles"].table().free
        wrong = free._replace(table=free.table * np.linspace(0.98, 1, free.table.shape[1]))
        of_angles(AngleMoves.at_fixed_coordinates, free=wrong)(sampler, generator)

    assert largest_pull("gauged", transition) < LIMIT


def test_the_harness_fails_angles_that_do_not_feel_the_matrices(monkeypatch):
    def halved(chains, original=angles._kinetic_pairs):
        return (pairs := original(chains))._replace(waves=pairs.waves / 2)

    monkeypatch.setattr(angles, "_kinetic_pairs", halved)
    assert largest_pull("gauged", of_angles(AngleMoves.at_fixed_matrices)) > LIMIT


def test_the_harness_fails_angles_without_their_hastings_factor(monkeypatch):
    def attempt(self, name, new, log_hastings, generator, original=Chains.attempt):
        return original(self, name, new, 0 * log_hastings, generator)

    monkeypatch.setattr(Chains, "attempt", attempt)
    assert largest_pull("gauged", of_angles(AngleMoves.at_fixed_coordinates)) > LIMIT


def test_the_harness_fails_angles_that_do_not_feel_their_term(monkeypatch):
    monkeypatch.setattr(Field, "term_at", lambda self, angles: 0 * angles[:, 0])
    assert largest_pull("holonomy", of_angles(AngleMoves.at_fixed_matrices)) > LIMIT


def test_the_harness_fails_momenta_of_the_wrong_size(monkeypatch):
    without_kernels(monkeypatch)
    original = Whitening.momentum
    monkeypatch.setattr(Whitening, "momentum", lambda *given: 0.9 * original(*given))
    assert largest_pull("ungauged", trajectories) > LIMIT


@pytest.mark.parametrize("steps", [many_steps, slow(whole_steps)])
def test_any_masses_are_exact(steps):
    def transition(sampler, generator):
        own = sampler.transitions["hmc"]
        own.restore(own.state() | {"masses": np.array([[[4, 0.7], [1, 2]]])})
        steps(sampler, generator)

    assert largest_pull("gauged", transition) < LIMIT


@pytest.fixture(autouse=True)
def long_calls(monkeypatch):
    monkeypatch.setattr("torchmmc.backends.compiled.Compiled.most_visited", 2**30)
    monkeypatch.setattr(hmc, "_MOST_SECONDS", 100)


@pytest.mark.parametrize(
    ("case", "steps", "settings"),
    [
        ("gauged", many_steps, {}),
        ("three_point", many_steps, {"integrator": "leapfrog"}),
        ("ungauged", many_steps, {}),
        slow("gauged", whole_steps, {}),
        slow("holonomy", whole_steps, {}),
        slow("three_point", whole_steps, {"force_precision": "double", "integrator": "omelyan4"}),
        slow("ungauged", whole_steps, {}),
    ],
)
def test_whole_steps_are_exact(case, steps, settings):
    assert largest_pull(case, steps, **settings) < LIMIT


@pytest.mark.parametrize("case", ["gauged", slow("three_point"), slow("ungauged")])
def test_whole_steps_are_exact_without_compiled_kernels(case, monkeypatch):
    without_kernels(monkeypatch)
    assert largest_pull(case, whole_steps) < LIMIT


class Stretch(torchmmc.Move):
    def propose(self, phi, generator):
        log = 0.1 * normal(generator, phi.shape[:1])
        return phi * log.exp().view(-1, 1, 1, 1, 1), log * phi[0, :, :, 0, 0].numel() * 8


def test_a_users_move_of_the_matrices_is_exact():
    def transition(sampler, generator):
        for _ in range(6):
            sampler.chains.move_matrices(Stretch(), generator)

    assert largest_pull("gauged", transition) < LIMIT


@pytest.mark.parametrize("case", ["gauged", "holonomy"])
def test_the_cluster_move_is_exact_on_the_angles(case):
    def transition(sampler, generator):
        sampler.chains.move_eigenvalues([Cluster(**PAPER_SETTINGS)] * 12, 0, generator)
        assert (sampler.chains.state.angles.diff(dim=1) > 0).all()

    assert largest_pull(case, transition) < LIMIT


def test_every_image_is_accepted_since_time_is_reversed_with_a_transposition():
    def transition(sampler, generator):
        before = sampler.chains.state
        sampler.transitions["images"].table().attempt(sampler.chains, 0, generator)
        after = sampler.chains.state
        torch.testing.assert_close(after.cost, before.cost)
        assert (after.coordinates != before.coordinates).flatten(1).any(1).double().mean() > 0.9

    assert largest_pull("gauged", transition) < LIMIT


@pytest.mark.parametrize("compiled", [True, False])
def test_the_rounding_of_traces_that_the_model_lacks_cannot_grow(compiled, generator, monkeypatch):
    """The fourth-order integrator would multiply it in every step, until it spoils the means."""
    if not compiled:
        without_kernels(monkeypatch)
    target = target_of(torchmmc.Bfss(2, 3, 4, mass=1, gauged=False))
    chains = Chains(target, target.space.pack(target.space.probes()))
    chains.state.coordinates += 1e-6 * torch.eye(2)
    system = chains.system(Mass(), INTEGRATORS["omelyan4"])
    chains.advance(Plan(system, 1e-3 + 0 * chains.state.energy, np.array([1])), generator)
    assert chains.state.coordinates.diagonal(0, -2, -1).sum(-1).abs().max() < 1e-14
