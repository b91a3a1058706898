"""The fermions of a model on a thermal circle: their operator, their energy and their phase."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.actions.fermions import Fermions
from torchmmc.actions.mechanics import Mechanics
from torchmmc.data import FLATNESS, SOME_PHASES
from torchmmc.hermitian import dot, per_chain
from torchmmc.randomness import uniform
from torchmmc.spaces.circle import Circle, Field
from torchmmc.spaces.time_lattice import modes_of
from torchmmc.targets.operators import Trial
from torchmmc.targets.pseudofermions import log_determinant, noise_for, solution
from torchmmc.targets.site_operator import SiteOperator
from torchmmc.targets.time_operator import TimeOperator

_CHECKED = 8  # chains
_FAR, _FLAT = 1e3, 1e-14  # a size of matrices, and the rounding of V there
# A step takes a time in proportion to N times the width, and a phase to the cube of the width.
_AFFORDABLE, _SHARES = 600.0, (0.002, 0.1)


class TimeFermions:
    """`site` is the target of one time."""

    def __init__(self, action: Mechanics, space: Circle, site: Any) -> None:
        self.space, self.site, self.fermions = space, site, cast(Fermions, action._fermions)
        self.local = SiteOperator(action, space.site, lambda: site.compiled)
        self.exponent, self._free_sign = self.fermions.exponent, cast(Tensor | None, None)

    def operator(
        self, state: Field, masses: Tensor | None = None, rough: bool = False
    ) -> TimeOperator:
        """M at this state, with the `masses` of W. A `rough` one has the forces' precision."""
        masses = torch.ones_like(state.energy) if masses is None else masses
        own = modes_of(state.coordinates), self.exponent, rough and self.site.precision.single
        return TimeOperator(self.local, *own, self.space.lattice, state.angles, masses)

    def check(self) -> None:
        """Refuse an operator that cannot be that of fermions in time."""
        trial = Trial(self.local.action, self.site.space.physical(self.site.finite_probes))
        trial.require_linear()
        if self.fermions.pfaffian:
            trial.pairs_by_trace(must=True)
        if self.space.lattice.gauged:
            trial.require_covariant()
        self.local.require_differentiable()

    def confirm(self, state: Field) -> None:
        """Check the compiled operator where the chains are."""
        self.local.confirm(state.first_site[:_CHECKED])

    def _rough(self, state: Field, noise: Tensor) -> TimeOperator:
        operator = self.operator(state, rough=True)
        return replace(operator, masses=operator.typical_masses(noise))

    def log_weight(self, state: Field, generator: torch.Generator) -> Tensor:
        """An unbiased estimate of the log of the modulus of the fermions' factor."""
        one, other = (noise_for(self.operator(state), generator) for _ in range(2))
        operator = self._rough(state, other)
        whole = self.exponent / 2 * log_determinant(operator, one) - operator.free_action()
        return whole - operator.of_absent_traces()

    @cached_property
    def has_flat_directions(self) -> bool:
        """Whether V does not confine matrices that commute. Fermions may then let them escape."""
        probe = self.site.space.physical(self.site.space.pack(self.site.space.probes()[2:]))
        diagonal = torch.diag_embed(probe.diagonal(dim1=-2, dim2=-1))
        near, far, whole = self.site.energy(torch.cat([diagonal, _FAR * diagonal, _FAR * probe]))
        return bool((far - near).abs() < _FLAT * whole)

    def _flatness(self, state: Field, generators: list[torch.Generator]) -> Tensor:
        """V of random matrices of the same size, over that of the state."""
        x, space = state.first_site, self.site.space
        others = space.physical(space.pack(torch.cat([space.random(g, 1) for g in generators])))
        sizes = (dot(x, x) / dot(others, others)).sqrt()
        return cast(Tensor, self.site.fast_energy(per_chain(sizes, x) * others) / state.potential)

    def measured(self, row: dict[str, Tensor], state: Field) -> dict[str, Tensor]:
        """A row of observables with the fermions' share of the energy, and some of the phases.

        Each state seeds its own random numbers, so that a draw's values depend on nothing else.
        """
        seeds, device = state.energy.view(torch.int64).tolist(), state.energy.device
        generators = [torch.Generator(device).manual_seed(hash(seed) % 2**32) for seed in seeds]
        one = self.operator(state.rows(slice(1)))
        noise = torch.cat([noise_for(one, generator) for generator in generators])
        operator = self._rough(state, noise)
        whole, scaling = operator.traces(noise, solution(operator, operator.source(noise)))
        unit = self.exponent * self.space.lattice.temperature / self.space.N**2
        phases = torch.full_like(state.energy, torch.nan)
        for k, generator in enumerate(generators):
            if uniform(generator, ()) < self._share_with_a_phase:
                phases[k] = self.phase(state.rows(slice(k, k + 1)))[0]
        if self.has_flat_directions:
            row = row | {FLATNESS: self._flatness(state, generators)}
        return row | {
            "energy": row["energy"] - unit * (whole + scaling / 2),
            "primitive_energy": row["primitive_energy"] - unit * whole,
            SOME_PHASES: phases,
        }

    @cached_property
    def _share_with_a_phase(self) -> float:
        """The share of the draws for which a dense matrix is affordable."""
        width = self.space.sites * self.fermions.width
        share = min(_AFFORDABLE * self.space.N / width**2, _SHARES[1])
        return share * (share > _SHARES[0])

    def phase(self, state: Field) -> Tensor:
        """θ, from the dense matrix. It is zero for the derivative alone."""
        whole = replace(self.fermions, shape=(self.space.sites, *self.fermions.shape))
        if self._free_sign is None:
            at_rest = self.operator(replace(state, angles=0 * state.angles))
            self._free_sign = whole.sign(at_rest.dense(with_local=False)[:1], by_trace=True)
        signs = whole.sign(self.operator(state).dense(), by_trace=True)
        return self.fermions.power * (signs / self._free_sign).angle()
