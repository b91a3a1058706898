"""The lattice of Euclidean time, and the modes in which its kinetic term is diagonal.

Packed matrices (chains, sites, D, N, N) have as many real modes y. The entry (i, j) of mode k has
the frequency θ = (2πk + α_i − α_j)/sites, and the kinetic action is Σ K(θ) y²/2.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# The coefficients of X(t), U X(t+1) U†, … in DX(t).
DERIVATIVES = {"forward": (-1.0, 1.0), "three_point": (-1.5, 2.0, -0.5)}


@dataclass(frozen=True)
class TimeLattice:
    sites: int
    temperature: float
    derivative: str
    gauged: bool

    @property
    def spacing(self) -> float:
        return 1 / (self.temperature * self.sites)

    def harmonics(self, n: int) -> list[float]:
        """The c_h in K(θ) = Σ c_h (cos hθ − 1), for h = 1, 2, …"""
        own = DERIVATIVES[self.derivative]
        return list((2 * n / self.spacing * np.correlate(own, own, "full")[len(own) :]).tolist())

    def _frequencies(self, differences: Tensor) -> Tensor:
        """θ (chains, sites, ...) for the differences (chains, ...) of two angles."""
        turns = torch.arange(self.sites, dtype=torch.float64, device=differences.device)
        turns = turns.view(-1, *[1] * (differences.ndim - 1))
        return differences.unsqueeze(1).add(turns, alpha=2 * math.pi).div_(self.sites)

    def derivative_at(self, differences: Tensor) -> tuple[Tensor, Tensor]:
        """The factor d by which D multiplies each mode, and its slope by the difference."""
        link = torch.exp(1j * self._frequencies(differences))
        *lower, last = DERIVATIVES[self.derivative]
        d, slope = lower[-1] + last * link, last * link
        for coefficient in reversed(lower[:-1]):
            d, slope = coefficient + d * link, (slope + d) * link
        return d, 1j / self.sites * slope

    def stiffness_slope(self, n: int, differences: Tensor) -> Tensor:
        """The slope of K by the difference."""
        theta, own = self._frequencies(differences), enumerate(self.harmonics(n), 1)
        first, *others = ((h * theta).sin_().mul_(-h * c / self.sites) for h, c in own)
        return sum(others, first)

    def stiffness(self, n: int, differences: Tensor) -> Tensor:
        """K (chains, sites, ...) for the differences (chains, ...) of two angles."""
        square = self._frequencies(differences).div_(2).sin_().square_()
        first, second, *_ = *self.harmonics(n), 0.0
        # In powers of sin²(θ/2), so that nothing cancels at small θ.
        return square * (8 * second * square - 2 * first - 8 * second)


def modes_of(packed: Tensor) -> Tensor:
    """From sites to modes, or back: the map is orthogonal, and its own inverse."""
    waves = torch.fft.fft(packed, dim=1, norm="ortho")
    return (waves.real + waves.imag.mT).contiguous()


def angle_differences(angles: Tensor) -> Tensor:
    return angles[:, :, None] - angles[:, None]


def with_mean_of(old: Tensor, new: Tensor) -> Tensor:
    """New angles (chains, N), all shifted alike to the mean of the old ones."""
    return new + (old - new).mean(1, keepdim=True)


def angle_repulsion(angles: Tensor) -> Tensor:
    """Σ_{i<j} 2 log|sin((α_i − α_j)/2)| for angles (chains, N)."""
    sines = (angle_differences(angles) / 2).sin().abs()
    sines.diagonal(dim1=1, dim2=2).fill_(1)
    return sines.log().sum((1, 2))
