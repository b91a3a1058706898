"""log Z of one vacuum, by thermodynamic integration from a stiff tether to none.

With a `Spring` of stiffness λ → ∞ added to the energy, the integral is a Gaussian. As λ → 0 the
chain spreads along every symmetry, but stays behind the vacuum's barriers. In between,
d log Z / d log λ is the mean of the spring's slope. Each node λ is one chain of a batch.

The vacuum is a region, which is fixed once the tether is tuned. A step that ends outside is
undone. That is exact because a step is reversible: a coin decides on the order of its moves.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.system import System, hmc, jittered_step_sizes
from torchmmc.hermitian import dot, per_chain
from torchmmc.moves.orbits import orbit_hmc
from torchmmc.moves.spacings import scale_spacing
from torchmmc.randomness import normal
from torchmmc.saving import stored
from torchmmc.vacua.weights.coordinates import Coordinates, EigenvalueCoordinates
from torchmmc.vacua.weights.integration import centred, controlled, log_nodes, variance_of_mean
from torchmmc.vacua.weights.spring import Spring
from torchmmc.vacua.weights.steps import has_step

TUNING = 16  # steps
_STEP_SEARCHES = 20  # steps between two searches for a step of S
_SETTLING = 4  # more, in the fixed region
_ACCEPTANCE = 0.85
_FEW_STEPS = 6  # of the integrator, beside HMC on the orbit
_ORBIT_STEPS = 5
_DEEP = 16  # an orbit is worth its own HMC if its squared width is this many times the well's
_LONG_FACTOR = 4
_RARE_WALL = 0.02  # a node that meets a wall more often than this gets no control variates


Inside = Callable[[Tensor], Tensor]


def step_within(
    moves: Sequence[Callable[[Tensor], Tensor]], position: Tensor, inside: Inside, backwards: bool
) -> tuple[Tensor, Tensor]:
    """Where reversible moves lead, and whether that is inside. `backwards` must be a fair coin."""
    for move in moves[::-1] if backwards else moves:
        position = move(position)
    return position, inside(position)


def node_count(freedoms: int) -> int:
    """A batch of small matrices costs little more than one."""
    return 64 if freedoms <= 800 else 32


@dataclass
class Tether:
    """The nodes run from soft to stiff.

    Attributes:
        anchor, noise: X₀ and ξ, each with a leading axis of one.
        soft, stiff: the λ at which a symmetry's orbit is pinned, and the mean curvature.
        sizes, orbit_sizes: the step sizes of HMC, and of HMC on the orbit for the nodes with it.
        spread: the largest δᵀMδ seen for each degree of freedom.
        rows: for each step (nodes, k): whether an edge was met, the slope, and control variates.
        factors: now and then, the mean of the coordinates' factors over the free nodes.
        escapes: for each node, the steps that were undone.
        smooth: for each node, whether no step of S was found within its reach.
    """

    anchor: Tensor = stored("anchor")
    noise: Tensor = stored("noise")
    soft: float = stored("soft")
    stiff: float = stored("stiff")
    stiffness: Tensor = stored("stiffness")
    weights: Tensor = stored("weights")
    position: Tensor = stored("position")
    sizes: Tensor = stored("sizes")
    orbit_sizes: Tensor = stored("glides")
    spread: Tensor = stored("spread")
    rows: Tensor = stored("rows")
    factors: Tensor = stored("factors")
    smooth: Tensor = stored("smooth")
    escapes: Tensor = stored("escapes")

    @classmethod
    def tied(cls, coordinates: Coordinates, draw: Tensor, generator: torch.Generator) -> Self:
        anchor, d = draw[None].double(), draw.numel()
        gradient = coordinates.gradient(anchor).double()
        soft = d / (2 * float(dot(anchor, coordinates.mass.times(anchor))))
        stiff = float(dot(gradient, coordinates.mass.velocity(gradient))) / d or soft
        low, high = math.log(min(soft, stiff) / 4), math.log(max(soft, stiff) * 2)
        nodes = log_nodes(low, high, math.log(d) + 8, node_count(d))
        logs, weights = map(anchor.new_tensor, nodes)
        stiffness, zeros = logs.exp(), torch.zeros_like(logs)
        orbiting = stiffness[(stiffness < stiff / _DEEP) & (coordinates.orbit / d > _DEEP / stiff)]
        position = anchor.expand(len(logs), *draw.shape).clone()
        return cls(
            anchor=anchor,
            noise=coordinates.mass.momentum(normal(generator, anchor.shape)),
            soft=soft,
            stiff=stiff,
            stiffness=stiffness,
            weights=weights,
            position=position,
            sizes=3 * d**-0.25 * (stiffness + 2 * stiff) ** -0.5,
            orbit_sizes=((d + orbiting * coordinates.orbit) / draw.shape[-1] * math.sqrt(d))
            ** -0.5,
            spread=zeros,
            rows=anchor.new_zeros(0),
            factors=anchor.new_zeros(0),
            smooth=zeros == 0,
            escapes=zeros,
        )

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def free(self) -> Tensor:
        """The nodes that are soft enough to roam the vacuum."""
        return self.stiffness < min(self.soft, self.stiff)

    def step(
        self, coordinates: Coordinates, inside: Inside, chance: float, generator: torch.Generator
    ) -> Tensor:
        """It returns where the nodes had gone, before those outside were put back."""
        spring = Spring(coordinates.mass, self.stiffness, self.anchor, self.noise)
        system = System(
            lambda x: coordinates.energy(x) + spring.energy(x),
            lambda x: spring.gradient(x).add_(coordinates.gradient(x)),
            coordinates.mass,
            INTEGRATORS["omelyan"],
            coordinates.kernel(spring),
        )
        walled = torch.zeros_like(self.smooth)

        def symmetries(x: Tensor) -> Tensor:
            loose = int((self.stiffness < 16 * self.soft).sum())
            return torch.cat(
                [coordinates.along_symmetries(x[:loose], spring, generator), x[loose:]]
            )

        def orbits(x: Tensor) -> Tensor:
            if not (count := len(self.orbit_sizes)):
                return x
            sizes = jittered_step_sizes(self.orbit_sizes, count, generator)
            steps = math.ceil(_ORBIT_STEPS * (0.5 + chance))
            outcome = orbit_hmc(system.energy, system.gradient, x[:count], sizes, steps, generator)
            once_around = 3 / _ORBIT_STEPS / math.sqrt(x.shape[-1])
            self.orbit_sizes = self._tuned(self.orbit_sizes, outcome.probability, 3).clamp(
                max=once_around
            )
            return torch.cat([outcome.choose(outcome.proposed, x[:count]), x[count:]])

        def spacings(x: Tensor) -> Tensor:
            if not isinstance(coordinates, EigenvalueCoordinates):
                return x
            outcome = scale_spacing(system.energy, x, generator)
            return outcome.choose(outcome.proposed, x)

        def trajectories(x: Tensor) -> Tensor:
            sizes, lengths = (
                jittered_step_sizes(self.sizes, len(x), generator),
                self._lengths(coordinates, chance),
            )
            made = hmc(system, x, system.energy(x), sizes, lengths, generator)
            end = made.outcome.proposed
            walled.copy_(
                made.energy.isnan() & (dot(end, end) < 100 * dot(self.anchor, self.anchor))
            )
            self.sizes = self._tuned(self.sizes, made.outcome.probability, 1)
            return made.outcome.choose(end, x)

        moves = [symmetries, orbits, spacings, trajectories]
        end, stays = step_within(moves, self.position, inside, backwards=1024 * chance % 1 < 0.5)
        self.position = end.where(per_chain(stays, end), self.position)
        self.escapes = self.escapes + ~stays
        self._record(coordinates, spring, system.gradient(self.position), walled | ~stays)
        return end

    def _record(
        self, coordinates: Coordinates, spring: Spring, force: Tensor, stopped: Tensor
    ) -> None:
        x = self.position
        delta = x - self.anchor
        row = [
            stopped.double(),
            spring.slope(x),
            dot(delta, force) - x[0].numel(),
            dot(coordinates.mass.velocity(self.noise), force),
            dot(self.anchor, force),
            *coordinates.controls(x, force, spring.linear(of_slope=True)),
        ]
        self.rows = torch.cat([self.rows, torch.stack(row, 1)[None]])
        if self.steps <= TUNING:
            self.spread = self.spread.maximum(
                dot(delta, coordinates.mass.times(delta)) / x[0].numel()
            )

        if self.steps % _STEP_SEARCHES == 0:  # a little farther than the nodes have gone
            self.smooth = self.smooth & ~has_step(coordinates.energy, self.anchor, x + delta / 2)

    def _tuned(self, sizes: Tensor, acceptance: Tensor, gain: float) -> Tensor:
        """Neighbouring nodes pool their acceptance."""
        if self.steps >= TUNING:
            return sizes
        nearby = avg_pool1d(pad(acceptance[None], (2, 2), mode="replicate"), 5, 1)[0]
        return sizes * (gain / (1 + self.steps / 4) * (nearby - _ACCEPTANCE)).exp()

    def _lengths(self, coordinates: Coordinates, chance: float) -> list[int]:
        """A trajectory crosses the width that its node has shown, unless HMC on the orbit does."""
        widest = (self.stiffness + min(self.soft, self.stiff)) ** -0.5
        # The spread of softer nodes is mostly along the symmetries, which have their own moves.
        spread = self.spread.clamp(max=self.spread[self.stiffness > self.soft].max())
        width = torch.minimum((2 * spread).sqrt(), widest).maximum(self.sizes)
        steps = (1.5 * width / self.sizes).clamp(
            max=_FEW_STEPS if len(self.orbit_sizes) else coordinates.most_steps
        )
        if coordinates.drifts and self.steps % 6 == 5:  # or a few flat directions diffuse slowly
            steps = torch.where(self.stiffness < self.soft / 4, _LONG_FACTOR * steps, steps)
        steps = (steps * (0.7 + 0.6 * chance)).round().long().clamp(min=1)
        return steps.flip(0).cummax(0).values.flip(0).tolist()

    def note(self, factors: Tensor) -> None:
        self.factors = torch.cat([self.factors, factors[self.free].mean()[None]])

    def recall(self, outside: Tensor) -> None:
        """At the end of tuning, put the nodes that are outside the region back at the anchor."""
        self.position = self.anchor.where(per_chain(outside, self.position), self.position)

    def leak(self) -> float:
        """The share of the free nodes' steps that ended outside the vacuum."""
        return float(self.escapes[self.free].mean()) / self.steps

    def estimate(self, coordinates: Coordinates) -> tuple[float, float]:
        """log Z and its error. The first steps are for spreading out."""
        rows = self.rows[max(TUNING + _SETTLING, self.steps // 6) :].transpose(0, 1).cpu().numpy()
        # At a wall or a step, the identity behind the control variates has a boundary term.
        smooth = np.flip(np.logical_and.accumulate(np.flip(self.smooth.cpu().numpy())))
        sound = smooth & (rows[..., 0].mean(1) <= _RARE_WALL) & centred(rows[..., 2:])
        series = controlled(rows[..., 1], rows[..., 2:] * sound[:, None, None])

        # A Gaussian of the same curvature takes out what is large and known.
        spring = Spring(coordinates.mass, self.stiffness, self.anchor, self.noise)
        weights = self.weights.cpu().numpy()
        terms = weights * (series.mean(1) - spring.gaussian_slope(self.stiff).cpu().numpy())
        gaussian = self.anchor.numel() * math.log(2 * math.pi / self.stiff)
        log_z = (gaussian - coordinates.mass.log_determinant()) / 2 - float(
            coordinates.energy(self.anchor)
        )
        # Half the nodes give an error of the rule that is at least four times the true one.
        rule = (terms[::2].sum() - terms[1::2].sum()) / 4
        beyond = 2 * terms[-1] / weights[-1]  # the last node; from there it falls as 1/√λ
        variance = weights**2 @ variance_of_mean(series) + rule**2 + beyond**2
        variance += (
            self.leak() ** 2
        )  # about so much lies beyond the edge, and may be counted nowhere
        if checks := len(self.factors):
            log_z += float(self.factors.mean().log())
            variance += float(self.factors.var() / self.factors.mean() ** 2) / checks
        return float(coordinates.offset + log_z + terms.sum()), math.sqrt(variance)
