"""The search of any action of matrices.

It scouts, seeks classical minima, weighs coarsely, and scouts the neighbours of what matters. Then
it audits, until an audit finds nothing new, and at last it weighs finely.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.hermitian import dot
from torchmmc.saving import stored
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.audit.annealing import Annealing
from torchmmc.vacua.audit.audit import MOST_AUDITS, Audit, disagreement
from torchmmc.vacua.audit.classical import ClassicalMinima
from torchmmc.vacua.audit.descents import descend
from torchmmc.vacua.audit.ground import Ground, in_valleys, sunk
from torchmmc.vacua.barriers import far_out
from torchmmc.vacua.distances import leverage
from torchmmc.vacua.escapes import Escapes
from torchmmc.vacua.features import Features
from torchmmc.vacua.report import CLASSICAL, FOUND_MORE, PASSED
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.carried import MARK, CarriedVacuum, carried_vacua
from torchmmc.vacua.sampled.result import result
from torchmmc.vacua.sampled.scouted import MOST_REOPENINGS, Scouted
from torchmmc.vacua.sampled.starts import MOST_STARTS
from torchmmc.vacua.sampled.symmetries import holds, symmetry_of
from torchmmc.vacua.sampled.weighing import Weighing
from torchmmc.vacua.search import Start, Task
from torchmmc.vacua.symmetry import Symmetry
from torchmmc.vacua.vacua import RARE, UNKNOWN, Vacua, total
from torchmmc.vacua.walkers import MatrixWalkers, Walkers
from torchmmc.vacua.weights import priority

_BATCH_ENTRIES = 2**17  # scouts of small matrices go in larger batches
_MOST_WITNESSES = 16  # draws at which a symmetry failed; every later one is tried there
_OVERFLOWING = 1e30  # a force, as on a scout that falls for ever; it shows no symmetries
_ENDS = 128  # of an audit's particles are labelled
_STRAY_ENDS, _KNOWN_ENDS = 24, 8  # and so many of either kind are scouted
_CROWDED = 0.25  # a share of them in no known vacuum, beyond which valleys may hold real weight
# An audit may lose vacua. So it speaks against their weights only if its own error is below the
# first of these, and its log Z lower by the second.
_RELIABLE, _LOW = 0.5, -4.0
_FEW, _REACHED = 3, f"{MARK}descents: "
_SHALLOW = 3.0  # standard deviations of S, by which the bottom of a well that matters may lie high


@dataclass
class SampledFindings(Scouted):
    """The candidate vacua, and the symmetries under which they are compared.

    Attributes:
        witnesses: draws at which a symmetry has failed.
        looked_far: whether the rays to infinity have been followed from a vacuum.
        audited: the last audit's log Z, with its error.
        needs_total: whether the audit needs log Z, even of a single vacuum.
    """

    symmetry: Symmetry | None = stored("symmetry", None)
    witnesses: list[Tensor] = stored("witnesses", factory=list)
    looked_far: bool = stored("looked_far", False)
    audited: list[float] | None = stored("audited", None)
    needs_total: bool = stored("needs_total", False)

    @cached_property
    def carried(self) -> dict[str, CarriedVacuum]:
        return carried_vacua(self.request.carried, self.target.device)

    @cached_property
    def features(self) -> Features:
        return Features(self.target, self.symmetry)

    @property
    def ground(self) -> Ground:
        return Ground(self.target, self.well)

    @property
    def explores(self) -> bool:
        return self.request.explores and not self.request.carried

    @property
    def needs_weights(self) -> bool:
        return len(self.vacua) > 1 or self.request.absolute or self.needs_total

    def first_tasks(self) -> list[Task]:
        offered_starts(self.target)  # bad ones are refused before a run is recorded
        minima = [Settling(weighs=False), ClassicalMinima()] * self.explores
        audit = [Audit()] * self.explores
        return [FirstScouts(), Escapes(), *minima, Settling(), *audit, Refining()]

    def take_up(self, vacua: Vacua) -> list[Task]:
        super().take_up(vacua)
        self.looked_far = True
        self.symmetry = vacua.symmetry or symmetry_of(self.target, self.known_points())
        for k, each in enumerate(self.vacua):
            if f"#{k}" not in self.request.wanted and np.isfinite(
                vacua.log_z + vacua.log_weights[k]
            ):
                each.log_z, each.error = vacua.log_z + vacua.log_weights[k], vacua.errors[k]
                each.steps = priority.TRUSTED_STEPS
        return [Settling(), Refining()]

    def tasks_for(self, strays: Tensor) -> list[Task]:
        if self.spent or self.report.flat or self.report.reopened == MOST_REOPENINGS:
            return []
        self.waiting += (starts := self.off_valleys(strays))
        self.report.reopened += bool(starts)
        return [Settling(), Refining()] if starts else []

    # Scouts.

    def walkers_at(self, points: Tensor, generator: torch.Generator) -> Walkers:
        return MatrixWalkers.at(self.target, points, self.request.accelerated, generator)

    def begin_watching(self, points: Tensor) -> None:
        if self.symmetry is None:
            target = self.target
            calm = target.fast_gradient(points).flatten(1).abs().amax(1) < _OVERFLOWING
            points = points[calm] if calm.any() else target.space.pack(target.finite_probes)
            lowest = points[target.fast_energy(points).argsort(stable=True)]
            self.symmetry = symmetry_of(target, torch.stack([*self.witnesses, *lowest]))
            vars(self).pop("features", None)

    def take(self, settled: list[Candidate], everyone: list[Candidate]) -> None:
        """Enter scouts' vacua. If a symmetry fails at one, all are scouted again."""
        target, new = self.target, self._in_the_well(settled, everyone)
        assert self.symmetry
        if not new:
            return
        target.compilation.confirm(torch.cat([each.draws[:2] for each in new]), forces=True)
        if not holds(target, self.symmetry, torch.stack([each.draws[0] for each in new])):
            failed = [v.draws[0] for v in new if not holds(target, self.symmetry, v.draws[:1])]
            self.witnesses = (failed[:4] + self.witnesses)[:_MOST_WITNESSES]
            if not self.spent:
                self.waiting += [Start(each.draws[0]) for each in (*self.vacua, *new)]
                self.vacua, self.symmetry = [], None
                return
            self.report.unexplored = True
        named = any(each.names for each in new)  # before they take on those of known vacua
        self.enter_all(new)
        for vacuum in self.vacua if named else ():
            self._carry_weight(vacuum)

    def prune(self) -> None:
        """Drop the candidates that are only places in a valley of the smallest one.

        Scouts hardly move along it. The chains do, and so sample it as that vacuum's tail.
        """
        if len(self.vacua) < 2 or self.target.space.count == 1:
            return
        draws = torch.stack([each.draws[0] for each in self.vacua])
        smallest = int(dot(draws, draws).argmin())
        places = in_valleys(self.ground, draws, draws[smallest, None]).tolist()
        gone = list(itertools.compress(self.vacua, places))
        self.vacua[smallest].names += [name for each in gone for name in each.names]
        self.vacua = [each for each in self.vacua if each not in gone]

    def _in_the_well(self, settled: list[Candidate], everyone: list[Candidate]) -> list[Candidate]:
        """The candidates that count as vacua.

        Where the action has no bottom, a scout that has not settled may be on its way out.
        """
        report, target = self.report, self.target
        if everyone and not (self.looked_far or report.flat):
            report.falls, report.flat = far_out(target, (settled or everyone)[-1].draws[0])
            self.looked_far = True
        if report.flat:  # every vacuum weighs infinitely much
            return everyone[:1]
        if not self.unbounded:
            return self.without_drifters(settled, everyone) if self.audits else everyone
        return settled

    def _carry_weight(self, vacuum: Candidate) -> None:
        """Give a vacuum the weight that it had at nearby couplings.

        It counts as weighed. If it matters and its error is too large, it is weighed afresh.
        """
        own = self.target, vacuum.draws, vacuum.centre
        weights = [self.carried[n].weight_of(*own) for n in vacuum.names if n in self.carried]
        if usable := [weight for weight in weights if weight]:
            vacuum.log_z, vacuum.error = min(usable, key=lambda weight: weight[1])
            vacuum.steps = priority.TRUSTED_STEPS
            self.report.carried += 1

    # Weights.

    def matters(self) -> NDArray[np.bool_]:
        """The vacua that may be heavy enough to move a mean."""
        if not self.vacua:
            return np.zeros(0, bool)
        log_z, errors, centres, scales = columns(self.vacua, "log_z", "error", "centre", "scale")
        if np.isnan(log_z).all():
            return np.arange(len(log_z)) == centres[:, 0].argmin()
        apart = 1 if self.request.absolute else leverage(centres, scales, int(np.nanargmax(log_z)))
        wanted = [any(name in self.request.wanted for name in v.names) for v in self.vacua]
        return (priority.largest_shares(log_z, errors) * apart > priority.NOTICEABLE) | wanted

    def expand(self) -> None:
        """Have the neighbours of the vacua that matter scouted."""
        for vacuum, matters in zip(self.vacua, self.matters(), strict=True):
            if not matters:
                vacuum.integration = None
            elif not vacuum.expanded:
                vacuum.expanded = True
                self.waiting += map(Start, self.starts.neighbours(vacuum.draws[0], vacuum.scale))

    def dismiss_hopeless(self) -> None:
        """Give vacua far above the heaviest in S a weight with a large error.

        No mode of a vacuum is wider than its matrices are large, or narrower than HMC's step. A
        rough search goes by the steps alone.
        """
        if not (weighed := [each for each in self.vacua if each.steps]):
            return
        top = max(weighed, key=lambda each: each.log_z)
        for each in (each for each in self.vacua if not each.steps):
            rise = each.centre[0] - top.centre[0]
            size = float(each.draws.square().mean().sqrt())
            width = each.step_size if self.request.rough else math.e * max(size, top.step_size)
            if error := priority.hopeless(rise, width / top.step_size, each.draws[0].numel()):
                each.log_z, each.error, each.steps = top.log_z - rise, error, priority.COARSE_STEPS

    # What an audit asks.

    def known_points(self) -> Tensor:
        """A draw of each vacuum, the heaviest first."""
        ranked = sorted(self.vacua, key=lambda v: np.nan_to_num(-v.log_z, nan=np.inf))
        return torch.stack([vacuum.draws[0] for vacuum in ranked])

    def off_valleys(self, points: Tensor) -> list[Start]:
        return list(map(Start, points[~in_valleys(self.ground, points, self.known_points())]))

    def can_be_audited(self) -> bool:
        return bool(self.vacua) and not self.report.flat

    def too_high(self, energies: Tensor) -> Tensor:
        """Which of these minima of S cannot be the bottom of a well that matters."""
        centres, scales, steps = columns(self.vacua, "centre", "scale", "steps")
        heights = (centres + _SHALLOW * scales)[self.matters() | (steps == 0), 0]
        return energies >= heights.max() - RARE

    def follow_minima(self, ends: Tensor) -> list[Task]:
        """Send scouts to these classical minima."""
        self.report.audit, self.report.audit_method = PASSED, CLASSICAL
        ends = ends[~self.too_high(self.ground.energy(ends))] if len(ends) else ends
        if not (len(ends) and (starts := self.off_valleys(ends))):
            return []
        self.waiting, self.audits = self.waiting + starts, self.audits + 1
        return [Settling(weighs=False), Settling(), Verdict()]

    def follow_up(self, annealing: Annealing) -> list[Task]:
        """Send scouts to the seeds, and to the particles in no known vacuum."""
        ground, self.audits = self.ground, self.audits + 1
        ends = annealing.points[:: max(len(annealing.points) // _ENDS, 1)]
        self.audited = annealing.estimate()
        unknown = torch.as_tensor(self.regions().of(ends) == UNKNOWN, device=ends.device)
        kinds = (ends[unknown], _STRAY_ENDS), (ends[~unknown], _KNOWN_ENDS)
        parts = [part[:: len(part) // most + 1] for part, most in kinds]
        if len(seeds := annealing.seeds[ground.energy(annealing.seeds).isfinite()]):
            parts.append(sunk(ground, seeds))
        # Where many have ended in valleys, log Z must show that those are mere tails.
        crowded, points = bool(unknown.double().mean() > _CROWDED), torch.cat(parts)
        kept = self.off_valleys(points)
        self.needs_total |= crowded and len(kept) < len(points)
        self.waiting += kept
        return [Settling()]

    def has_gained(self) -> bool:
        """Whether the last audit has led to a vacuum that matters."""
        return bool((self.matters() & (columns(self.vacua, "audits")[0] == self.audits)).any())

    def excess(self) -> float:
        """The audit's log Z less that of the known vacua.

        A low log Z counts only against the lightest, since the particles may have been in that one
        for most of the way.
        """
        log_z, errors = columns(self.vacua, "log_z", "error")
        if not (self.audited and self.vacua) or np.isnan(log_z).any():
            return 0.0
        if (high := disagreement(self.audited, total(log_z, errors))) >= 0:
            return high
        low = disagreement(self.audited, (log_z.min(), errors[log_z.argmin()]))
        return low if low < _LOW and self.audited[1] <= _RELIABLE else 0.0

    def after_audit(self) -> list[Task]:
        return [NarrowWells()]

    def result(self) -> Vacua | None:
        if not self.has_result():
            return None
        vacua = result(self.vacua, self.features, replace(self.report, audit_excess=self.excess()))
        return replace(vacua, symmetry=self.symmetry, well=self.well)


@dataclass
class FirstScouts(Task, tag="first scouts"):
    def advance(
        self, found: SampledFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        target = found.target
        # Where it is flat, scouts would wander off.
        found.report.flat = far_out(target, target.space.pack(target.finite_probes)[0]).flat
        nearby = [Start(vacuum.draws[0], name) for name, vacuum in found.carried.items()]
        starts = [Start(x, name) for name, x in offered_starts(target).items()]
        starts += [*(nearby or found.request.starts), *found.waiting]
        starts += map(Start, found.starts.scattered(generator)) if found.explores else ()
        found.waiting = []
        return found.scouts_for(starts, generator)


@dataclass
class Settling(Task, tag="settling"):
    """Weigh every vacuum coarsely, and scout all that waits and the neighbours of what matters.

    Unless it `weighs`, it only scouts what waits.
    """

    weighs: bool = stored("weighs", True)

    def advance(
        self, found: SampledFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        if found.report.flat:
            return []
        found.dismiss_hopeless()
        weighs = self.weighs and found.needs_weights
        unweighed = [each for each in found.vacua if weighs and not each.steps]
        if self.weighs and not unweighed:
            found.expand()
        if not (unweighed or found.waiting):
            return []
        if found.spent:
            found.report.out_of_steps = found.report.unexplored = True
            found.waiting = []
            return []
        if unweighed:
            return [Weighing(min(unweighed, key=lambda each: each.centre[0]).number), self]
        size = max(MOST_STARTS, _BATCH_ENTRIES // found.waiting[0].point.numel())
        starts, found.waiting = found.waiting[:size], found.waiting[size:]
        return [*found.scouts_for(starts, generator), self]


@dataclass
class Refining(Task, tag="refining"):
    """Go on weighing the vacuum that most lowers the error of a mean, until all are done."""

    def advance(
        self, found: SampledFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        request, matters, index = found.request, found.matters(), None
        if request.precise and not found.report.flat and matters.sum() > (not request.absolute):
            log_z, errors, steps = columns(found.vacua, "log_z", "error", "steps")
            if not np.isnan(log_z).all():
                index = found.neediest(found.vacua, errors, steps, matters)
        if index is not None and not found.spent:
            return [Weighing(found.vacua[index].number), Settling(), self]
        found.report.out_of_steps |= index is not None
        for vacuum in found.vacua:
            vacuum.integration = None
        return []


@dataclass
class Verdict(Task, tag="verdict"):
    def advance(
        self, found: SampledFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        if found.vacua and found.has_gained():
            found.report.audit = FOUND_MORE
        return []


@dataclass
class NarrowWells(Task, tag="narrow wells"):
    """Rounds of quick descents, until one finds nothing new.

    If a vacuum that matters was reached by only a few of them, a harder one may have been missed.
    Only descents that land at a bottom can be counted; a start's name carries their number.
    """

    rounds: int = stored("rounds", 0)

    def advance(
        self, found: SampledFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        if self.rounds and found.has_gained():
            found.report.audit = FOUND_MORE
            for vacuum in itertools.compress(found.vacua, found.matters()):
                counts = [int(n.removeprefix(_REACHED)) for n in vacuum.names if _REACHED in n]
                late = vacuum.audits == found.audits
                found.report.narrow_wells |= late and 0 < sum(counts) < _FEW
        if not found.vacua or (
            self.rounds and (self.rounds == MOST_AUDITS or not found.has_gained())
        ):
            return []
        self.rounds += 1
        ends = descend(found.ground, found.known_points(), generator)
        new = ~found.too_high(ends.energies)
        if new.any() and not ends.landed:
            new &= torch.as_tensor(found.regions().of(ends.places) == UNKNOWN, device=new.device)
        if new.any():
            new &= ~in_valleys(found.ground, ends.places, found.known_points())
        if not new.any():
            return []
        names = [f"{_REACHED}{count:.0f}" * ends.landed for count in ends.counts[new].tolist()]
        found.waiting += map(Start, ends.places[new], names)
        found.audits += 1
        return [Settling(), self]
