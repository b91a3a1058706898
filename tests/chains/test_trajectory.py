import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests import formulas
from tests.helpers import Formula, target_of
from torchmmc import Dirac, Dirac10, FuzzySphere
from torchmmc.backends import eager
from torchmmc.backends.eager import EAGER, draw_momentum
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import System, one_step
from torchmmc.hermitian import pack
from torchmmc.moves.length import jittered_steps

ACTIONS = {
    "trace": Dirac10(4, -2),
    "laplacian": FuzzySphere(4, -1, 0.5),
    "words": Dirac(3, 1, 1, -2),
    "user": Formula(4, lambda phi: formulas.dirac10(phi, 4, -2)),
}


def setting(name, generator, integrator="leapfrog", single=False, compiled=False):
    target = target_of(ACTIONS[name], single=single)
    mass = target.masses.mass(np.array([[0, 3], [3, 6]])) if name == "laplacian" else Mass()
    backend = target.compilation.backend if compiled else EAGER
    assert backend.joins == compiled
    system = System(target.energy, target.gradient, mass, INTEGRATORS[integrator], backend)
    position = pack(target.space.random(generator, 3)) / 3
    return system, position, draw_momentum(system, position, generator)


def flow(system, *given):
    return system.backend.trajectory(system, *given)


def sizes(step_size):
    return torch.full((3,), step_size, dtype=torch.float64)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("name", ACTIONS)
def test_trajectories_are_reversible_to_double_precision(
    name, integrator, single, compiled, generator
):
    system, position, momentum = setting(name, generator, integrator, single, compiled)
    end, end_momentum = flow(system, position, momentum, sizes(0.02), 7)
    back, back_momentum = flow(system, end, -end_momentum, sizes(0.02), 7)
    assert (end - position).abs().max() > 0.01
    torch.testing.assert_close(back, position, rtol=0, atol=1e-12)
    torch.testing.assert_close(back_momentum, -momentum, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("integrator", "order"), [("leapfrog", 2), ("omelyan", 2), ("omelyan4", 4)]
)
def test_the_energy_error_falls_with_the_integrators_order(integrator, order, generator):
    system, position, momentum = setting("laplacian", generator, integrator)

    def error(steps):
        ends = (position, momentum), flow(system, position, momentum, sizes(0.4 / steps), steps)
        before, after = (system.energy(x) + system.mass.kinetic_energy(p) for x, p in ends)
        return (after - before).norm()

    assert (error(8) / error(16)).log2().item() == pytest.approx(order, abs=0.1)


def test_the_flow_keeps_volume(generator):
    system, position, momentum = setting("trace", generator, "omelyan4")
    point, nudges = torch.cat([position[0], momentum[0]]), 1e-6 * torch.eye(32).view(32, 8, 4)

    def mapped(points):
        ends = flow(system, points[:, :4], points[:, 4:], torch.full((32,), 0.05), 3)
        return torch.cat(ends, 1).flatten(1)

    jacobian = (mapped(point + nudges) - mapped(point - nudges)) / 2e-6
    assert torch.linalg.det(jacobian).item() == pytest.approx(1, abs=1e-5)


def test_the_fourier_mass_inverts_the_laplacian_plus_its_mass(generator):
    system, _, momentum = setting("laplacian", generator)
    velocity = system.mass.velocity(momentum)
    torch.testing.assert_close(2 * ACTIONS["laplacian"].stencil(velocity) + 3 * velocity, momentum)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_kinetic_energy_makes_up_for_the_change_of_the_action(compiled, generator):
    """With fine steps ΔH vanishes, which it does for no other formula of the kinetic energy."""
    system, position, _ = setting("laplacian", generator, "omelyan4", compiled=compiled)
    before = system.energy(position)
    steps = one_step(system, position, before, 0.01, 60, generator)
    assert (steps.end - before).abs().min() > 0.1
    torch.testing.assert_close(steps.kinetic, before - steps.end, rtol=0, atol=1e-6)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", ACTIONS)
def test_one_chain_that_overflows_is_rejected_and_the_others_go_on(name, compiled, generator):
    system, position, _ = setting(name, generator, single=True, compiled=compiled)
    step_sizes = torch.tensor([1e-4, 1e6, 1e-4], dtype=torch.float64)
    trajectory = one_step(system, position, system.energy(position), step_sizes, 10, generator)
    assert trajectory.hmc.accepted.tolist() == [True, False, True]
    assert trajectory.diverged.tolist() == [False, True, False]


@pytest.mark.parametrize("name", ACTIONS)
def test_a_trajectory_never_waits_for_the_host(name, generator):
    seen = set()

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.add(function.__name__.partition(".")[0])
            return function(*args, **(kwargs or {}))

    system, position, _ = setting(name, generator, single=True)
    system.gradient(position)  # what is worked out once
    with Spy():
        one_step(system, position, system.energy(position), sizes(0.01), 2, generator)
    assert "bmm" in seen
    assert not seen & {"_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"}


def test_trajectories_are_jittered_around_the_set_values(generator):
    assert {jittered_steps(10, k / 100) for k in range(100)} == set(range(8, 13))
    assert {jittered_steps(2, k / 100) for k in range(101)} == {2}
    step_sizes = eager.jittered(torch.full((1000,), 0.1), generator)
    assert len(step_sizes.unique()) == 1000
    assert step_sizes.max() <= 0.115
