import math

import numpy as np
import pytest

from tests.helpers import CPU
from torchmmc import FuzzySphere
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.targets import make_target
from torchmmc.vacua.sampled.carried import CarriedVacuum


@pytest.mark.parametrize(("b", "usable"), [(1.2, True), (2, True), (100, False)])
def test_a_weight_is_carried_within_its_error_or_not_at_all(b, usable, generator):
    """S = N b tr Φ², so log Z falls by N²/2 times log b."""
    old, new = (make_target(FuzzySphere(6, each, 0, 0), CPU) for each in (1, b))
    draws = pack(random_hermitian(generator, (2, 8, 6, 6))) / math.sqrt(2)
    centre = np.linspace(-1, 1, 6)
    carried = CarriedVacuum(old, draws[0], centre, 0.0, 0.1).weight_of(
        new, draws[1] / b**0.5, centre
    )
    assert (carried is not None) == usable
    if carried:
        assert abs(carried[0] + 18 * math.log(b)) < 4 * carried[1]
