"""The BFSS model, with a mass and the BMN deformation, with or without its fermions."""

from torch import Tensor

from torchmmc import checks
from torchmmc.actions.base import register_couplings, unbounded
from torchmmc.actions.built_in import BuiltIn
from torchmmc.actions.fermions import Fermions
from torchmmc.actions.mechanics import Mechanics
from torchmmc.actions.spheres import fuzzy_spheres, triple
from torchmmc.actions.supersymmetric import fermions_of, gammas, twisted, yukawa
from torchmmc.errors import InputError
from torchmmc.hermitian import commutator_squares, squared_norm


class Bfss(BuiltIn, Mechanics):
    """V = N tr(mass² Σ X_I²/2 − (coupling/4) Σ_{I,J} [X_I, X_J]²
    + (μ²/2) Σ_{I≤3} X_I² + (μ²/8) Σ_{I>3} X_I² + iμ Σ_{I,J,K≤3} ε_IJK X_I X_J X_K).

    The matrices are traceless. With `fermions`, the weight has the factor |Pf(K + aY)| too, where
    Yψ = i √coupling Σ_I γ_I [X_I, ψ] + (3μ/4) γ₁γ₂γ₃ ψ. The Myers term then has √coupling.
    """

    mass: Tensor
    coupling: Tensor
    mu: Tensor
    _gammas: Tensor

    def __init__(
        self,
        N: int = 8,
        matrices: int = 9,
        sites: int = 16,
        temperature: float = 1.0,
        mass: float = 0.0,
        coupling: float = 1.0,
        mu: float = 0.0,
        gauged: bool = True,
        derivative: str = "forward",
        fermions: bool = False,
    ) -> None:
        super().__init__(N, matrices, sites, temperature, gauged, derivative, traceless=True)
        self.fermions = checks.flag("model.fermions", fermions)
        register_couplings(self, mass=mass, coupling=coupling, mu=mu)
        _require_normalisable(self.matrices, mass, coupling, mu, fermions)
        self.register_buffer("_gammas", gammas(10)[:9] if fermions else None)
        self.interacts, self.deformed = bool(coupling != 0 and self.matrices > 1), bool(mu != 0)

    @property
    def _fermions(self) -> Fermions | None:  # type: ignore[override]
        return fermions_of(self.N, 10) if self.fermions else None

    @property
    def _myers(self) -> Tensor:
        """The coupling of the Myers term. Supersymmetry ties it to that of the commutators."""
        return self.mu * self.coupling.sqrt() if self.fermions else self.mu

    def dirac(self, x: Tensor, psi: Tensor) -> Tensor:
        turned = yukawa(self.coupling.sqrt() * self._gammas, x, psi)
        return turned + 0.75 * self.mu * twisted(self._gammas, psi)

    def potential(self, x: Tensor) -> Tensor:
        squares = squared_norm(x)
        total = self.mass**2 / 2 * squares.sum(-1)
        if self.interacts:
            total = total + self.coupling / 2 * commutator_squares(x)
        if self.deformed:
            total = total + self.mu**2 * (
                squares[..., :3].sum(-1) / 2 + squares[..., 3:].sum(-1) / 8
            )
            total = total - 6 * self._myers * triple(x)
        return self.N * total

    def observables(self, phi: Tensor) -> dict[str, Tensor]:
        return {name: values.mean(1) for name, values in self._at_one_time(phi).items()}

    def _at_one_time(self, x: Tensor) -> dict[str, Tensor]:
        row = {"commutators": 2 * commutator_squares(x) / self.N}
        return row | ({"myers": 2 * triple(x) / self.N} if self.matrices > 2 else {})

    def starts(self) -> dict[str, Tensor]:
        """The fuzzy spheres, where V has them as minima. They are X = μL at the defaults."""
        discriminant = 9 * self._myers**2 - 8 * self.coupling * (self.mu**2 + self.mass**2)
        if not (self.deformed and self.interacts and discriminant > 0):
            return {}
        radius = (3 * self._myers + self.mu.sign() * discriminant.sqrt()) / (4 * self.coupling)
        spheres = fuzzy_spheres(self.N, radius, self.matrices)
        return {name: x for name, x in spheres.items() if x.any()}


def _require_normalisable(
    count: int, mass: float, coupling: float, mu: float, fermions: bool
) -> None:
    if fermions and count != 9:
        raise InputError(f"model.fermions needs nine matrices, and model.matrices is {count}")
    if mu != 0 and count < 3:
        raise InputError(f"model.mu needs at least three matrices, and model.matrices is {count}")
    if coupling < 0 and count > 1:
        raise unbounded("model.coupling must not be negative")
    if coupling == 0 and mu != 0 and not fermions:
        raise unbounded("with model.mu, model.coupling must be greater than 0")
    if mass == mu == 0 and (coupling == 0 or count == 1):
        cause = "model.coupling=0" if coupling == 0 else "one matrix"
        raise unbounded(f"with {cause} the model is free, and needs a model.mass")
