"""The determinant of fermions, as an integral over bosonic fields φ.

det A^q is the integral of exp(−φ†A^(−q)φ), and φ = A^(q/2) ξ follows that for Gaussian noise ξ.
Both are computed to a residual that is far below any statistical error. Only the force takes a
rational approximation, and a poor one costs no more than acceptance.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.krylov import partial_fractions
from torchmmc.data import Array
from torchmmc.randomness import normal
from torchmmc.targets.squared_operator import Fractions, SquaredOperator, summed

_LARGEST_POWER = 0.5  # of one field; more of them share a larger one
_OF_A_FIELD, _OF_ITS_ACTION = 1e-6, 3e-5  # residuals; the action's error is the square of its own
_OF_A_TRACE, _OF_A_LOGARITHM = 3e-5, 1e-3
# Over the root of the number of entries: the residual of a force, and the error of its fractions.
# The residual falls with the fourth root of A's condition number, from that of a thermal circle.
_OF_A_FORCE, _OF_FRACTIONS, _USUAL_CONDITION = 1.0, 0.05, 64.0
_MOST_ITERATIONS, _MOST_OF_A_FORCE = 5000, 1000
_GROUP_ENTRIES = 2**16  # of the chains that are solved together; each iteration keeps as many
_MOST_BYTES = 2**30  # of such a basis

UNSOLVED = (
    "the solver for the fermions does not converge, since their operator is nearly singular; "
    "give them a mass"
)


class Solved(NamedTuple):
    """The action of the fields, which is NaN where a solver has failed, and what the solver saw.

    Attributes:
        ends: (chains, 2), of the spectrum of A.
    """

    action: Tensor
    ends: Array
    iterations: Array


def noise_for(operator: SquaredOperator, generator: torch.Generator) -> Tensor:
    return normal(generator, (len(operator.x), operator.entries)) / 2**0.5


def _groups(operator: SquaredOperator) -> Iterator[tuple[slice, SquaredOperator]]:
    size = max(_GROUP_ENTRIES // operator.entries, 2)
    if size >= len(operator.x):  # it keeps what it has computed
        yield slice(None), operator
        return
    for rows in (slice(first, first + size) for first in range(0, len(operator.x), size)):
        yield rows, operator.part(rows)


def _most(group: SquaredOperator, iterations: int) -> int:
    """So many iterations, or as many as a group has the memory for."""
    return min(iterations, _MOST_BYTES // (8 * len(group.x) * group.entries))


def _solved(
    operator: SquaredOperator, b: Tensor, tolerance: float, function: Callable[[Array], Array]
) -> Tensor:
    """f(A) b, which is NaN for a chain whose solver has failed."""
    parts = []
    for rows, own in _groups(operator):
        space = own.krylov(b[rows], tolerance, _most(own, _MOST_ITERATIONS))
        parts.append(space.applied(function))
        parts[-1][torch.from_numpy(~space.solved)] = torch.nan
    return torch.cat(parts)


def solution(operator: SquaredOperator, b: Tensor) -> Tensor:
    """A⁻¹b, as precise as the estimate of a trace needs it."""
    return _solved(operator, b, _OF_A_TRACE, np.reciprocal)


def log_determinant(operator: SquaredOperator, noise: Tensor) -> Tensor:
    """An unbiased estimate of log det A. It is NaN for a chain whose solver has failed."""
    spaces = (
        own.krylov(noise[rows], _OF_A_LOGARITHM, _MOST_ITERATIONS, keeps=False)
        for rows, own in _groups(operator)
    )
    return noise.new_tensor(np.concatenate([space.form(np.log) for space in spaces]))


class Pseudofermions:
    """Fields that are drawn for one trajectory. `first` is their action where that begins."""

    def __init__(self, operator: SquaredOperator, generator: torch.Generator) -> None:
        whole = operator.exponent / 2
        count = math.ceil(whole / _LARGEST_POWER)
        self.power, noises = whole / count, [noise_for(operator, generator) for _ in range(count)]
        self.fields = [
            _solved(operator, noise, _OF_A_FIELD, lambda x: x ** (self.power / 2))
            for noise in noises
        ]
        # It is NaN where a field is.
        self.first = (torch.cat(noises, 1).square() + 0 * torch.cat(self.fields, 1)).sum(1)

    def action(self, operator: SquaredOperator) -> Solved:
        actions, iterations = np.zeros((2, len(operator.x)))
        ends = np.zeros((len(actions), 2))
        for rows, own in _groups(operator):
            for field in self.fields:
                space = own.krylov(field[rows], _OF_ITS_ACTION, _MOST_ITERATIONS, keeps=False)
                actions[rows] += space.form(lambda x: x**-self.power)
                ends[rows], iterations[rows] = space.ends, space.iterations
        return Solved(self.first.new_tensor(actions), ends, iterations)

    def slopes(self, operator: SquaredOperator, low: float, high: float) -> list[Tensor]:
        """What `SquaredOperator.slopes` gives, for an A with about this range.

        Every solve begins at zero, so they are a function of the position alone. The operator may
        be that of the first few chains.
        """
        root = operator.entries**0.5
        fractions = Fractions(*partial_fractions(self.power, low, high, _OF_FRACTIONS / root))
        residual = _OF_A_FORCE / root * min(_USUAL_CONDITION * low / high, 1) ** 0.25
        fields = [field[: len(operator.x)] for field in self.fields]
        groups = [
            summed(
                own.slopes(field[rows], fractions, residual, _most(own, _MOST_OF_A_FORCE))
                for field in fields
            )
            for rows, own in _groups(operator)
        ]
        return [torch.cat(each) for each in zip(*groups, strict=True)]
