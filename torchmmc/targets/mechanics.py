"""The target of matrix quantum mechanics."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.actions.base import Action, unbounded
from torchmmc.actions.mechanics import Mechanics, lattice_of
from torchmmc.backends.compilation import Compilation
from torchmmc.backends.compiled import program_of
from torchmmc.compiler.program import Program
from torchmmc.compiler.rows import NotCompiled
from torchmmc.errors import InputError
from torchmmc.hermitian import pack, per_chain, random_hermitian, squared_norm, trace, unpack
from torchmmc.machine import CPU
from torchmmc.spaces.site_means import Sites, at_sites
from torchmmc.spaces.time_lattice import (
    TimeLattice,
    angle_differences,
    angle_repulsion,
    modes_of,
)
from torchmmc.spaces.traces import matrix_traces
from torchmmc.targets.symmetries import alike
from torchmmc.targets.target import Target
from torchmmc.targets.validation import with_single_force


class _Static(Action):
    """V/T, the action of matrices that do not depend on time, plus `spring` · Σ tr X²/2."""

    def __init__(self, mechanics: Mechanics, spring: float) -> None:
        super().__init__(mechanics.N, mechanics.matrices, mechanics.traceless)
        self.mechanics, self.spring = mechanics, spring

    def forward(self, phi: Tensor) -> Tensor:
        held = self.spring / 2 * squared_norm(phi).sum(1) if self.spring else 0
        return held + self.mechanics.potential(phi) / self.mechanics.temperature


class MechanicsTarget(Target):
    """A chain's matrices are one stack: those of each site in turn, and last diag(α).

    Traceless matrices have no trace in these chains. Without a gauge field, α is zero.
    """

    has_time = True
    action: Mechanics
    lattice: TimeLattice

    def __init__(self, action: Mechanics, device: torch.device, single_force: bool) -> None:
        super().__init__(action, device, single_force)
        self.lattice = lattice = lattice_of(action)
        self.field_shape = (lattice.sites, *self.shape)
        self.shape = (lattice.sites * self.count + 1, self.N, self.N)
        if self.traceless is not None:
            self.traceless = torch.tensor([*action.traceless * lattice.sites, False], device=device)
        self.freedoms = lattice.sites * (self.count * self.N**2 - sum(action.traceless))
        self.own_observables = ("energy", "extent", "primitive_energy")
        self.own_observables += ("polyakov", "angles") * lattice.gauged
        self.sites = Sites(lattice, self.N, action.traceless)
        # Compiled, a built-in model's observables cost far less than they do through an `Observer`.
        self.measures_own = type(action).observables.__module__.startswith("torchmmc.")
        one = self.identity.expand(1, *self.field_shape[1:]) + 0j
        self._measured = list(self.action._at_one_time(one)) * self.measures_own
        self.own_observables += tuple(self._measured)
        self._width = self.count + 3 + len(self._measured)
        # Of tr X^k for each matrix: a trace that the model pins is zero, not rounding noise.
        pinned = [
            [flag and k in (1, 3 * (self.N == 2)) for k in range(5)] for flag in action.traceless
        ]
        self._alive = 1 - self.identity.new_tensor(pinned)

    @cached_property
    def static(self) -> Target:
        """The potential's part of S is the mean of this target's energy over the sites."""
        return self.static_with(0.0)

    def static_with(self, spring: float) -> Target:
        double = Target(_Static(self.action, spring), self.device, False)
        return with_single_force(double, double.probes()) if self.single_wanted else double

    @cached_property
    def compilation(self) -> Compilation:
        return self.static.compilation

    def shown(self, phi: Tensor) -> Tensor:
        return phi[:, :-1].unflatten(1, self.field_shape[:2])

    def angles(self, phi: Tensor) -> Tensor:
        return phi[:, -1].diagonal(dim1=1, dim2=2).real.double() * self.lattice.gauged

    def stacked(self, fields: Tensor, angles: Tensor) -> Tensor:
        """From what `shown` and `angles` give."""
        return torch.cat([fields.flatten(1, 2), torch.diag_embed(angles).to(fields)[:, None]], 1)

    def spread_angles(self, share: float) -> Tensor:
        """(1, N), evenly over this share of the circle."""
        places = torch.arange(self.N, dtype=torch.float64, device=self.device) - (self.N - 1) / 2
        return 2 * math.pi * share / self.N * places[None] * self.lattice.gauged

    @property
    def given_shapes(self) -> list[tuple[int, ...]]:
        return [self.field_shape[1:], self.field_shape]

    def start_shapes(self, chains: int) -> list[tuple[int, ...]]:
        shapes = [*self.given_shapes, (1, *self.field_shape), (chains, *self.field_shape)]
        return shapes + [(self.N,), (self.N, self.N)] * (self.count == 1)

    def from_given(self, phi: Tensor) -> Tensor:
        """Matrices that do not depend on time are repeated. The angles begin close together."""
        fields = phi.expand(len(phi) if phi.ndim == 5 else 1, *self.field_shape)
        return self.stacked(fields, self.spread_angles(0.1).expand(len(fields), -1))

    def potential(self, modes: Tensor) -> Tensor:
        """a Σ_t V, compiled where it can be."""
        energy, program = self.static.fast_energy, self.compiled.value if self.compiled else None
        values = self.sites.means(energy, program, modes)[:, 0]
        if program and (walls := ~values.isfinite()).any():  # as in `Compilation.values`
            values[walls] = self.sites.means(energy, None, modes[walls])[:, 0]
        return values

    def potential_gradient(self, modes: Tensor, precise: bool = False) -> Tensor:
        compilation, compiled = self.compilation, self.compiled
        if precise:
            return self.sites.slopes(compilation.precise_gradient, compilation.precise_slope, modes)
        return self.sites.slopes(
            self.static.fast_gradient, compiled.slope if compiled else None, modes
        )

    def _traces(self, packed: Tensor) -> Tensor:
        """(batch, k) of one time: tr X of each matrix, Σ tr X², X³ and X⁴, and the model's own."""
        phi = unpack(packed)
        traces = matrix_traces(phi, 4) * self._alive
        own = self.action._at_one_time(phi) if self._measured else {}
        return torch.cat(
            [
                traces[..., 1],
                traces[..., 2:].sum(1),
                *(own[name][:, None] for name in self._measured),
            ],
            1,
        )

    @cached_property
    def _traces_program(self) -> Program | None:
        """Where the potential is compiled, and if it agrees with torch."""
        if not (self.compiled and self.sites.in_lanes):
            return None
        generator = torch.Generator(CPU).manual_seed(0)
        modes = pack(random_hermitian(generator, (1, *self.field_shape)))
        with contextlib.suppress(NotCompiled):
            program, width = program_of(self._traces, modes[0, :1]), self._width
            ours, theirs = (
                self.sites.means(self._traces, p, modes, width) for p in (program, None)
            )
            return program if torch.allclose(ours, theirs, 1e-10, 1e-10) else None
        return None

    def site_means(self, modes: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Of tr X for each matrix; of Σ tr X², X³ and X⁴; and of a built-in model's observables."""
        means = self.sites.means(self._traces, self._traces_program, modes, self._width)
        traces, powers, own = means.split([self.count, 3, len(self._measured)], 1)
        return traces, powers, dict(zip(self._measured, own.unbind(1), strict=True))

    def energy(self, packed: Tensor) -> Tensor:
        """S, by torch alone."""
        fields, angles = self.shown(self.physical(packed.double())), self.angles(packed)
        stiffness = self.lattice.stiffness(self.N, angle_differences(angles)).unsqueeze(2)
        kinetic = (stiffness * modes_of(fields).square()).flatten(1).sum(1) / 2
        action = kinetic + at_sites(self.static.energy, fields).mean(1)
        return action - angle_repulsion(angles) if self.lattice.gauged else action

    def gradient(self, packed: Tensor) -> Tensor:
        """Of the potential at each site: trajectories follow the kinetic term exactly."""
        return at_sites(self.static.gradient, self.shown(packed))

    def formula(self, phi: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        return self.action.potential, self.shown(self._own_copy(phi))[:, 0].contiguous()

    @property
    def mass_kind(self) -> str:
        return "modes"

    @cached_property
    def even(self) -> bool:
        return self.static.even

    @cached_property
    def has_walls(self) -> bool:
        return self.static.has_walls

    def check_form(self) -> None:
        name, static = type(self.action).__name__, self.static
        if self.lattice.gauged and not static.invariant:
            raise InputError(
                f"{name}.potential changes under X → UXU†, so it cannot be gauged; make it "
                "invariant, or use gauged=False"
            )
        generator = torch.Generator(CPU).manual_seed(0)
        noise = random_hermitian(generator, (self.count + 1, *static.shape)).to(self.device)
        probe = static.finite_probes[2]
        x = static.physical(pack(probe + 0.1 * probe.abs().max() * noise))
        if static.has_walls:  # they may hold what V leaves free
            return

        slopes = static.precise.gradient(x)

        def values(packed: Tensor) -> Tensor:
            return self.action.potential(unpack(packed))

        def is_free(way: Tensor) -> bool:
            """By values, near and far, since autograd may not see all of V."""
            sizes = x.new_tensor([1, 30, -1e3]).repeat_interleave(len(x)) * x.abs().max()
            moved = x.repeat(3, 1, 1, 1) + per_chain(sizes, x) * way
            return alike(values(moved), values(x).repeat(3), 1e-6, 1e-300)

        level = slopes.abs().amax((0, 2, 3)) <= 1e-13 * slopes.abs().max()
        for index, only in enumerate(torch.eye(self.count, dtype=x.dtype, device=self.device)):
            if level[index] and is_free(only[:, None, None] * x[0]):
                raise unbounded(f"{name}.potential leaves matrix {index + 1} free; give it a mass")
        own = x.new_tensor([not flag for flag in self.action.traceless]).bool()
        if own.any():
            way = x.new_zeros(self.count)
            way[own] = torch.linalg.svd(trace(slopes)[:, own]).Vh[-1]
            if is_free(way[:, None, None] * self.identity):
                raise unbounded(f"{name}.potential leaves a trace free; use traceless=True")
