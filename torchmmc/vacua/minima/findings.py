"""The search for the vacua of an action that sees only the eigenvalues.

Minima of A are first sought from scattered starts with a few dozen points that stand for the N
eigenvalues. The peak of each phase found there is refined to N eigenvalues, and then climbs:
one eigenvalue at a time changes its cut for as long as the one-loop weight grows. The particles
of an audit are further starts. All of this runs on the CPU.
"""

import itertools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.system import mirrored
from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.errors import NO_WELL, InputError
from torchmmc.machine import CPU, require_memory
from torchmmc.saving import stored
from torchmmc.targets.target import Target
from torchmmc.vacua.audit.annealing import Annealing
from torchmmc.vacua.audit.audit import Audit, disagreement
from torchmmc.vacua.audit.ground import Ground
from torchmmc.vacua.barriers import far_out, find_well
from torchmmc.vacua.distances import distances
from torchmmc.vacua.minima import starts
from torchmmc.vacua.minima.graph import MOST_ROUNDS, RELEVANT, MinimaGraph
from torchmmc.vacua.minima.log_gas import SymmetricGas
from torchmmc.vacua.search import Findings, Task
from torchmmc.vacua.vacua import RARE, Vacua

# So many points resolve the cuts, and climb for so many rounds.
_COARSE_POINTS, _COARSE_ROUNDS = 32, 24
_STARTS_PER_DEGREE = 16  # of the potential, which bounds the number of its wells
_PHASES_REFINED = 8  # the heaviest of the coarse graph; each costs a descent at full size
_QUENCHES = 8  # spectra that are minimised with all their N eigenvalues
_ENDS = 8  # of so many of an audit's particles, one is a start
_GAIN = 1e-3  # of log Z, by which an audit has found more
_BYTES = 100 + 72 * 8  # for each N²: of Newton's method, and of eight minima that a sampler uses


@dataclass
class MinimaFindings(Findings):
    """The minima that are known so far, in two graphs.

    Attributes:
        graph, coarse: those of N eigenvalues, and of fewer points if N is large.
        audited, known: the last audit's log Z with its error, and that of the minima before it.
    """

    graph: MinimaGraph = stored("graph", factory=MinimaGraph)
    coarse: MinimaGraph | None = stored("coarse", None)
    audited: list[float] | None = stored("audited", None)
    known: float = stored("known", 0.0)

    has_scouts, describes_any_run = False, True

    def __post_init__(self) -> None:
        self.target, self.report.method = cast(Target, self.target.parent.on_cpu.reduced), "minima"
        if not self.report.steps:
            self.begin(self.target.traits.even)
        self.graph.attach(self.target, self.target.N)
        if self.coarse:
            self.coarse.attach(self.target, _COARSE_POINTS)

    def begin(self, even: bool) -> None:
        n = self.target.N
        self.graph = MinimaGraph(even).attach(self.target, n)
        self.coarse = (
            MinimaGraph(even).attach(self.target, _COARSE_POINTS) if n > _COARSE_POINTS else None
        )

    @staticmethod
    def require_memory(target: Target, device: torch.device) -> None:
        require_memory(_BYTES * target.N**2, CPU, "lower model.N")

    @property
    def most_steps(self) -> None:
        return None

    @property
    def spent(self) -> bool:
        """Never: only the cost of an audit is limited."""
        return False

    @property
    def first(self) -> MinimaGraph:
        """The graph that new starts go to."""
        return self.coarse or self.graph

    @property
    def probe(self) -> Tensor:
        return self.target.space.pack(self.target.parent.finite_probes[:1])

    def thinned(self, spectra: Tensor) -> Array:
        """These spectra, thinned to as many points as the first graph has."""
        ranks = (np.arange(self.first.gas.n) + 0.5) * self.target.N / self.first.gas.n
        return np.sort(spectra.numpy())[:, ranks.astype(int)]

    def first_tasks(self) -> list[Task]:
        tasks: list[Task] = []
        for _, near in self.request.carried:
            peaks = near.centres[[*map(near.peak, np.unique(near.phases)[:_PHASES_REFINED])]]
            tasks.append(
                Minimising(np.vstack([peaks, -peaks]) if near.even > self.graph.even else peaks)
            )
        return [*tasks, Climbing(), Scattering(), LookingFar(), Audit()]

    def find_well(self) -> None:
        if self.report.falls and (vacua := self.graph.vacua()):
            minima = torch.from_numpy(vacua.centres[vacua.notable(-RELEVANT)])
            images = [[x, mirrored(x, -1)] if vacua.even else [x] for x in minima]
            self.well = find_well(self.target, [x for own in images for x in own])

    # What an audit asks.

    @property
    def ground(self) -> Ground:
        return Ground(self.target, self.well)

    def can_be_audited(self) -> bool:
        wanted = self.request.budget and not self.request.carried
        return bool(wanted and self.graph.found and not self.report.flat)

    def known_points(self) -> Tensor:
        vacua = self.graph.vacua()
        assert vacua
        return self.target.space.coordinates(torch.from_numpy(vacua.centres[vacua.notable()]))

    def follow_up(self, annealing: Annealing) -> list[Task]:
        spectra = self.target.space.points_at
        self.audited, self.known = annealing.estimate(), self.graph.log_z()[0]
        ends = spectra(annealing.points[::_ENDS]).sort(1).values
        self.graph.check_mirror(ends)
        seeds = self.thinned(torch.cat([spectra(annealing.seeds), ends]))
        return [Exploring(seeds, sparing=True), Quenching(ends[:: len(ends) // _QUENCHES].numpy())]

    def has_gained(self) -> bool:
        self.find_well()
        return self.graph.log_z()[0] > self.known + _GAIN

    def excess(self) -> float:
        """The audit's excess in log Z. One loop is too rough for a deficit to count."""
        return max(disagreement(self.audited, self.graph.log_z()), 0.0) if self.audited else 0.0

    def after_audit(self) -> list[Task]:
        return []

    def result(self) -> Vacua | None:
        if not (vacua := self.graph.vacua()):
            return None
        report = replace(self.report, vacua=len(vacua), audit_excess=self.excess())
        return replace(vacua, search=report, well=self.well)

    @staticmethod
    def completed(vacua: Vacua | None, chains: Chains, late: bool) -> Vacua | None:
        target, spectra = chains.target, chains.eigenvalues()[:, 0].cpu().numpy()
        graph = MinimaGraph(vacua.even if vacua else target.traits.even).attach(target, target.N)
        graph.check_mirror(torch.from_numpy(spectra))
        if vacua:
            remoteness = distances(spectra, vacua.centres, vacua.even).min(1)
            spectra = spectra[np.argsort(-remoteness, kind="stable")]
        spectra = spectra[:_QUENCHES]
        if vacua and graph.uneven:
            graph = MinimaGraph(even=False).attach(target, target.N)
            graph.add(-vacua.centres)
        elif vacua and graph.all_lead_to(spectra, vacua.centres):
            return vacua
        if vacua:
            graph.add(vacua.centres)
        known = graph.log_z()[0] if graph.found else -np.inf
        graph.add(spectra)
        for _ in itertools.takewhile(lambda _: graph.climb(), range(MOST_ROUNDS)):
            pass
        if not (vacua and (found := graph.vacua())):
            return graph.vacua()
        strayed = vacua.search.strayed or bool(late and graph.log_z()[0] > known + np.exp(RARE))
        report = replace(vacua.search, vacua=len(found), strayed=strayed)
        return replace(found, search=report, well=vacua.well)


@dataclass
class Minimising(Task, tag="minimising"):
    """Descend from these spectra. For `sparing`, see `MinimaGraph.add`."""

    spectra: Array = stored("spectra")
    coarse: bool = stored("coarse", False)
    sparing: bool = stored("sparing", False)

    doing = "minimising"

    def advance(
        self, found: MinimaFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        (found.first if self.coarse else found.graph).add(self.spectra, self.sparing)
        return []


@dataclass
class Climbing(Task, tag="climbing"):
    """Look at the neighbours of the minima, in rounds. The coarse graph needs only its peaks."""

    coarse: bool = stored("coarse", False)
    rounds: int = stored("rounds", 0)

    doing = "minimising"

    def advance(
        self, found: MinimaFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        self.rounds += 1
        if not self.coarse:
            return [self] if found.graph.climb() and self.rounds < MOST_ROUNDS else []
        if found.first.climb(margin=0) and self.rounds < _COARSE_ROUNDS:
            return [self]
        new = [peak for peak in found.first.peaks()[:_PHASES_REFINED] if not peak.refined]
        for peak in new:
            peak.refined = True
        refined = [x for peak in new for x in peak.cuts.refined(found.target.N)]
        return [Minimising(np.array(refined))] if new else []


@dataclass
class Exploring(Task, tag="exploring"):
    """Go from starts of the first graph to the peaks of the full one.

    If a minimum then shows that the action is not even, all begins again without the mirror.
    """

    spectra: Array = stored("spectra")
    sparing: bool = stored("sparing", False)
    begun: bool = stored("begun", False)

    def advance(
        self, found: MinimaFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        if not self.begun:
            self.begun, coarse = True, [Climbing(coarse=True)] * bool(found.coarse)
            return [Minimising(self.spectra, True, self.sparing), *coarse, Climbing(), self]
        if not (found.graph.uneven or found.first.uneven):
            return []
        minima = found.first.minima
        found.begin(even=False)
        return [Exploring(np.vstack([self.spectra, minima, -minima]))]


@dataclass
class Scattering(Task, tag="scattering"):
    """The search's own starts. They are tried `again` at full size if a few points lead nowhere."""

    again: bool = stored("again", False)

    def advance(
        self, found: MinimaFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        gas = found.first.gas
        if self.again:  # a function of the eigenvalues may forbid equal ones
            if found.graph.found or not (found.coarse and isinstance(gas, SymmetricGas)):
                return []
            found.coarse = None
            return [Exploring(starts.scattered(found.graph.gas, _STARTS_PER_DEGREE))]
        if found.request.between and found.graph.found and not found.graph.uneven:
            return []
        scattered = starts.scattered(gas, _STARTS_PER_DEGREE * gas.potential.degree)
        return [
            Exploring(np.vstack([scattered, found.thinned(found.probe)])),
            Scattering(again=True),
        ]


@dataclass
class LookingFar(Task, tag="looking far"):
    """Find out whether the action has a bottom, and whether its walls stand still."""

    def advance(
        self, found: MinimaFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        vacua, report, gas = found.graph.vacua(), found.report, found.graph.gas
        point = torch.from_numpy(vacua.centres[0]) if vacua else found.probe[0]
        report.falls, report.flat = far_out(found.target, point)
        if not vacua and report.falls and found.request.budget:
            raise InputError(NO_WELL)
        report.moving_walls = bool(vacua) and not gas.walls.hold_at(found.target.total, point)
        found.find_well()
        return []


@dataclass
class Quenching(Task, tag="quenching"):
    """If an audit's log Z is still unexplained, minimise some of its particles at full size."""

    spectra: Array = stored("spectra")

    def advance(
        self, found: MinimaFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        return [Minimising(self.spectra), Climbing()] if found.excess() > 0 else []
