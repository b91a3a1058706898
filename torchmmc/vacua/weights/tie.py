"""The tether's energy, T = λ δᵀMδ / 2 − a ξ·δ with δ = X − X₀, for a batch of nodes λ.

X₀ is a draw of the vacuum and ξ a draw of the momentum. With a = √λ the spring would be anchored
at a noisy measurement of X₀. Then a tethered draw looks like a free one at every λ, and the
vacuum is no less stable. But at the softest nodes that noise would favour far-off images of X₀,
to which a chain seldom finds its way. So it fades out there: a = λ / √(λ + λ₀).
"""

from torch import Tensor

from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Spring
from torchmmc.hermitian import dot, per_chain

_FADE = 200.0  # λ₀ X₀ᵀMX₀


class Tie:
    """The energy T of all nodes. Its methods take their positions, or those of the first few.

    Attributes:
        amplitude, growth: a, and d log a / d log λ.
    """

    def __init__(self, mass: Mass, stiffness: Tensor, anchor: Tensor, noise: Tensor) -> None:
        self.mass, self.stiffness, self.anchor, self.noise = mass, stiffness, anchor, noise
        self.centre = mass.times(anchor)
        faded = stiffness + _FADE / dot(anchor, self.centre)
        self.amplitude, self.growth = stiffness / faded.sqrt(), 1 - stiffness / faded / 2
        self._stiffness = per_chain(stiffness, anchor)
        self.kick = per_chain(self.amplitude, anchor) * noise

    def spring(self) -> Spring:
        """The same energy up to a constant, as a back end takes it."""
        return Spring(self.stiffness, self.anchor + self.mass.velocity(self.kick) / self._stiffness)

    def _tension(self, x: Tensor) -> Tensor:
        return self._stiffness[: len(x)] * self.mass.times(x - self.anchor)

    def energy(self, x: Tensor) -> Tensor:
        return dot(x - self.anchor, self._tension(x) / 2 - self.kick[: len(x)])

    def gradient(self, x: Tensor) -> Tensor:
        return self._tension(x).sub_(self.kick[: len(x)])

    def slope(self, x: Tensor) -> Tensor:
        """∂T / ∂ log λ, whose mean is −d log Z / d log λ."""
        return dot(x - self.anchor, self._tension(x) / 2 - per_chain(self.growth, x) * self.kick)

    def linear(self, of_slope: bool = False) -> Tensor:
        """Minus the coefficient of X in T, or in its slope."""
        kick = per_chain(self.growth, self.kick) * self.kick if of_slope else self.kick
        return self._stiffness * self.centre + kick

    def gaussian_slope(self, curvature: float) -> Tensor:
        """The mean slope under S = curvature · δᵀMδ / 2."""
        share = self.stiffness / (self.stiffness + curvature)
        shifted = self.amplitude**2 / (self.stiffness + curvature) * (2 * self.growth - share)
        noise = dot(self.noise, self.mass.velocity(self.noise))
        return (share * self.anchor.numel() - noise * shifted) / 2
