"""Thermodynamic integration: log Z as the integral of a mean slope along a path of actions.

The path leads from an action whose log Z is known to that of a vacuum. Each *node* of the rule of
quadrature is one chain of a batch, which samples the action at its place on the path.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.saving import Tagged, stored
from torchmmc.vacua.weights.series import variance_of_mean

Escaped = Callable[[Tensor], Tensor]  # which of these nodes' points are outside the vacuum
_BEYOND_NOISE = 16  # a ratio of variances, from which the rule's error is no mere fluctuation
_SPREADING = 1 / 6  # the share of the first steps that is for spreading out, and not measured


class Path(Tagged):
    """A path of actions. Each node is a chain at one place on it.

    A subclass is a dataclass with the nodes' places and tuning. `on` is what it needs beyond those.

    Attributes:
        first_measured: the first step that may count, since tuning has ended by then.
    """

    first_measured = 20

    def moved(
        self, on: Any, points: Tensor, number: int, chance: float, generator: torch.Generator
    ) -> Tensor:
        """Where one step takes the nodes."""
        raise NotImplementedError

    def returned(self, on: Any, before: Tensor, after: Tensor, escaped: Tensor) -> Tensor:
        """Where the nodes go on from, given which have left the vacuum."""
        raise NotImplementedError

    def measured(self, on: Any, points: Tensor, escaped: Tensor, number: int) -> Tensor:
        """(nodes, k): the slope, and whatever else `slopes` needs."""
        raise NotImplementedError

    def slopes(self, on: Any, rows: Array) -> tuple[Array, Array]:
        """(nodes, steps) from the rows (nodes, steps, k), less any part that is `known`.

        Beside them it returns by how much their means may be off together, beyond their noise:
        (nodes, causes), for causes that are independent.
        """
        return rows[..., 0], np.zeros((len(rows), 0))

    def known(self, on: Any) -> tuple[float, float]:
        """The part of log Z that is not integrated, and its variance."""
        return 0.0, 0.0

    def rule_variance(self, terms: Array, weights: Array, noise: float) -> float:
        """What the rule of quadrature adds to the variance of the `noise`."""
        raise NotImplementedError

    def leak(self, rates: Tensor) -> float:
        """About the share of Z beyond the vacuum's edge, from each node's rate of escapes."""
        raise NotImplementedError


@dataclass
class Integration:
    """The nodes of a path, and what they have measured.

    Attributes:
        weights: of the rule, with the sign that makes its sum a part of log Z.
        rows: (steps, nodes, k), as the path has measured them.
        escapes: for each node, the number of steps in which it left the vacuum.
        floor: the part of the last estimate's error that more steps would not lower.
    """

    path: Path = stored("path")
    weights: Array = stored("weights")
    points: Tensor = stored("points")
    rows: Tensor = stored("rows")
    escapes: Tensor = stored("escapes")
    floor: float = stored("floor", 0.0)

    @classmethod
    def along(cls, path: Path, weights: Array, points: Tensor) -> Self:
        return cls(path, weights, points, points.new_zeros(0), points.new_zeros(len(points)))

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def leak(self) -> float:
        return self.path.leak(self.escapes / max(self.steps, 1))

    def step(self, on: Any, escaped: Escaped, chance: float, generator: torch.Generator) -> Tensor:
        """Move and measure the nodes. It returns where they went, even if outside."""
        ends = self.path.moved(on, self.points, self.steps, chance, generator)
        gone = escaped(ends)
        self.points, self.escapes = (
            self.path.returned(on, self.points, ends, gone),
            self.escapes + gone,
        )
        row = self.path.measured(on, self.points, gone, self.steps + 1)
        self.rows = torch.cat([self.rows, row[None]])
        return ends

    def estimate(self, on: Any) -> tuple[float, float]:
        """log Z and its error. What leaks may be counted in no vacuum, and so enters the error."""
        late = self.rows[max(self.path.first_measured, int(_SPREADING * self.steps)) :]
        series, doubts = self.path.slopes(on, late.transpose(0, 1).cpu().numpy())
        terms, noise = (
            self.weights * series.mean(1),
            float(self.weights**2 @ variance_of_mean(series)),
        )
        known, variance = self.path.known(on)
        variance += float(np.square(self.weights @ doubts).sum())
        rule = self.path.rule_variance(terms, self.weights, noise)
        self.floor = math.sqrt(rule * (rule > _BEYOND_NOISE * noise) + self.leak**2)
        return float(known + terms.sum()), math.sqrt(variance + noise + rule + self.leak**2)
