"""The path from a stiff tether to none, which gives log Z of a vacuum at one point in time.

With a `Tie` of stiffness λ → ∞ added to the energy, the integral is a Gaussian. As λ → 0 the chain
spreads along every symmetry, but stays behind the vacuum's barriers. In between, d log Z / d log λ
is the mean of the tie's slope.

The vacuum is a region, which is fixed once the tether is tuned. A step that ends outside is
undone. That is exact because a step is reversible: a coin decides on the order of its moves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchmmc.backends.system import Function
from torchmmc.data import Array
from torchmmc.hermitian import dot, per_chain
from torchmmc.moves.orbits import ORBIT_STEPS, largest_orbit_step, orbit_hmc
from torchmmc.moves.tuner import Aim, Tuner
from torchmmc.randomness import normal
from torchmmc.saving import stored
from torchmmc.vacua.weights.coordinates import Coordinates
from torchmmc.vacua.weights.integration import Integration, Path
from torchmmc.vacua.weights.series import centred, controlled, log_nodes, start_bias
from torchmmc.vacua.weights.steps import has_step
from torchmmc.vacua.weights.tie import Tie

_AIM, _ORBIT_AIM = Aim(0.85), Aim(0.85, 3.0)
# A trajectory that ends beyond a wall counts as this acceptance. Counted as a rejection, it would
# shrink the steps until the nodes no longer spread, and log Z would come out too low.
_AT_A_WALL = 0.7
_POOLED = 5  # neighbouring nodes that share their acceptance, and so are tuned in few steps
_STEP_SEARCHES = 20  # steps between two searches for a step of S
_FEW_STEPS = 6  # of the integrator, beside HMC on the orbit
_DEEP = 16  # an orbit is worth its own HMC if its squared width is this many times the well's
_LOOSE = 16  # times the softest stiffness: up to here a node can be moved along a symmetry
# Flat directions that no symmetry move covers get a trajectory so much longer, in every so many.
_LONG_FACTOR, _LONG_INTERVAL = 4, 6
_RARE_WALL = 0.02  # a node that meets a wall more often than this gets no control variates
_SLOWING_WALL = 0.5  # and one that meets it so often only diffuses
_BLOWN_UP = 100  # times the anchor's squared size: such an end has overflowed, and met no wall
_NODES, _FEW_NODES, _MANY_FREEDOMS = 64, 32, 800  # a batch of small matrices costs little more
_STIFFEST = 8  # e-folds of λ beyond log d, after which the rest of the integral is negligible
_CROSSING = 1.5  # widths in a trajectory: about a quarter turn
_SHORTEST, _LENGTH_JITTER = 0.7, 0.6  # of that; a varying length avoids resonances


def in_either_order(moves: Sequence[Function], position: Tensor, backwards: bool) -> Tensor:
    """Reversible moves make a reversible step if `backwards` is a fair coin."""
    for move in moves[::-1] if backwards else moves:
        position = move(position)
    return position


@dataclass
class Tether(Path, tag="tether"):
    """The path on which a spring to one draw goes from slack to stiff.

    The nodes run from soft to stiff. It is `on` some `Coordinates`.

    Attributes:
        anchor, noise: X₀ and ξ, each with a leading axis of one.
        soft, stiff: the λ at which a symmetry's orbit is pinned, and the mean curvature.
        tuner, orbit: the step sizes of HMC, and of HMC on the orbit for the nodes with it.
        spread: the largest δᵀMδ seen for each degree of freedom.
        factors: now and then, the mean of the coordinates' factors over the free nodes.
        smooth: for each node, whether no step of S was found within its reach.
        walled: for each node, whether its last trajectory met a wall.
    """

    anchor: Tensor = stored("anchor")
    noise: Tensor = stored("noise")
    soft: float = stored("soft")
    stiff: float = stored("stiff")
    stiffness: Tensor = stored("stiffness")
    tuner: Tuner = stored("tuner")
    orbit: Tuner = stored("orbit")
    spread: Tensor = stored("spread")
    factors: Tensor = stored("factors")
    smooth: Tensor = stored("smooth")
    walled: Tensor = stored("walled")

    tuning_steps = 16

    @classmethod
    def tied(cls, on: Coordinates, draw: Tensor, generator: torch.Generator) -> Integration:
        anchor, d, n = draw[None].double(), draw.numel(), draw.shape[-1]
        gradient = on.gradient(anchor).double()
        soft = d / (2 * float(dot(anchor, on.mass.times(anchor))))
        stiff = float(dot(gradient, on.mass.velocity(gradient))) / d or soft
        low, high = math.log(min(soft, stiff) / 4), math.log(max(soft, stiff) * 2)
        count = _NODES if d <= _MANY_FREEDOMS else _FEW_NODES
        logs, weights = log_nodes(low, high, math.log(d) + _STIFFEST, count)
        stiffness, zeros = np.exp(logs), anchor.new_zeros(len(logs))
        orbiting = stiffness[(stiffness < stiff / _DEEP) & (on.orbit / d > _DEEP / stiff)]
        tether = cls(
            anchor=anchor,
            noise=on.mass.momentum(normal(generator, anchor.shape)),
            soft=soft,
            stiff=stiff,
            stiffness=anchor.new_tensor(stiffness),
            tuner=Tuner(3 * d**-0.25 * (stiffness + 2 * stiff) ** -0.5),
            orbit=Tuner(
                ((d + orbiting * on.orbit) / n * math.sqrt(d)) ** -0.5, largest_orbit_step(n)
            ),
            spread=zeros,
            factors=anchor.new_zeros(0),
            smooth=zeros == 0,
            walled=zeros > 0,
        )
        return Integration.along(tether, weights, anchor.expand(len(logs), *draw.shape).clone())

    @property
    def free(self) -> Tensor:
        """The nodes that are soft enough to roam the vacuum."""
        return self.stiffness < min(self.soft, self.stiff)

    def _tie(self, on: Coordinates) -> Tie:
        return Tie(on.mass, self.stiffness, self.anchor, self.noise)

    def moved(
        self,
        on: Coordinates,
        points: Tensor,
        number: int,
        chance: float,
        generator: torch.Generator,
    ) -> Tensor:
        tie, tuning = self._tie(on), number < self.tuning_steps

        def energy(x: Tensor) -> Tensor:
            return on.energy(x) + tie.energy(x)

        def symmetries(x: Tensor) -> Tensor:
            loose = int((self.stiffness < _LOOSE * self.soft).sum())
            return torch.cat([on.along_symmetries(x[:loose], tie, generator), x[loose:]])

        def orbits(x: Tensor) -> Tensor:
            if not (count := len(self.orbit.size)):
                return x
            length = math.ceil(ORBIT_STEPS * (0.5 + chance))
            own = energy, lambda y: tie.gradient(y).add_(on.gradient(y)), x[:count]
            outcome = orbit_hmc(*own, self.orbit.size, length, generator)
            if tuning:
                self.orbit.update(_pooled(outcome.probability), _ORBIT_AIM)
            return torch.cat([outcome.choose(outcome.proposed, x[:count]), x[count:]])

        def trajectories(x: Tensor) -> Tensor:
            steps = on.step(
                tie.spring(), x, self.tuner.size, self._lengths(on, number, chance), generator
            )
            end = steps.hmc.proposed
            self.walled = on.is_wall(steps.end) & (
                dot(end, end) < _BLOWN_UP * dot(self.anchor, self.anchor)
            )
            if tuning:
                rates = steps.hmc.probability.where(~self.walled, _AT_A_WALL)
                self.tuner.update(_pooled(rates), _AIM)
            return steps.visited

        moves: list[Function] = [
            symmetries,
            orbits,
            partial(on.own_move, energy, generator=generator),
            trajectories,
        ]
        return in_either_order(moves, points, backwards=1024 * chance % 1 < 0.5)

    def _lengths(self, on: Coordinates, number: int, chance: float) -> list[int]:
        """The length of each node's trajectory.

        A trajectory crosses the width that its node has shown, unless HMC on the orbit does.
        """
        sizes = self.stiffness.new_tensor(self.tuner.size)
        widest = (self.stiffness + min(self.soft, self.stiff)) ** -0.5
        # The spread of softer nodes is mostly along the symmetries, which have their own moves.
        spread = self.spread.clamp(max=self.spread[self.stiffness > self.soft].max())
        width = torch.minimum((2 * spread).sqrt(), widest).maximum(sizes)
        steps = (_CROSSING * width / sizes).clamp(
            max=_FEW_STEPS if len(self.orbit.size) else on.most_steps
        )
        if on.drifts and (number + 1) % _LONG_INTERVAL == 0:
            steps = torch.where(self.stiffness < self.soft / 4, _LONG_FACTOR * steps, steps)
        steps = (steps * (_SHORTEST + _LENGTH_JITTER * chance)).round().long().clamp(min=1)
        return steps.flip(0).cummax(0).values.flip(0).tolist()

    def returned(self, on: Coordinates, before: Tensor, after: Tensor, escaped: Tensor) -> Tensor:
        return before.where(per_chain(escaped, before), after)

    def measured(self, on: Coordinates, points: Tensor, escaped: Tensor, number: int) -> Tensor:
        """The slope, whether an edge was met, and control variates, which have the mean zero."""
        tie, delta, d = self._tie(on), points - self.anchor, points[0].numel()
        force = tie.gradient(points).add_(on.gradient(points))
        if number <= self.tuning_steps:
            self.spread = self.spread.maximum(dot(delta, on.mass.times(delta)) / d)
        if number % _STEP_SEARCHES == 0:  # a little farther than the nodes have gone
            self.smooth = self.smooth & ~has_step(on.energy, self.anchor, points + delta / 2)
        row = [tie.slope(points), (self.walled | escaped).double(), dot(delta, force) - d]
        row += [dot(on.mass.velocity(self.noise), force), dot(self.anchor, force)]
        return torch.stack([*row, *on.controls(points, force, tie.linear(of_slope=True))], 1)

    def note(self, factors: Tensor) -> None:
        self.factors = torch.cat([self.factors, factors[self.free].mean()[None]])

    def slopes(self, on: Coordinates, rows: Array) -> tuple[Array, Array]:
        """The slopes, with their noise reduced.

        A Gaussian of the same curvature takes out what is large and known. Where control variates
        are off centre by chance, the slope is off with them. So if they are dropped and chance
        may be the cause, half of what they would have changed is in doubt. Nodes that a wall
        slows down long remember the anchor, and so are all off the same way.
        """
        # At a wall or a step, the identity behind the control variates has a boundary term.
        smooth = np.flip(np.logical_and.accumulate(np.flip(self.smooth.cpu().numpy())))
        walled = rows[..., 1].mean(1)
        sound = smooth & (walled <= _RARE_WALL)
        trusted, possible = centred(rows[..., 2:])
        reduced = controlled(rows[..., 0], rows[..., 2:] * (sound & possible)[:, None, None])
        series = np.where(trusted[:, None], reduced, rows[..., 0])
        gaussian = self._tie(on).gaussian_slope(self.stiff).cpu().numpy()
        doubts = np.stack([(reduced - series).mean(1) / 2, np.zeros(len(series))], 1)
        if (slowed := walled > _SLOWING_WALL).any():
            doubts[slowed, 1] = start_bias(series[slowed])
        return series - gaussian[:, None], doubts

    def known(self, on: Coordinates) -> tuple[float, float]:
        gaussian = (
            self.anchor.numel() * math.log(2 * math.pi / self.stiff) - on.mass.log_determinant()
        )
        log_z = on.offset + gaussian / 2 - float(on.energy(self.anchor))
        if not (checks := len(self.factors)):
            return log_z, 0.0
        mean = self.factors.mean()
        return log_z + float(mean.log()), float(self.factors.var() / mean**2) / checks

    def rule_variance(self, terms: Array, weights: Array, noise: float) -> float:
        # Half the nodes give an error of the rule that is at least four times the true one.
        rule = (terms[::2].sum() - terms[1::2].sum()) / 4
        beyond = 2 * terms[-1] / weights[-1]  # the last node; from there it falls as 1/√λ
        return float(rule**2 + beyond**2)

    def leak(self, rates: Tensor) -> float:
        return float(rates[self.free].mean())


def _pooled(acceptance: Tensor) -> Tensor:
    padded = pad(acceptance[None], (_POOLED // 2,) * 2, mode="replicate")
    return avg_pool1d(padded, _POOLED, 1)[0]
