"""The space of matrices on a thermal circle, with the angles α of their holonomy.

A point is one stack of packed matrices: those of each site in turn, and last diag(α). So starts,
draws and checkpoints need no special case. HMC moves the modes of `time_lattice.py` at fixed
angles, and `moves/angles.py` moves the angles. The terms are those of one site, and enter the
action as their mean over the sites.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.backends.compiled import Runner
from torchmmc.backends.eager import EAGER
from torchmmc.backends.integrators import Integrator
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Function, InTime, Steps, System
from torchmmc.errors import InputError
from torchmmc.hermitian import dot, pack, trace, unpack
from torchmmc.randomness import uniform
from torchmmc.saving import stored
from torchmmc.spaces.base import SCALARS, Space
from torchmmc.spaces.circle_observables import Measures, OneTime, polyakov_loop
from torchmmc.spaces.holonomy import HolonomyTerm
from torchmmc.spaces.landscape import Decomposition, Landscape, Spectrum
from torchmmc.spaces.matrices import Hermitian
from torchmmc.spaces.site_means import Sites, at_sites
from torchmmc.spaces.spectra import spectra
from torchmmc.spaces.state import State
from torchmmc.spaces.terms import Terms
from torchmmc.spaces.time_lattice import TimeLattice, angle_differences, angle_repulsion, modes_of
from torchmmc.spaces.virial import slope_is_complete
from torchmmc.spaces.well import Well
from torchmmc.spaces.whitening import Whitening


@dataclass
class Field(State):
    """The state of chains on a thermal circle.

    Its coordinates are the modes, and its energy is the kinetic term plus the `potential`.

    The angles are ascending. `masses`, `path` and `spring` are the tuning of `Whitening`.
    """

    potential: Tensor = stored("potential")
    angles: Tensor = stored("angles")
    masses: Tensor = field(kw_only=True)
    path: Tensor | None = field(default=None, kw_only=True)
    spring: float = field(default=0.0, kw_only=True)
    gauged: bool = field(kw_only=True)
    term: HolonomyTerm | None = field(default=None, kw_only=True)

    @property
    def part(self) -> Tensor:
        return self.potential

    def term_at(self, angles: Tensor) -> Tensor | float:
        """The user's term in the holonomy. On the path to the static model it fades as s²."""
        if self.term is None:
            return 0.0
        return self.term(angles) * (1 if self.path is None else self.path.square())

    @property
    def cost(self) -> Tensor:
        if not self.gauged:
            return self.energy
        return self.energy + self.term_at(self.angles) - angle_repulsion(self.angles)

    @property
    def first_site(self) -> Tensor:
        return self.coordinates.sum(1) / math.sqrt(self.coordinates.shape[1])


class Circle(Hermitian):
    """Matrices at each site of a thermal circle, and the angles.

    Its chains are in double precision, and traceless matrices have no trace in them.

    Args:
        site: the space of one time's matrices.
        measured: a built-in model's observables at one time, which are then compiled with ours.
        term: a user's term in the holonomy. Only that can see the mean of the angles.
        has_fermions: whether the weight has a further factor, which no state's `cost` includes.
    """

    def __init__(
        self,
        site: Hermitian,
        lattice: TimeLattice,
        measured: OneTime | None,
        term: HolonomyTerm | None = None,
        has_fermions: bool = False,
    ) -> None:
        flags = [*site.flags * lattice.sites, False]
        super().__init__(site.N, len(flags), flags, site.device)
        self.site, self.lattice, self.count, self.sites = site, lattice, site.count, lattice.sites
        self.term, self.has_fermions = term, has_fermions
        self.field_shape = (lattice.sites, *site.shape)
        self.freedoms = lattice.sites * (site.count * site.N**2 - sum(site.flags))
        self.grid = Sites(lattice, site.N, site.flags)
        self.measures, self.measures_action = Measures(site, self.grid, measured), bool(measured)

    @property
    def joins_moves(self) -> bool:  # type: ignore[override]
        return self.term is None and not self.has_fermions

    @cached_property
    def own_observables(self) -> tuple[str, ...]:  # type: ignore[override]
        names = (
            "energy",
            "extent",
            "primitive_energy",
            *("polyakov", "angles") * self.lattice.gauged,
        )
        return *names, *self.measures.names

    def shown(self, phi: Tensor) -> Tensor:
        return phi[:, :-1].unflatten(1, self.field_shape[:2])

    def observed_by(self, function: Callable[..., Any]) -> Callable[[Tensor], Any]:
        """An observable also gets the `angles`, or the `holonomy`, if it has such a parameter."""
        wanted = _parameters(function) & {"angles", "holonomy"}
        if wanted and not self.lattice.gauged:
            raise InputError(f"an observable asks for the {min(wanted)} of an ungauged model")

        def value(phi: Tensor) -> Any:
            angles = self.angles(phi)
            given = {"angles": angles, "holonomy": torch.diag_embed(torch.exp(1j * angles))}
            return function(self.shown(phi).clone(), **{key: given[key] for key in wanted})

        return value

    def probes_from(self, phi: Tensor) -> Tensor:
        """The first site has these matrices, and the others a little of the rest of the batch."""
        fields = torch.stack([phi.lerp(phi.roll(t, 0), 0.1) for t in range(self.sites)], 1)
        return self.stacked(fields, (self.spread_angles(0.6) + 0.3).expand(len(phi), -1))

    def one_site(self, points: Tensor) -> Tensor:
        return self.shown(points)[:, 0]

    def nearness(self, well: Well, points: Tensor) -> Tensor:
        """The walls hold the matrices of every site."""
        return at_sites(lambda x: self.site.nearness(well, x), self.shown(points)).amax(1)

    def at_sites(self, coordinates: Tensor, every: bool) -> Tensor:
        sites = modes_of(coordinates)
        return sites.flatten(0, 1) if every else sites[:, 0]

    def angles(self, points: Tensor) -> Tensor:
        return points[:, -1].diagonal(dim1=1, dim2=2).real.double() * self.lattice.gauged

    def stacked(self, fields: Tensor, angles: Tensor) -> Tensor:
        """The stack of all matrices and the angles, from what `shown` and `angles` give."""
        return torch.cat([fields.flatten(1, 2), torch.diag_embed(angles).to(fields)[:, None]], 1)

    def spread_angles(self, share: float) -> Tensor:
        """Angles (1, N) that are spread evenly over this share of the circle."""
        places = torch.arange(self.N, dtype=torch.float64, device=self.device) - (self.N - 1) / 2
        return 2 * math.pi * share / self.N * places[None] * self.lattice.gauged

    @property
    def given_shapes(self) -> list[tuple[int, ...]]:
        return [self.site.shape, self.field_shape]

    def from_given(self, phi: Tensor) -> Tensor:
        """The stack for a user's start.

        Matrices that do not depend on time are repeated. The angles begin close together: so
        close that the kinetic term is thermal, or it would tear a large background apart.
        """
        fields = phi.expand(len(phi) if phi.ndim == 5 else 1, *self.field_shape)
        angles = self.spread_angles(0.1).to(phi.device)
        squares = fields.abs().square().mean(1).sum(1).triu(1).sum((1, 2))
        kinetic = self.N * self.lattice.temperature * squares * 2 * angles.var() + 1e-300
        return self.stacked(fields, angles * (self.N**2 / 2 / kinetic).clamp(max=1).sqrt()[:, None])

    @property
    def sizes(self) -> dict[str, int]:
        return self.site.sizes | {"model.sites": self.sites}

    @property
    def bytes_each(self) -> int:
        return self.site.bytes_each + 200 * (self.sites - 1) * self.count * self.N**2

    def described(self) -> dict[str, Any]:
        own: dict[str, Any] = {"lattice": asdict(self.lattice)}
        own |= {"fermions_in_time": True} if self.has_fermions else {}
        if self.term:
            self.check()
            heated = self.term.energy(self.term.probes(self.device)).any()
            own["holonomy_term"] = {"has_temperature": bool(heated)}
        return self.site.described() | own

    def check(self) -> None:
        if self.term:
            self.term.check(self.device)

    def whitening(self, state: Any) -> Whitening:
        return Whitening(self.grid, state.angles, state.masses, state.path, state.spring)

    def system(self, terms: Terms, state: State, mass: Mass, integrator: Integrator) -> System:
        """The system of HMC, whose mass is always that of the state."""
        own = self.whitening(state)

        def energy(modes: Tensor) -> Tensor:
            return own.kinetic_term(modes) + self.grid.potential(terms, modes)

        def kick(modes: Tensor) -> Tensor:
            slopes = self.grid.potential_gradient(terms, modes)
            return slopes.addcmul_(own.mass_terms[:, 1:], modes, value=-1)

        backend = terms.compilation.backend if self.grid.in_lanes else EAGER
        held = InTime(self.grid.grid, own.angles, own.mass_terms.flatten(2), own.path, own.spring)
        return System(energy, kick, own, integrator, backend, in_time=held)

    def energy(self, terms: Terms, points: Tensor) -> Tensor:
        fields, angles = self.shown(self.physical(points.double())), self.angles(points)
        stiffness = self.lattice.stiffness(self.N, angle_differences(angles)).unsqueeze(2)
        kinetic = (stiffness * modes_of(fields).square()).flatten(1).sum(1) / 2
        action = kinetic + at_sites(terms.total, fields).mean(1)
        action = action + self.term(angles) if self.term else action
        return action - angle_repulsion(angles) if self.lattice.gauged else action

    def changed(self, state: Any, **changes: Any) -> Field:
        """A field with other values, and the kinetic term that they give."""
        new: Field = replace(state, spectra=None, **changes)
        new.energy = new.potential + self.whitening(new).kinetic_term(new.coordinates)
        return new

    def with_modes(self, terms: Terms, state: State, modes: Tensor, **changes: Any) -> Field:
        potential = self.grid.potential(terms, modes)
        return self.changed(state, coordinates=modes, potential=potential, **changes)

    def state_at(self, terms: Terms, points: Tensor, like: Any = None) -> Field:
        """The state at these points. Angles that coincide or span over 2π are replaced."""
        modes = self.grid.remove_traces(modes_of(self.shown(points.double())))
        angles = self.angles(points)
        modes, angles = _ascending(
            modes, angles.where(are_apart(angles)[:, None], self.spread_angles(0.5))
        )
        masses = modes.new_full((len(modes), 2, self.count), self.lattice.temperature**2)
        fixed: dict[str, Any] = {"masses": masses, "gauged": self.lattice.gauged, "term": self.term}
        like = like or Field(modes, modes, modes, angles, **fixed)
        return self.with_modes(terms, like, modes, angles=angles)

    def points(self, state: Any) -> Tensor:
        return self.stacked(modes_of(state.coordinates), state.angles)

    def visited(self, state: Any, steps: Steps) -> State:
        if steps.length > 1:
            chains = torch.arange(len(state.energy), device=self.device)
            state = state.rows(chains.repeat_interleave(steps.length))
        new = replace(state, coordinates=steps.visited, energy=steps.energy, spectra=None)
        if steps.part is not None:
            return cast(State, replace(new, potential=steps.part, angles=steps.angles))
        # The traces that the model lacks are rounding, which would grow from step to step.
        kinetic = self.whitening(new).kinetic_term(self.grid.remove_traces(steps.visited))
        return cast(State, replace(new, potential=steps.energy - kinetic))

    def with_matrices(self, terms: Terms, state: State, phi: Tensor) -> State:
        """The state with other matrices and the same angles.

        What the move does to a trace that the model lacks is dropped.
        """
        return self.with_modes(terms, state, self.grid.remove_traces(modes_of(pack(phi))))

    def decomposed(
        self, terms: Terms, state: Any, index: int, keeps_vectors: bool, generator: torch.Generator
    ) -> Decomposition:
        """The state taken apart for moves of the angles.

        The eigenvalues are the angles, at fixed matrices. Their mean is within ±π.
        """

        def action(angles: Tensor) -> Tensor:
            inside = are_apart(angles) & (angles.mean(1).abs() < math.pi)
            energy = self.changed(state, angles=angles).energy + state.term_at(angles)
            return energy.where(inside, math.inf)

        def composed(new: Spectrum) -> State:
            modes, angles = _ascending(state.coordinates, new.eigenvalues)
            return self.changed(state, coordinates=modes, angles=angles)

        angles = self._with_phase(state.angles, generator)
        landscape = Landscape(action, repulsion=angle_repulsion)
        spectrum = Spectrum.on(landscape, angles)
        return Decomposition(spectrum, landscape, composed, lambda _, new: 0 * new[:, 0])

    def _with_phase(self, angles: Tensor, generator: torch.Generator) -> Tensor:
        """The angles with their mean within ±π. Where S does not see it, it is drawn anew."""
        if self.term is None:
            angles = angles + 2 * math.pi * uniform(generator, (len(angles), 1))
        return around_zero(angles)

    def matrices(self, state: Any, generator: torch.Generator) -> Tensor:
        angles = self._with_phase(state.angles, generator) * self.lattice.gauged
        return unpack(self.stacked(modes_of(state.coordinates), angles))

    def eigenvalues(self, state: Any) -> Tensor:
        """The eigenvalues of the matrices at the first site."""
        return spectra(state.first_site)

    def action(self, state: State) -> Tensor:
        return state.cost

    def varied(
        self, spaces: Sequence[Space], totals: Function, runner: Runner | None, state: Any
    ) -> Tensor:
        kinetic = (state.energy - state.potential) / self.lattice.temperature
        rest = [
            kinetic * other.lattice.temperature + (other.term(state.angles) if other.term else 0)
            for other in cast(Sequence[Circle], spaces)
        ]
        potentials = self.grid.means(totals, runner, state.coordinates, len(spaces))
        return potentials + torch.stack(rest, 1)

    def energies(self, terms: Terms, state: Any) -> tuple[Tensor, Tensor]:
        """Two estimators of E/T. The first, the virial one, has less noise; a wall spoils it."""
        term = self.term.energy(state.angles) if self.term else 0
        primitive = self.freedoms / 2 - state.energy + 2 * state.potential + term
        if terms.has_walls:
            return primitive, primitive
        slopes = self.grid.potential_gradient(terms, state.coordinates, precise=True)
        return state.potential + dot(state.coordinates, slopes) / 2 + term, primitive

    def observables(self, terms: Terms, state: Any) -> dict[str, Tensor]:
        """The observables. `energy` is NaN where a draw shows the virial theorem to fail."""
        n, compiled = self.N, terms.compilation.compiled
        traces, powers, own = self.measures.means(compiled, state.coordinates)
        moments = [traces.mean(1), *(powers / self.count).unbind(1), traces.abs().mean(1)]
        scalars = [*[state.cost / n**2] * 2, *(moment / n for moment in moments)]
        row = dict(zip(SCALARS, scalars, strict=True))
        virial, primitive = self.energies(terms, state)
        if not (terms.has_walls or (compiled and compiled.polynomial)):
            virial = virial.where(slope_is_complete(terms, state.first_site), math.nan)
        unit = self.lattice.temperature / n**2
        row |= {"energy": unit * virial, "extent": self.count * row["m2"]}
        row |= polyakov_loop(state.angles) if self.lattice.gauged else {}
        return (
            row
            | own
            | {"primitive_energy": unit * primitive, "eigenvalues": self.eigenvalues(state)}
        )

    def gauges(self, terms: Terms, state: State, coordinates: Tensor) -> Tensor:
        modes = coordinates.unflatten(0, (-1, len(state.energy)))
        kinetic = (modes.square() * self.whitening(state).stiffness).flatten(2).sum(2).flatten() / 2
        potential, t1 = self.grid.potential(terms, coordinates), trace(coordinates[:, 0]).sum(1)
        return torch.stack([kinetic + potential, t1, dot(coordinates, coordinates), potential], 1)


def _parameters(function: Callable[..., Any]) -> set[str]:
    """The names of a function's parameters after the first."""
    own = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        return set(list(inspect.signature(own).parameters)[1:])
    except ValueError:  # torch's own functions have no signature
        return set()


def around_zero(angles: Tensor) -> Tensor:
    """The same holonomy and links, up to a phase that cancels, with the mean angle within ±π."""
    return angles - 2 * math.pi * (angles.mean(1, keepdim=True) / (2 * math.pi)).round()


def are_apart(angles: Tensor) -> Tensor:
    """Whether no two angles coincide, and their spread is below 2π."""
    ascending = angles.sort(1).values
    return (ascending.diff(dim=1) > 0).all(1) & (ascending[:, -1] - ascending[:, 0] < 2 * math.pi)


def _ascending(modes: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """The same configuration with its angles in ascending order.

    To permute the angles, with the matrices' rows and columns, changes only the gauge.
    """
    angles, order = angles.sort(stable=True, dim=1)
    rows = order[:, None, None, :, None].expand_as(modes)
    return modes.gather(3, rows).gather(4, rows.mT), angles
