"""The path from a vacuum on the thermal circle to the same vacuum in the static model V/T.

On the path, V sees the static mode and s times all others, and the kinetic term sees s times the
angles. At s = 1 that is the model. At s = 0 the static mode has the action V/T, the other modes are
Gaussian, and the angles are those of a random unitary matrix. The path keeps every symmetry of V.
A node holds the modes as V sees them. The spring of the static model is in proportion to 1 − s, and
a user's term in the holonomy to s².

A gauge transformation turns the angles by one place around the circle. It is a symmetry only at the
ends of the path, so it is fixed throughout: the widest gap is that before the first angle.

Walls and steps of V move with s, and the flux of draws through them enters the slope.

A node that passes into another vacuum begins again from its neighbour. How often that happens says
how ill defined the weight is, and enters its error.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.hermitian import dot, pack, per_chain, unpack
from torchmmc.moves.effective_masses import circle_of, fit_masses
from torchmmc.saving import stored
from torchmmc.spaces.circle import Circle, Field
from torchmmc.spaces.time_lattice import angle_differences
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target
from torchmmc.vacua.walkers import CircleWalkers
from torchmmc.vacua.weights.integration import Integration, Path

ALIKE = 0.4  # static parts whose squared sizes differ by less in their logs may be of one vacuum
_ORDERS = (10, 13)  # of two rules, whose difference shows the error of either
_ENDMOST = 3  # nodes, which stand for an end of the path
_APART = 3.0  # standard deviations of a size, by which two nodes are in different vacua
_SHIFT, _WIDE_SHIFT = 1e-5, 0.04  # of log s, for the slope of the action and for a flux


def with_widest_gap_outside(target: Target, points: Tensor) -> Tensor:
    """The gauge copy in which the bunched angles belong to static matrices."""
    space = cast(Circle, target.space)
    angles = space.angles(points)
    gaps = torch.diff(angles, prepend=angles[:, -1:] - 2 * math.pi)
    raised = torch.arange(space.N, device=angles.device) < gaps.argmax(1, keepdim=True)
    turns = 2 * math.pi * raised.double()
    times = torch.arange(space.sites, device=angles.device).double().view(-1, 1, 1, 1) / space.sites
    phases = torch.exp(-1j * times * angle_differences(turns)[:, None, None])
    turned = space.stacked(pack(phases * unpack(space.shown(points))), angles + turns)
    return Chains(target, turned).points()  # ascending again


def static_parts(target: Target, points: Tensor) -> Tensor:
    return target.space.shown(with_widest_gap_outside(target, points)).mean(1)


def log_z_of_other_modes(space: Circle) -> float:
    """What log Z at s = 0 has beyond that of the static model."""
    stiffness = space.lattice.stiffness(space.N, space.identity.new_zeros(1))[0, 1:]
    each = float((2 * math.pi / stiffness).log().sum()) + math.log(space.sites)
    return space.freedoms / space.sites * each / 2


@dataclass
class TimePath(Path, tag="in time"):
    """The path in s from static matrices, at 0, to the full model, at 1.

    It is `on` the target, and its integral is log Z at s = 1 less that at s = 0.

    A node measures the derivative of the action by s, and for the static part of the matrices
    tr X² and tr X ∂V/∂X / T.

    Attributes:
        nodes: the s, of one rule after the other.
    """

    spring: float = stored("spring")
    nodes: Tensor = stored("nodes")
    walkers: CircleWalkers = stored("walkers")
    well: Well | None = stored("well", None)

    @classmethod
    def laid(
        cls,
        target: Target,
        draws: Tensor,
        spring: float,
        well: Well | None,
        generator: torch.Generator,
    ) -> Integration:
        """The integration for one vacuum.

        The nodes are even in s up to where the lowest modes, or the angles, begin to count.
        """
        space, draws = cast(Circle, target.space), with_widest_gap_outside(target, draws)
        mass = float(fit_masses(Chains(target, draws), generator)[:, 0].max().sqrt())
        size = float(space.shown(draws).square().mean()) * space.count * space.N**2
        temperature = space.lattice.temperature
        onset = min(1, 2 * math.pi * temperature / mass, (temperature * size) ** -0.5)
        (x, weights), span = (
            np.hstack([roots_legendre(k) for k in _ORDERS]),
            math.asinh(1 / onset) / 2,
        )
        nodes = draws.new_tensor(onset * np.sinh(span * (x + 1)))
        weights = -onset * span * np.cosh(span * (x + 1)) * weights / len(_ORDERS)
        points = _narrowed(
            space, draws[torch.arange(len(x), device=draws.device) % len(draws)], nodes
        )
        walkers = CircleWalkers.at(_on_path(target, points, nodes, spring, well), generator)
        return Integration.along(cls(spring, nodes, walkers, well), weights, points)

    def moved(
        self, on: Target, points: Tensor, number: int, chance: float, generator: torch.Generator
    ) -> Tensor:
        gain = (number < self.first_measured) / (2 + number / 3)
        chains = _on_path(on, points, self.nodes, self.spring, self.well)
        self.walkers.step(chains, gain, chance, generator)
        return self.walkers.points

    def returned(self, on: Target, before: Tensor, after: Tensor, escaped: Tensor) -> Tensor:
        if not escaped.any():
            return after
        nearest = ((self.nodes[:, None] - self.nodes).abs() + escaped).argmin(1)
        again = _narrowed(cast(Circle, on.space), after[nearest], self.nodes / self.nodes[nearest])
        allowed = on.energy(again).isfinite()  # with wider modes it may lie beyond a wall
        allowed &= on.space.nearness(self.well, again) < 1 if self.well else True
        again = again.where(per_chain(allowed, again), before)
        return again.where(per_chain(escaped, again), after)

    def measured(self, on: Target, points: Tensor, escaped: Tensor, number: int) -> Tensor:
        chains = _on_path(on, points, self.nodes, self.spring, self.well)
        above, below = (_moved(chains, sign * _SHIFT) for sign in (1, -1))
        slope, of_potential = (
            ((one - other) / (2 * _SHIFT)).nan_to_num(0, 0, 0)
            for one, other in ((above.energy, below.energy), (above.potential, below.potential))
        )
        if self.well or not (on.compiled and on.compiled.polynomial):
            slope = slope + _flux(chains, of_potential)
        slope = slope + 2 * chains.state.term_at(chains.state.angles)
        x = on.space.shown(points).mean(1)
        virial = dot(x, on.site.fast_gradient(x).double())
        return torch.stack([slope / self.nodes, dot(x, x), virial], 1)

    def rule_variance(self, terms: Array, weights: Array, noise: float) -> float:
        """What the rule of quadrature adds to the variance.

        The noise alone makes half the difference of the two rules as large as the error.
        """
        return max(float(terms[: _ORDERS[0]].sum() - terms[_ORDERS[0] :].sum()) ** 2 - noise, 0)

    def leak(self, rates: Tensor) -> float:
        return float(rates.sum())


class Course:
    """How the static part of the matrices changes along an integration on a `TimePath`."""

    def __init__(self, integration: Integration) -> None:
        order = cast(TimePath, integration.path).nodes.argsort()
        _, self.sizes, self.virials = integration.rows[integration.steps // 2 :, order].unbind(2)

    def _growth(self) -> float:
        """The growth of the static part from s = 1 to 0, in units of what a vacuum may show."""
        first, last = self.sizes[:, :_ENDMOST].log(), self.sizes[:, -_ENDMOST:].log()
        return float(first.mean() - last.mean()) / max(ALIKE, _APART * float(last.std()))

    @property
    def wanders(self) -> bool:
        return abs(self._growth()) > 1

    @property
    def broken(self) -> bool:
        """Whether it may jump to another vacuum on the way, which the integral would miss.

        A spring that is too strong only shrinks the matrices, and does that smoothly.
        """
        spreads, sizes = torch.std_mean(self.sizes.log(), 0)
        gaps = 2 * sizes.diff().abs() / (spreads[1:] + spreads[:-1])
        return self.wanders and (self._growth() > 0 or bool(gaps.max() > _APART))

    def matching_spring(self, space: Circle) -> float:
        """The spring of a static model that suits this vacuum.

        With it, the static parts at s = 1 satisfy the virial theorem of the static model.
        """
        size, virial = (float(each[:, -_ENDMOST:].mean()) for each in (self.sizes, self.virials))
        return (space.freedoms / space.sites - virial) / size


def _narrowed(space: Circle, points: Tensor, factors: Tensor) -> Tensor:
    """The modes, with all but the static one multiplied by a factor."""
    fields = space.shown(points)
    fields = fields.mean(1, keepdim=True).lerp(fields, per_chain(factors, fields))
    return space.stacked(fields, space.angles(points))


def _on_path(
    target: Target, points: Tensor, nodes: Tensor, spring: float, well: Well | None
) -> Chains:
    chains = Chains(target, points, well)
    chains.state = circle_of(chains).changed(chains.state, path=nodes, spring=spring)
    return chains


def _moved(chains: Chains, shift: float) -> Field:
    """The state with log s shifted, for the same modes of the kinetic term."""
    space, state = circle_of(chains), chains.state
    own, nodes = space.whitening(state), state.path * math.exp(shift)
    modes = state.coordinates * (replace(own, path=nodes).narrowing / own.narrowing)
    return space.with_modes(chains.terms, state, modes, path=nodes)


def _flux(chains: Chains, smooth: Tensor) -> Tensor:
    """What walls and steps of V add to the slope by log s, beyond its `smooth` part.

    By detailed balance, that is the chance to accept a small step down in s, less that of a step
    up, for each unit of the step. Two sizes of the step cancel the error of first order.
    """

    def chance(shift: float) -> Tensor:
        new = _moved(chains, shift)
        rise = (new.potential - chains.state.potential - shift * smooth).nan_to_num(math.inf)
        inside = chains.nearness(new) < 1 if chains.well else True
        return cast(Tensor, 2 * torch.sigmoid(-rise) * inside)

    step = min(_WIDE_SHIFT, 2 / circle_of(chains).freedoms)
    wide, narrow = ((chance(-size) - chance(size)) / size for size in (step, step / 2))
    return 2 * narrow - wide
