"""The search of any action, one step at a time: scout, weigh, and scout the neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.kernels.masses import Mass
from torchmmc.machine import require_memory
from torchmmc.saving import from_tree, stored, to_tree
from torchmmc.targets.general import Target
from torchmmc.targets.rotations import Rotations
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.distances import leverage, nearest, separation
from torchmmc.vacua.features import features
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.carried import carried_vacua
from torchmmc.vacua.sampled.result import result
from torchmmc.vacua.sampled.scouts import DEEPER, SAME, Scouts
from torchmmc.vacua.sampled.starts import MOST_STARTS, Starts
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.coordinates import Coordinates, EigenvalueCoordinates, MatrixCoordinates
from torchmmc.vacua.weights.tether import CHECK_INTERVAL, Tether

_ASTRAY = 10.0  # standard deviations from its vacuum, at which a tethered chain has left it
_UNSTABLE = 0.2  # the leak at which a vacuum is none


def require_search_memory(action: Action, device: torch.device) -> None:
    count, n = action.matrices or 1, action.N
    needed = (MOST_STARTS + 8) * (400 + 60 * count) * count * n**2
    require_memory(needed, device, "lower model.N or set sampler.search=false")


@dataclass
class _Found:
    """So far. `current` is the vacuum that is being weighed, and `waiting` are further starts."""

    vacua: list[Candidate] = stored("vacua", factory=list)
    scouts: Scouts | None = stored("scouts", None)
    start_names: list[str] = stored("seed_names", factory=list)
    typical: Tensor | None = stored("typical", None)
    current: int | None = stored("current", None)
    waiting: list[Tensor] = stored("escapees", factory=list)
    starts: int = stored("starts", 0)
    carried: int = stored("carried", 0)
    unstable: int = stored("unstable", 0)
    runaways: int = stored("runaways", 0)
    exhausted: bool = stored("exhausted", False)
    unexplored: bool = stored("unexplored", False)


class SampledSearch(Search):
    """
    Args:
        starts: named and packed, besides the scattered ones and the action's own.
        budget: the most steps. The first scouts always finish.
        carried: nearby actions with their vacua. Those replace `starts` and the scattered ones.
        accelerated: whether to learn masses.
        precise: false where only the order of the weights is wanted.
        absolute: whether log Z itself is wanted, even of a single vacuum.
    """

    budget: int

    def __init__(
        self,
        target: Target,
        starts: Sequence[tuple[str, Tensor]],
        budget: int,
        carried: Sequence[tuple[Action, Vacua]] = (),
        accelerated: bool = True,
        precise: bool = True,
        absolute: bool = False,
    ) -> None:
        self.target, self.budget, self.accelerated = target, budget, accelerated
        self.precise, self.absolute = precise, absolute
        self.carried = carried_vacua(carried, target.device)
        nearby = [(name, vacuum.draws[0]) for name, vacuum in self.carried.items()]
        self.named = [*offered_starts(target).items(), *(nearby or starts)]
        self.found, self.steps, self.finished = _Found(), 0, False
        self._mass: Mass | None = None  # of the scouts
        self._coordinates: tuple[Candidate, Coordinates] | None = None

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.target)

    @cached_property
    def rotations(self) -> Rotations:
        assert self.found.typical is not None
        return Rotations(self.target.gradient, self.found.typical)

    def step(self, chance: float, generator: torch.Generator) -> str:
        found = self.found
        self.steps += 1
        if self.steps == 1:
            scattered = [] if self.carried else list(self.starts.scattered(generator))
            self._send([*(start for _, start in self.named), *scattered], generator)
            found.start_names = [name for name, _ in self.named]
        if found.scouts:
            self._mass = self._mass or self.target.mass(found.scouts.knots)
            found.scouts.step(self.target, self._mass, chance, generator)
            if found.scouts.groups is not None:
                self._mass = None
                self._enter(found.scouts)
        elif found.current is not None:
            self._weigh(found.vacua[found.current], chance, generator)
        if not found.scouts and found.current is None:
            self._plan(generator)
        return "scouting" if found.current is None else "weighing"

    def _send(self, starts: list[Tensor], generator: torch.Generator) -> None:
        stacked = torch.stack(starts)
        if self.target.energy(stacked).isfinite().any():
            self.found.scouts = Scouts.sent(self.target, self.accelerated, stacked, generator)
            self.found.starts += len(self.found.scouts.origins)

    def _enter(self, scouts: Scouts) -> None:
        """Add the vacua that are new."""
        found = self.found
        for new in scouts.candidates(found.start_names):
            for index, known in enumerate(found.vacua):
                scale = np.minimum(*np.sort([known.scale, new.scale], 0) * [[3], [1]])
                if separation(known.centre, new.centre, scale) < SAME:
                    new.names = known.names = known.names + new.names
                    if new.centre[0] < known.centre[0] - DEEPER * scale[0]:
                        found.vacua[index] = new
                    break
            else:
                found.vacua.append(new)
        for vacuum in found.vacua if found.start_names else ():
            self._carry_weight(vacuum)
        if found.typical is None and found.vacua:
            found.typical = found.vacua[0].draws[0]
        found.runaways += scouts.runaways
        found.scouts, found.start_names = None, []

    def _carry_weight(self, vacuum: Candidate) -> None:
        """It counts as weighed. If it matters and its error is too large, it is weighed afresh."""
        own = self.target, vacuum.draws, vacuum.centre
        weights = [self.carried[n].weight_of(*own) for n in vacuum.names if n in self.carried]
        if usable := [weight for weight in weights if weight]:
            vacuum.log_z, vacuum.error = min(usable, key=lambda weight: weight[1])
            vacuum.steps = priority.TRUSTED_STEPS
            self.found.carried += 1

    def _plan(self, generator: torch.Generator) -> None:
        """Choose the next piece of work, if any is left."""
        found, vacua = self.found, self.found.vacua
        needs_weights = len(vacua) > 1 or self.absolute
        unweighed = [k for k, vacuum in enumerate(vacua) if needs_weights and not vacuum.steps]
        matters = self._matters() if vacua else np.zeros(0, bool)
        fresh = [v for v, m in zip(vacua, matters, strict=True) if m and not v.expanded]
        for vacuum in fresh if not unweighed else ():
            vacuum.expanded = True
            found.waiting += self.starts.neighbours(vacuum.draws[0])
        if unweighed:
            found.current = min(unweighed, key=lambda k: vacua[k].centre[0])
        elif self.precise and not found.waiting and matters.sum() > (not self.absolute):
            log_z, errors, steps = columns(self.found.vacua, "log_z", "error", "steps")
            found.current = priority.neediest(log_z, errors, steps, matters)

        if self.steps >= self.budget:
            found.exhausted = found.current is not None or bool(found.waiting)
            found.unexplored = bool(found.waiting or unweighed)
            found.current, found.waiting = None, []
        while found.current is None and found.waiting and not found.scouts:
            self._send(found.waiting[:MOST_STARTS], generator)
            del found.waiting[:MOST_STARTS]
        self.finished = found.current is None and not found.scouts
        for vacuum, wanted in zip(vacua, matters, strict=True):
            if self.finished or not (wanted or unweighed):
                vacuum.tether = None

    def _matters(self) -> NDArray[np.bool_]:
        """The vacua that may be heavy enough to move a mean."""
        log_z, errors, centres, scales = columns(
            self.found.vacua, "log_z", "error", "centre", "scale"
        )
        if np.isnan(log_z).all():
            return np.arange(len(log_z)) == centres[:, 0].argmin()
        apart = 1 if self.absolute else leverage(centres, scales, int(np.nanargmax(log_z)))
        return np.asarray(priority.largest_shares(log_z, errors) * apart > priority.NOTICEABLE)

    def _coordinates_of(self, vacuum: Candidate) -> Coordinates:
        """Only the latest is kept. Each depends on nothing that changes, so resuming repeats it."""
        if self._coordinates is None or self._coordinates[0] is not vacuum:
            target, draw = self.target, vacuum.draws[0]
            if EigenvalueCoordinates.suits(target, draw):
                own: Coordinates = EigenvalueCoordinates(target, draw.new_tensor(vacuum.spectrum))
            else:
                own = MatrixCoordinates(target, self.accelerated, self.rotations, draw)
            self._coordinates = vacuum, own
        return self._coordinates[1]

    def _weigh(self, vacuum: Candidate, chance: float, generator: torch.Generator) -> None:
        coordinates = self._coordinates_of(vacuum)
        if vacuum.tether is None:
            self.target.compilation.confirm(vacuum.draws, forces=True)
            draw = vacuum.draws[0]
            if isinstance(coordinates, EigenvalueCoordinates):  # in the orientation of the features
                draw = features(self.target, draw[None])[0, -self.target.N :]
            vacuum.tether = Tether.tied(coordinates, draw, generator)
        tether = vacuum.tether
        tether.step(coordinates, chance, generator)
        if tether.steps % CHECK_INTERVAL:
            return
        matrices, factors = coordinates.matrices(tether.position, generator)
        seen = features(self.target, matrices).cpu().numpy()
        inside = nearest(seen, *columns(self.found.vacua, "centre", "scale")) == self.found.current
        alone = len(self.found.vacua) == 1 and self.found.unstable > 0
        inside &= alone | (separation(seen, vacuum.centre, vacuum.scale) < _ASTRAY)
        kept = torch.as_tensor(inside, device=self.target.device)
        tether.confine(kept, factors)
        vacuum.draws = torch.cat([vacuum.draws[:1], matrices[kept & tether.free][:7]])
        roaming = seen[inside & tether.free.cpu().numpy()]
        if len(roaming) > 4:  # they know the vacuum better than its few scouts did
            vacuum.centre = 0.8 * vacuum.centre + 0.2 * roaming.mean(0)
            spread = np.square(roaming - vacuum.centre).mean(0)
            vacuum.scale = np.sqrt(0.8 * vacuum.scale**2 + 0.2 * spread)
        if tether.steps < priority.COARSE_STEPS or tether.steps % priority.ROUND_STEPS:
            return
        self.found.current = None
        if tether.leak() > _UNSTABLE and not alone:
            self._give_up(vacuum, list(matrices[~kept][:4]))
        else:
            (vacuum.log_z, vacuum.error), vacuum.steps = tether.estimate(coordinates), tether.steps

    def _give_up(self, vacuum: Candidate, escaped: list[Tensor]) -> None:
        """An unstable vacuum gets no weight. Scouts follow its chains to where they went."""
        found = self.found
        found.unstable += 1
        found.waiting += escaped
        if len(found.vacua) > 1:
            found.vacua = [other for other in found.vacua if other is not vacuum]
        for other in found.vacua:  # a vacuum that leaked has gained room: weigh it again
            if other.tether and other.tether.leak() > _UNSTABLE / 4:
                other.tether, other.steps, other.log_z = None, 0, math.nan

    def result(self) -> Vacua | None:
        found = self.found
        record = {
            "method": "scouts",
            "starts": found.starts,
            "carried": found.carried,
            "vacua": len(found.vacua),
            "unstable": found.unstable,
            "runaways": found.runaways,
            "falls": self.starts.falls,
            "steps": self.steps,
            "out_of_steps": found.exhausted,
            "unexplored": found.unexplored,
        }
        return result(found.vacua, self.target, record) if found.vacua else None

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "finished": self.finished, **to_tree(self.found)}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.finished = state["steps"], state["finished"]
        self.found = from_tree(_Found, state, partial(torch.tensor, device=self.target.device))
