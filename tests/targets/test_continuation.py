"""The force beyond a wall that a formula makes by a choice."""

import math

import pytest
import torch

from tests.formulas import t
from tests.helpers import CPU, Formula
from torchmmc.targets import make_target

WALLS = {
    "where": lambda s, inside: torch.where(inside, s, math.inf),
    "method": lambda s, inside: s.where(inside, math.nan),
    "tensor": lambda s, inside: torch.where(~inside, torch.full_like(s, math.inf), s),
    "weight": lambda s, inside: -(-s).masked_fill(~inside, -math.inf),
}


def walled(wall, coupling):
    def formula(phi):
        return wall(t(phi, 2) + coupling * t(phi, 4), t(phi, 2) < 2)

    return make_target(Formula(3, formula), CPU)


def points():
    """One inside the wall, and one beyond it."""
    x = torch.randn(2, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return x / x.norm(dim=(1, 2), keepdim=True) * torch.tensor([1.0, 2.0]).view(2, 1, 1)


@pytest.mark.parametrize("wall", WALLS)
def test_the_formula_pushes_back_beyond_its_wall(wall):
    target, free, x = walled(WALLS[wall], 1), walled(lambda s, inside: s, 1), points()
    assert target.compiled
    for gradient in (target.precise_gradient, target.compilation.precise_gradient):
        assert torch.allclose(gradient(x), free.precise_gradient(x))
    for values in (target.energy(x), target.compiled.values(x)):
        assert values[0] == pytest.approx(float(free.energy(x)[0])) and not values[1].isfinite()


def test_a_formula_that_falls_beyond_its_wall_has_no_force_there():
    target = walled(WALLS["where"], -0.1)
    for gradient in (target.precise_gradient, target.compilation.precise_gradient):
        assert gradient(points()).flatten(1).any(1).tolist() == [True, False]
