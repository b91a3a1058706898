import pytest
import torch

from torchmmc.moves import orbits
from torchmmc.randomness import normal


@pytest.mark.parametrize("shape", [(2, 2), (3, 5, 5), (4, 2, 3, 3)])
def test_the_compiled_formulas_of_an_orbit_are_torchs(shape, generator):
    x, force = normal(generator, (2, 11, *shape))
    turn = normal(generator, orbits._Turning().noise_shape(x))
    for quick, other in ((orbits._conjugated, turn), (orbits._packed_torque, force)):
        torch.testing.assert_close(quick(x, other), quick.__wrapped__(x, other))
    there = orbits._conjugated(x, turn)
    torch.testing.assert_close(orbits._conjugated(there, -turn), x)
    assert (there - x).abs().max() > 0.1
