"""The state of chains on a thermal circle, and what is measured on it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchmmc.chains.proposals import Outcome
from torchmmc.hermitian import dot
from torchmmc.spaces.time_lattice import modes_of
from torchmmc.spaces.virial import slope_is_complete
from torchmmc.spaces.whitening import Whitening
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.targets.observables import SCALARS


@dataclass(frozen=True)
class Field:
    """
    Attributes:
        modes: (chains, sites, D, N, N), as in `spaces/time_lattice.py`.
        potential, kinetic: (chains,), those parts of S.
    """

    modes: Tensor
    whitening: Whitening
    potential: Tensor
    kinetic: Tensor

    @classmethod
    def of(cls, modes: Tensor, whitening: Whitening, potential: Tensor) -> "Field":
        return cls(modes, whitening, potential, dot(modes * whitening.stiffness, modes) / 2)

    @property
    def angles(self) -> Tensor:
        return self.whitening.angles

    @cached_property
    def packed(self) -> Tensor:
        """The matrices of each site."""
        return modes_of(self.modes)

    @property
    def first_site(self) -> Tensor:
        return self.modes.sum(1) / math.sqrt(self.modes.shape[1])

    @property
    def action(self) -> Tensor:
        return self.kinetic + self.potential - self.whitening.repulsion

    def with_angles(self, angles: Tensor) -> "Field":
        return Field.of(self.modes, replace(self.whitening, angles=angles), self.potential)

    def updated(self, new: "Field", outcome: Outcome) -> "Field":
        whitening, choose = self.whitening, outcome.choose
        if new.whitening is not whitening:
            whitening = replace(whitening, angles=choose(new.angles, self.angles))
        parts = choose(new.potential, self.potential), choose(new.kinetic, self.kinetic)
        return Field(choose(new.modes, self.modes), whitening, *parts)

    def part(self, rows: Tensor) -> "Field":
        own = replace(self.whitening, angles=self.angles[rows], masses=self.whitening.masses[rows])
        return Field(self.modes[rows], own, self.potential[rows], self.kinetic[rows])

    def ascending(self) -> "Field":
        """To permute the angles, with the matrices' rows and columns, changes only the gauge."""
        angles, order = self.angles.sort(stable=True, dim=1)
        rows = order[:, None, None, :, None].expand_as(self.modes)
        return replace(self, modes=self.modes.gather(3, rows).gather(4, rows.mT)).with_angles(
            angles
        )


def energies(target: MechanicsTarget, field: Field) -> tuple[Tensor, Tensor]:
    """Two estimators of E/T. The first, by the virial theorem, has less noise; a wall spoils it."""
    primitive = target.freedoms / 2 - field.kinetic + field.potential
    if target.has_walls:
        return primitive, primitive
    slopes = target.potential_gradient(field.modes, precise=True)
    return field.potential + dot(field.modes, slopes) / 2, primitive


def field_observables(target: MechanicsTarget, field: Field) -> dict[str, Tensor]:
    """All but the eigenvalues. `energy` is NaN where a draw shows the virial theorem to fail."""
    lattice, n = target.lattice, target.N
    traces, powers, own = target.site_means(field.modes)
    moments = [traces.mean(1), *(powers / target.count).unbind(1), traces.abs().mean(1)]
    scalars = [*[field.action / n**2] * 2, *(moment / n for moment in moments)]
    row = dict(zip(SCALARS, scalars, strict=True))

    virial, primitive = energies(target, field)
    if not (target.has_walls or (target.compiled and target.compiled.polynomial)):
        virial = virial.where(slope_is_complete(target.static, field.first_site), math.nan)
    unit = lattice.temperature / n**2
    row |= {"energy": unit * virial, "extent": target.count * row["m2"]}
    row |= polyakov_loop(field.angles) if lattice.gauged else {}
    return row | own | {"primitive_energy": unit * primitive}


def polyakov_loop(angles: Tensor) -> dict[str, Tensor]:
    """|P|, and the angles between ±π with the phase of P taken out."""
    x, y = angles.cos().mean(1), angles.sin().mean(1)
    size = (x * x + y * y).sqrt()
    # The rounding of atan2 would depend on the batch.
    phase = 2 * (y / (size + x)).atan().nan_to_num(math.pi / 2)
    turned = (angles - phase[:, None] + math.pi).remainder(2 * math.pi) - math.pi
    return {"polyakov": size, "angles": turned.sort(1).values}
