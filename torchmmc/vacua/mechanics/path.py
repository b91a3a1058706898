"""log Z of a vacuum on the thermal circle, less that of the same vacuum in the static model.

On the path, V sees the static mode and s times all others, and the kinetic term sees s times the
angles. At s = 1 that is the model. At s = 0 the static mode has the action V/T, the other modes are
Gaussian, and the angles are those of a random unitary matrix. The path keeps every symmetry of V.
Each node s is one chain of a batch, which holds the modes as V sees them. The spring of the static
model is in proportion to 1 − s.

A gauge transformation turns the angles by one place around the circle. It is a symmetry only at the
ends of the path, so it is fixed throughout: the widest gap is that before the first angle.

A node that passes into another vacuum begins again from its neighbour. How often that happens says
how ill defined the weight is, and enters its error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import roots_legendre
from torch import Tensor

from torchmmc.hermitian import dot, pack, per_chain, unpack
from torchmmc.moves.effective_masses import fit_masses
from torchmmc.saving import stored
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.spaces.circle_observables import Field
from torchmmc.spaces.time_lattice import angle_differences
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.vacua.mechanics.short_chains import Tuning
from torchmmc.vacua.mechanics.static_models import ALIKE
from torchmmc.vacua.weights.integration import variance_of_mean

_ORDERS = (10, 13)  # of two rules, whose difference shows the error of either
_TUNING = 20  # steps
_ENDMOST = 3  # nodes, which stand for an end of the path
_APART = 3.0  # standard deviations
_SHIFT = 1e-5  # of s, for the slope of the action


def with_widest_gap_outside(target: MechanicsTarget, position: Tensor) -> Tensor:
    """The gauge copy of packed draws in which the bunched angles belong to static matrices."""
    angles, sites = target.angles(position), target.lattice.sites
    gaps = torch.diff(angles, prepend=angles[:, -1:] - 2 * math.pi)
    raised = torch.arange(target.N, device=angles.device) < gaps.argmax(1, keepdim=True)
    turns = 2 * math.pi * raised.double()
    times = torch.arange(sites, device=angles.device).double().view(-1, 1, 1, 1) / sites
    phases = torch.exp(-1j * times * angle_differences(turns)[:, None, None])
    turned = target.stacked(pack(phases * unpack(target.shown(position))), angles + turns)
    return MechanicsChains(target, unpack(turned)).position()  # ascending again


def static_parts(target: MechanicsTarget, position: Tensor) -> Tensor:
    return target.shown(with_widest_gap_outside(target, position)).mean(1)


def log_z_of_other_modes(target: MechanicsTarget) -> float:
    """What log Z at s = 0 has beyond that of the static model."""
    sites = target.lattice.sites
    stiffness = target.lattice.stiffness(target.N, target.identity.new_zeros(1))[0, 1:]
    each = float((2 * math.pi / stiffness).log().sum()) + math.log(sites)
    return target.freedoms / sites * each / 2


@dataclass
class Path:
    """
    Attributes:
        nodes, weights: the s and their weights, of one rule after the other.
        slopes: (steps, nodes), the derivative of the action by s.
        virials: (steps, 2, nodes), tr X² and tr X ∂V/∂X / T for the static part of the matrices.
        escapes: how often a node has passed into another vacuum.
    """

    spring: float = stored("spring")
    nodes: Tensor = stored("nodes")
    weights: Tensor = stored("weights")
    position: Tensor = stored("position")
    tuning: Tuning = stored("tuning")
    slopes: Tensor = stored("slopes")
    virials: Tensor = stored("virials")
    escapes: int = stored("escapes", 0)

    @classmethod
    def laid(
        cls, target: MechanicsTarget, draws: Tensor, spring: float, generator: torch.Generator
    ) -> Self:
        """The nodes are even in s up to where the lowest modes, or the angles, begin to count."""
        draws, temperature = with_widest_gap_outside(target, draws), target.lattice.temperature
        mass = float(
            fit_masses(MechanicsChains(target, unpack(draws)), generator)[:, 0].max().sqrt()
        )
        size = float(target.shown(draws).square().mean()) * target.count * target.N**2
        onset = min(1, 2 * math.pi * temperature / mass, (temperature * size) ** -0.5)
        x, weights = map(draws.new_tensor, np.hstack([roots_legendre(k) for k in _ORDERS]))
        span = math.asinh(1 / onset) / 2
        nodes, weights = (
            onset * (span * (x + 1)).sinh(),
            onset * span * (span * (x + 1)).cosh() * weights,
        )

        starts = draws[torch.arange(len(nodes), device=draws.device) % len(draws)]
        position = _narrowed(target, starts, nodes)
        tuning = Tuning.first(_on_path(target, position, nodes, spring), generator)
        return cls(spring, nodes, weights, position, tuning, nodes.new_zeros(0), nodes.new_zeros(0))

    @property
    def steps(self) -> int:
        return len(self.slopes)

    @property
    def leak(self) -> float:
        """The escapes of all nodes, in a step."""
        return self.escapes / max(self.steps, 1)

    def step(
        self,
        target: MechanicsTarget,
        escaped: Callable[[Self], NDArray[np.bool_]],
        chance: float,
        generator: torch.Generator,
    ) -> None:
        """`escaped` says which nodes are in another vacuum."""
        chains = _on_path(target, self.position, self.nodes, self.spring)
        gain = (self.steps < _TUNING) / (1 + self.steps / 6)
        self.tuning.step(chains, gain, chance, generator)
        self.position, field = chains.position(), chains.field
        if (gone := torch.as_tensor(escaped(self), device=target.device)).any():
            self.escapes += int(gone.sum())
            distances = (self.nodes[:, None] - self.nodes).abs() + gone
            nearest = distances.argmin(1)
            again = _narrowed(target, self.position[nearest], self.nodes / self.nodes[nearest])
            self.position = again.where(per_chain(gone, again), self.position)
            field = _on_path(target, self.position, self.nodes, self.spring).field
        ends = [_action_at(target, field, self.nodes * (1 + sign * _SHIFT)) for sign in (1, -1)]
        slope = (ends[0] - ends[1]) / (2 * _SHIFT * self.nodes)
        self.slopes = torch.cat([self.slopes, slope[None]])
        x = target.shown(self.position).mean(1)
        row = torch.stack([dot(x, x), dot(x, target.static.gradient(x).double())])
        self.virials = torch.cat([self.virials, row[None]])

    def _late_virials(self) -> Tensor:
        """By ascending s."""
        return self.virials[self.steps // 2 :, :, self.nodes.argsort()]

    def _growth(self) -> float:
        """Of the static part from s = 1 to s = 0, in units of what one vacuum may show."""
        sizes = self._late_virials()[:, 0].log()
        first, last = sizes[:, :_ENDMOST], sizes[:, -_ENDMOST:]
        return float(first.mean() - last.mean()) / max(ALIKE, _APART * float(last.std()))

    @property
    def wanders(self) -> bool:
        return abs(self._growth()) > 1

    @property
    def broken(self) -> bool:
        """Whether it may jump to another vacuum on the way, which the integral would miss.

        A spring that is too strong only shrinks the matrices, and does that smoothly.
        """
        spreads, sizes = torch.std_mean(self._late_virials()[:, 0].log(), 0)
        gaps = 2 * sizes.diff().abs() / (spreads[1:] + spreads[:-1])
        return self.wanders and (self._growth() > 0 or bool(gaps.max() > _APART))

    def matching_spring(self, target: MechanicsTarget) -> float:
        """With it, the static parts at s = 1 satisfy the virial theorem of the static model."""
        size, virial = self._late_virials()[:, :, -_ENDMOST:].mean((0, 2)).tolist()
        return float((target.freedoms / target.lattice.sites - virial) / size)

    def estimate(self) -> tuple[float, float]:
        """log Z at s = 1 less that at s = 0, and its error."""
        series = self.slopes[max(_TUNING, self.steps // 6) :].T.cpu().numpy()
        weights = self.weights.cpu().numpy()
        rules = [own.sum() for own in np.split(weights * series.mean(1), _ORDERS[:1])]
        variance = weights**2 @ variance_of_mean(series) / 4
        # The noise alone makes half their difference as large as the error.
        variance = max(variance, (rules[0] - rules[1]) ** 2 / 4)
        return -float(np.mean(rules)), math.sqrt(variance + self.leak**2)


def _narrowed(target: MechanicsTarget, position: Tensor, factors: Tensor) -> Tensor:
    """With all modes but the static one multiplied."""
    fields = target.shown(position)
    fields = fields.mean(1, keepdim=True).lerp(fields, per_chain(factors, fields))
    return target.stacked(fields, target.angles(position))


def _on_path(
    target: MechanicsTarget, position: Tensor, nodes: Tensor, spring: float
) -> MechanicsChains:
    chains = MechanicsChains(target, unpack(position))
    whitening = replace(chains.field.whitening, path=nodes, spring=spring)
    chains.field = Field.of(chains.field.modes, whitening, chains.field.potential)
    return chains


def _action_at(target: MechanicsTarget, field: Field, nodes: Tensor) -> Tensor:
    """At other s, for the same modes of the kinetic term."""
    whitening = replace(field.whitening, path=nodes)
    modes = field.modes * (whitening.narrowing / field.whitening.narrowing)
    return Field.of(modes, whitening, target.potential(modes)).action
