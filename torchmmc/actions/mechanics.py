"""Matrix quantum mechanics: matrices on a thermal circle, with a static, diagonal gauge field."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmmc import checks
from torchmmc.actions.base import Action, is_built_in
from torchmmc.actions.fermions import Fermions
from torchmmc.errors import InputError
from torchmmc.hermitian import squared_norm
from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.spaces.holonomy import HolonomyTerm
from torchmmc.spaces.matrices import Hermitian
from torchmmc.spaces.time_lattice import DERIVATIVES, TimeLattice, angle_repulsion

_HOTTEST = 1e30  # far beyond, or as far below 1, the powers of the spacing are out of range


class Mechanics(Action):
    """S = Σ_t [N Σ_I tr (DX_I)²/2a + a V(X(t))] − Σ_{i<j} 2 log|sin((α_i − α_j)/2)|.

    Subclass it and write `potential`, and perhaps a `holonomy_term`. The lattice spacing is
    a = 1/(temperature · sites).

    Args:
        matrices: how many there are at each time.
        gauged: whether every link is U = diag(exp(iα/sites)), with the angles α sampled too.
            Otherwise U = 1.
        derivative: `forward` for DX(t) = U X(t+1) U† − X(t), or `three_point` for
            −½ U² X(t+2) U†² + 2 U X(t+1) U† − (3/2) X(t).
        traceless: one flag, or one for each matrix.
        fermions: matrices ψ(t) that are antiperiodic in time. Their operator is M = K + aY, where
            the method `dirac(self, x, psi)` applies Y at one time. K is the derivative D, or for a
            Pfaffian [[0, −D†], [D, 0]] on the two halves of ψ.
    """

    matrices: int
    _legend = "S = Σ_t [N Σ_I tr (DX_I)²/2a + a V], with a = 1/(temperature · sites)"

    def __init__(
        self,
        N: int,
        matrices: int = 1,
        sites: int = 16,
        temperature: float = 1.0,
        gauged: bool = True,
        derivative: str = "forward",
        traceless: bool | Sequence[bool] = True,
        fermions: Fermions | None = None,
    ) -> None:
        super().__init__(N, checks.whole("model.matrices", matrices, 1), traceless, fermions)
        if fermions:
            _require_a_derivative(fermions, self.N)
        self.sites, self.temperature = sites, temperature
        self.gauged, self.derivative = gauged, derivative
        lattice = lattice_of(self)
        self.sites, self.temperature = lattice.sites, lattice.temperature

    def potential(self, x: Tensor) -> Tensor:
        """V, real and of shape (...,), for one time's Hermitian matrices (..., matrices, N, N)."""
        raise NotImplementedError("a Mechanics must define potential(self, x)")

    def holonomy_term(self, angles: Tensor) -> Tensor:
        """W, which is added to S: real and of shape (...,), for the holonomy's angles (..., N)."""
        return torch.zeros_like(angles[..., 0])

    def _at_one_time(self, x: Tensor) -> dict[str, Tensor]:
        """The quantities of one time whose means are a built-in model's `observables`."""
        return {}

    def _make_space(self, device: torch.device) -> Space:
        site = Hermitian(self.N, self.matrices, self.traceless, device)
        measured = self._at_one_time if is_built_in(type(self).observables) else None
        lattice, term = lattice_of(self), None
        if type(self).holonomy_term is not Mechanics.holonomy_term:
            term = HolonomyTerm(self, lattice)
        return Circle(site, lattice, measured, term, bool(self._fermions and self._fermions.power))

    def forward(self, phi: Tensor, angles: Tensor | None = None) -> Tensor:
        """S for `phi` (chains, sites, matrices, N, N) and `angles` (chains, N); without, U = 1."""
        alpha = phi.real.new_zeros(len(phi), self.N) if angles is None else angles
        u = torch.exp(1j * alpha / self.sites)
        link = (u[:, :, None] * u[:, None].conj())[:, None, None]  # U X U† = link · X
        terms = enumerate(DERIVATIVES[self.derivative])
        dx = torch.stack([c * link**k * phi.roll(-k, 1) for k, c in terms]).sum(0)
        a = 1 / (self.temperature * self.sites)
        potential = self.potential(phi.flatten(0, 1).clone()).view(len(phi), -1)
        action = (self.N * squared_norm(dx).sum(2) / (2 * a) + a * potential).sum(1)
        if angles is None:
            return action
        return action + self.holonomy_term(angles) - angle_repulsion(angles)


def _require_a_derivative(fermions: Fermions, n: int) -> None:
    shape = tuple(fermions.shape)
    if shape[-2:] != (n, n):
        raise InputError(
            f"on a thermal circle, the fermions' shape must end in {n, n}, not {shape}"
        )
    if fermions.pfaffian and (len(shape) < 3 or shape[0] % 2):
        raise InputError(
            "on a thermal circle, the fermions of a Pfaffian need a first axis with two halves, "
            f"before those of the matrices; their shape is {shape}"
        )
    if fermions.power < 0:
        raise InputError("on a thermal circle, the fermions' power must not be negative")


def lattice_of(action: Mechanics) -> TimeLattice:
    """The lattice of time that a model's present attributes describe, checked."""
    derivative = checks.choice("model.derivative", action.derivative, DERIVATIVES)
    sites, least = checks.whole("model.sites", action.sites, 1), len(DERIVATIVES[derivative])
    if sites < least:
        raise InputError(
            f"model.derivative={derivative} needs model.sites of at least {least}, not {sites}"
        )
    temperature = checks.positive("model.temperature", action.temperature)
    if not 1 / _HOTTEST <= temperature <= _HOTTEST:
        raise InputError(
            f"model.temperature must lie between {1 / _HOTTEST:g} and {_HOTTEST:g}, not "
            f"{temperature:g}; write the model in other units"
        )
    return TimeLattice(sites, temperature, derivative, checks.flag("model.gauged", action.gauged))
