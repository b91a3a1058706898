import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmmc
from tests.exactness import CASES, LIMIT, largest_pull, many_steps, repeated, tether_of, whole_steps
from tests.helpers import CPU, Formula, slow, with_lanes, without_kernels
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.kernels.operators import Operator
from torchmmc.backends.masses import BlockMass, HessianMass, Mass
from torchmmc.backends.system import one_step
from torchmmc.chains.chains import Chains
from torchmmc.hermitian import pack, per_chain
from torchmmc.moves import orbits, spacings
from torchmmc.moves.cluster import PAPER_SETTINGS, Cluster, PaperCluster
from torchmmc.moves.flip import Flip
from torchmmc.moves.hop import Hop
from torchmmc.moves.joint_flip import JointFlip
from torchmmc.moves.jump import Jump
from torchmmc.moves.mirror import Image
from torchmmc.moves.transition import Step
from torchmmc.moves.valley import Valley
from torchmmc.spaces.confinement import nearness
from torchmmc.spaces.walls import Walls
from torchmmc.spaces.well import Well
from torchmmc.targets import make_target
from torchmmc.targets.rotations import Rotations
from torchmmc.vacua.weights import symmetry_move
from torchmmc.vacua.weights.coordinates import EigenvalueCoordinates
from torchmmc.vacua.weights.tether import in_either_order

MOVES = {
    "cluster": lambda sampler: Cluster(**PAPER_SETTINGS),
    "hop": lambda sampler: Hop(reach=1.2, tries=4),  # some eigenvalues are out of reach
    "aimed_hop": lambda sampler: Hop(1.2, 4, marks=np.array([-0.9, -0.8, -0.7, 0.2, 0.5, 0.6, 2])),
    "flip": lambda sampler: Flip(0.3),
}


@pytest.mark.parametrize("case", ["dirac10", "user", "fuzzy_sphere", "two_matrices"])
@pytest.mark.parametrize("move", MOVES)
def test_eigenvalue_moves_are_exact(move, case):
    assert largest_pull(case, repeated(MOVES[move])) < LIMIT


def test_cluster_is_exact_at_other_settings():
    assert largest_pull("tilted", repeated(lambda _: Cluster(1.2, 0.05, 0.6, 0.0))) < LIMIT


@pytest.mark.parametrize("case", ["multitrace", "tilted"])
def test_jump_is_exact(case):
    assert (
        largest_pull(case, repeated(lambda sampler: Jump(*sampler.setup.placement.jumps))) < LIMIT
    )


@pytest.mark.parametrize(
    ("case", "sampler", "settings"),
    [
        ("dirac10", "hmc", {}),
        ("tilted", "hmc", {"integrator": "leapfrog"}),
        ("fuzzy_sphere", "hmc", {}),
        ("user", "hmc_flip", {}),
        ("multitrace", "hmc_c", {"cluster_interval": 3}),
        ("fuzzy_sphere", "hmc_c", {}),
        ("two_matrices", "hmc_c", {}),
        ("wall", "eigen", {"hop_proposals": 0}),
        ("wishart", "hmc_c", {"hop_proposals": 0}),
        slow("wishart", "cluster", {}),
        slow("chain", "hmc_c", {}),
        slow("susy", "hmc_c", {}),
        ("fermions", "hmc_c", {}),
        ("multitrace", "cluster", {}),
        ("multitrace", "eigen", {}),
        ("tilted", "eigen", {"cluster_proposals": 0, "hop_proposals": 0, "search": False}),
    ],
)
def test_whole_samplers_are_exact(case, sampler, settings):
    assert largest_pull(case, whole_steps, sampler, **settings) < LIMIT


@pytest.mark.parametrize(
    ("case", "sampler"),
    [("fuzzy_sphere", "hmc_c"), ("user", "hmc"), ("multitrace", "eigen"), ("tilted", "hmc_c")],
)
def test_whole_samplers_are_exact_without_compiled_kernels(case, sampler, monkeypatch):
    without_kernels(monkeypatch)
    assert largest_pull(case, whole_steps, sampler) < LIMIT


@pytest.mark.parametrize(
    ("case", "sampler", "settings"),
    [
        ("multitrace", "eigen", {}),
        ("tilted", "eigen", {"force_precision": "double"}),
        ("wishart", "eigen", {}),
        ("dirac10", "hmc", {"integrator": "leapfrog"}),
        ("user", "hmc_c", {}),
        ("fuzzy_sphere", "hmc_c", {}),
        ("two_matrices", "hmc_c", {}),
        ("susy", "hmc", {}),
    ],
)
def test_many_steps_in_one_call_are_exact(case, sampler, settings):
    assert largest_pull(case, many_steps, sampler, **settings) < LIMIT


@pytest.mark.parametrize("steps", [whole_steps, many_steps, None])
def test_a_softened_force_of_fermions_is_exact(steps, monkeypatch):
    def transition(sampler, generator):
        sampler.chains.soften(0.8)
        (steps or whole_steps)(sampler, generator)

    if not steps:
        without_kernels(monkeypatch)
    assert largest_pull("fermions", transition) < LIMIT


def test_the_harness_fails_a_softened_accept_test():
    def transition(sampler, generator):
        sampler.chains.terms = sampler.target.softened(0.8)
        sampler.chains.place(sampler.chains.points())
        many_steps(sampler, generator)

    assert largest_pull("fermions", transition) > 2 * LIMIT


def test_many_steps_in_narrow_groups_are_exact(monkeypatch):
    with_lanes(monkeypatch, 2)
    assert largest_pull("fuzzy_sphere", many_steps) < LIMIT


@pytest.mark.parametrize("steps", [whole_steps, many_steps])
def test_a_mass_with_directions_of_its_own_is_exact(steps):
    def transition(sampler, generator):
        hmc, noise = sampler.transitions["hmc"], torch.randn(9, 2, generator=generator).double()
        learned = {"directions": torch.linalg.qr(noise).Q.T.numpy(), "ratios": np.array([0.4, 5])}
        hmc.restore(hmc.state() | learned | {"knots": np.array([[0, 5], [2.0, 4]])})
        assert isinstance(hmc.masses.mass.base, BlockMass)
        steps(sampler, generator)

    assert largest_pull("fuzzy_sphere", transition) < LIMIT


@pytest.mark.parametrize(("case", "sampler"), [("dirac10", "hmc"), ("multitrace", "eigen")])
def test_the_harness_fails_many_steps_with_velocities_of_the_wrong_size(case, sampler, monkeypatch):
    def slower(kind):
        def operator(self, exponent, dtype, original=kind.operator):
            if exponent != -0.5:
                return original(self, exponent, dtype)
            if isinstance(self, HessianMass):
                return (own := original(self, exponent, dtype))._replace(blocks=0.9 * own.blocks)
            return Operator.of([range(16)], 0.9 * np.eye(16)[None], *[np.zeros((0, 0))] * 2, dtype)

        return operator

    for kind in (Mass, HessianMass):
        monkeypatch.setattr(kind, "operator", slower(kind))
    assert largest_pull(case, many_steps, sampler) > LIMIT


def test_the_harness_fails_compiled_jumps_without_their_jacobian():
    def transition(sampler, generator):
        sampler.setup.placement.mass.frames.log_determinants.mul_(-1)
        many_steps(sampler, generator)

    assert largest_pull("multitrace", transition, "eigen") > LIMIT


def test_the_mirrored_trajectory_is_exact_even_for_an_action_that_is_not_even():
    def transition(sampler, generator):
        sampler.target.traits.even = True
        for number in range(6):
            sampler.transitions["hmc"].apply(Step(number, generator, False, None))

    assert largest_pull("tilted", transition) < LIMIT


class BlindJointFlip(JointFlip):
    def propose(self, phi, generator):
        return super().propose(phi, generator)[0], torch.zeros(len(phi))


@pytest.mark.parametrize(("move", "exact"), [(JointFlip(), True), (BlindJointFlip(), False)])
def test_the_joint_flip_is_exact_with_its_jacobian_and_caught_without(move, exact):
    def transition(sampler, generator):
        for _ in range(10):
            sampler.chains.move_matrices(move, generator)

    assert (largest_pull("two_matrices", transition) < LIMIT) == exact


class Rescale(torchmmc.Move):
    def __init__(self, jacobian=True):
        self.jacobian = jacobian

    def propose(self, phi, generator):
        log_factor = 0.2 * torch.randn(len(phi), generator=generator, dtype=torch.float64)
        return per_chain(log_factor.exp(), phi) * phi, self.jacobian * phi[0].numel() * log_factor


def test_a_users_move_is_exact_with_its_jacobian_and_caught_without():
    assert largest_pull("tilted", whole_steps, "hmc", [Rescale()]) < LIMIT
    assert largest_pull("tilted", whole_steps, "hmc", [Rescale(jacobian=False)]) > LIMIT


class NoJacobian(Cluster):
    def log_jacobian(self, members, alpha):
        return torch.zeros_like(alpha)


class NoJacobianOfAlpha(Cluster):
    def log_jacobian(self, members, alpha):
        return members.sum(1, keepdim=True) * alpha.abs().log()


class NoAlphaDensity(Cluster):
    def log_alpha_density(self, alpha):
        return torch.zeros_like(alpha)


class NoPickChance(Cluster):
    def log_pick_chance(self, eigenvalues, members):
        return torch.zeros_like(eigenvalues[:, :1])


@pytest.mark.parametrize(
    "rule", [PaperCluster, NoJacobian, NoJacobianOfAlpha, NoAlphaDensity, NoPickChance]
)
def test_the_harness_fails_every_wrong_cluster_rule(rule):
    assert largest_pull("dirac10", repeated(lambda _: rule(**PAPER_SETTINGS), times=60)) > LIMIT


def test_the_harness_fails_the_papers_sampler():
    assert largest_pull("dirac10", whole_steps, "hmc_c_paper", cluster_proposals=8) > LIMIT


class BlindHop(Hop):
    def _propose_on(self, landscape, eigenvalues, generator):
        proposed, log_hastings = super()._propose_on(landscape, eigenvalues, generator)
        return proposed, torch.zeros_like(log_hastings)


class BlindJump(Jump):
    def propose(self, eigenvalues, generator):
        proposed, log_hastings = super().propose(eigenvalues, generator)
        return proposed, torch.where(log_hastings.isfinite(), 0.0, -math.inf)


def test_the_harness_fails_hops_and_jumps_without_their_hastings_factors():
    assert largest_pull("dirac10", repeated(lambda _: BlindHop(2.0))) > LIMIT
    blind = repeated(lambda s: BlindJump(*s.setup.placement.jumps))
    assert largest_pull("multitrace", blind) > LIMIT


def test_the_harness_fails_hmc_with_momenta_of_the_wrong_size(monkeypatch):
    without_kernels(monkeypatch)
    monkeypatch.setattr(Mass, "momentum", lambda self, noise: noise * 0.95)
    assert largest_pull("dirac10", whole_steps, "hmc") > LIMIT


class LopsidedImage(Image):
    """It also stretches, as a wrong member of the group would."""

    def propose(self, phi, generator):
        image, log_hastings = super().propose(phi, generator)
        return 1.05 * image, log_hastings


@pytest.mark.parametrize(("kind", "exact"), [(Image, True), (LopsidedImage, False)])
def test_images_are_exact_and_a_wrong_one_is_caught(kind, exact):
    def transition(sampler, generator):
        assert len(sampler.target.traits.symmetries) == 16
        sampler.chains.move_matrices(kind(sampler.target.traits.symmetries), generator)

    assert (largest_pull("two_matrices", transition) < LIMIT) == exact


@pytest.mark.parametrize("exact", [True, False])
def test_hmc_on_an_orbit_is_exact_and_caught_without_its_kinetic_energy(exact, monkeypatch):
    def transition(sampler, generator):
        target, x = sampler.target, sampler.chains.points()
        for _ in range(6):
            sizes = x.new_full([len(x)], 0.4)
            outcome = orbits.orbit_hmc(target.energy, target.gradient, x, sizes, 3, generator)
            x = outcome.choose(outcome.proposed, x)
        sampler.chains.place(x)

    if not exact:
        monkeypatch.setattr(orbits._Turning, "velocity", lambda self, p: 0 * p)
    assert (largest_pull("fuzzy_sphere", transition) < LIMIT) == exact


@pytest.mark.parametrize("exact", [True, False])
def test_the_symmetry_move_keeps_a_tethered_chain_exact_and_is_caught_without_its_test(
    exact, monkeypatch
):
    def transition(sampler, generator):
        target, x = sampler.target, sampler.chains.points()
        rotations = Rotations.found(target.gradient, x[:1])
        assert len(rotations) == 3  # those of the sphere
        for _ in range(3):
            x = symmetry_move.SymmetryMove(
                target, target.traits.symmetries, rotations, tether_of(x)
            )(x, generator)
        sampler.chains.place(x)

    if not exact:
        monkeypatch.setattr(
            symmetry_move, "categorical", lambda _, log_weights: log_weights.argmax(-1)
        )
    assert (largest_pull("fuzzy_sphere", transition, tethered=True) < LIMIT) == exact


@pytest.mark.parametrize("exact", [True, False])
def test_scaling_a_spacing_is_exact_and_caught_without_its_jacobian(exact, monkeypatch):
    def transition(sampler, generator):
        x = sampler.chains.points()
        coordinates = EigenvalueCoordinates(sampler.target, x.mean(0), True)
        for _ in range(20):
            outcome = spacings.scale_spacing(coordinates.energy, x, generator)
            x = outcome.choose(outcome.proposed, x)
        sampler.chains.relocate(x, generator)

    if not exact:
        scaled = spacings.scaled
        monkeypatch.setattr(spacings, "scaled", lambda *given: (scaled(*given)[0], 0))
    assert (largest_pull("dirac10", transition, "cluster") < LIMIT) == exact


def test_the_harness_fails_free_coordinates_without_their_jacobian(monkeypatch):
    without_kernels(monkeypatch)  # a check against torch would withdraw the program
    monkeypatch.setattr(Walls, "barrier", lambda self, x: 0 * x[:, 0])
    assert largest_pull("wall", whole_steps, "eigen", hop_proposals=0) > LIMIT


class BlindValley(Valley):
    def scaled(self, phi, weights, log_factor):
        proposed, log_hastings = super().scaled(phi, weights, log_factor)
        return proposed, log_hastings + log_factor


@pytest.mark.parametrize(("move", "exact"), [(Valley(), True), (BlindValley(), False)])
def test_the_valley_move_is_exact_and_caught_with_a_wrong_jacobian(move, exact):
    def transition(sampler, generator):
        assert "valleys" not in sampler.transitions  # this action has none
        for _ in range(10):
            sampler.chains.move_matrices(move, generator)

    assert (largest_pull("two_matrices", transition) < LIMIT) == exact


def test_the_harness_fails_an_aimed_hop_that_takes_its_cells_to_be_alike(monkeypatch):
    monkeypatch.setattr(Hop, "_log_widths", lambda self, places: 0 * places)
    assert largest_pull("dirac10", repeated(MOVES["aimed_hop"])) > LIMIT


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("case", "sampler"), [("tilted", "eigen"), slow("tilted", "hmc_c"), ("two_matrices", "hmc_c")]
)
def test_chains_in_a_well_are_exact_there_and_caught_if_they_may_leave(case, sampler, exact):
    count = CASES[case].action.matrices or 1
    well = Well(
        np.ones((1, count)) / count, np.zeros(1), np.ones(1) * 1.3, np.zeros(count), 0, 4 / count
    )

    def transition(chosen, generator):
        chosen.rebuild(replace(chosen.setup.placement, well=well if exact else None))
        whole_steps(chosen, generator)

    pull = largest_pull(case, transition, sampler, inside=lambda phi: nearness(well, pack(phi)) < 1)
    assert (pull < LIMIT) == exact


@pytest.mark.parametrize("fair", [True, False])
def test_a_tethers_step_is_exact_in_its_region_and_caught_without_its_coin(fair):
    """Swaps of two basis vectors are reversible, keep the weight, and do not commute."""
    orders = ([1, 0, 2], [0, 2, 1])
    moves = [lambda x, order=order: x[:, order][:, :, order] for order in orders]

    def inside(x):
        return x[:, 0, 0] + x[:, 0, 1] > x[:, 1, 1] - x[:, 2, 2].abs()

    def transition(sampler, generator):
        x = sampler.chains.points()
        ends = [in_either_order(moves, x, backwards) for backwards in (True, False)]
        one, other = (end.where(per_chain(inside(end), x), x) for end in ends)
        coins = torch.rand(len(x), generator=generator) < 0.5 * fair
        sampler.chains.place(one.where(per_chain(coins, x), other))

    pull = largest_pull("multitrace", transition, "hmc", inside=lambda phi: inside(pack(phi)))
    assert (pull < LIMIT) == fair


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("temperature", "exact"), [(3.0, True), (2.7, False)])
def test_hmc_under_a_spring_is_exact_at_its_temperature(temperature, exact, compiled, monkeypatch):
    """Three times the action and the tether, at three times the temperature, is the same weight."""

    def transition(sampler, generator):
        x, case = sampler.chains.points(), CASES["user"]
        tripled = make_target(Formula(3, lambda phi: 3 * case.action(phi)), CPU)
        spring = tether_of(x).spring()
        system = Chains(tripled, x).system(Mass(), INTEGRATORS["omelyan"])
        assert system.backend.joins == compiled
        spring = replace(spring, stiffness=3 * spring.stiffness)
        system = replace(system, spring=spring, temperature=temperature)
        for _ in range(8):
            x = one_step(system, x, tripled.energy(x), 0.1, 3, generator).visited
        sampler.chains.place(x)

    if not compiled:
        without_kernels(monkeypatch)
    assert (largest_pull("user", transition, "hmc", tethered=True) < LIMIT) == exact
