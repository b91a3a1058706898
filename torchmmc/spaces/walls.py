"""Walls that confine every eigenvalue, and coordinates in which there are none."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_SCAN = torch.logspace(-3, 6, 1801, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Walls:
    """low < λ < high, with the free coordinate u = log(λ − low) − log(high − λ).

    A wall at infinity drops out of u. It is false if both are.
    """

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def found(cls, action: Callable[[Tensor], Tensor], inside: Tensor) -> Self:
        """The places that no eigenvalue of the spectrum `inside` can pass, whatever the rest."""
        squeezed = inside.mean() + (inside - inside.mean()) / 2
        ends = [[_wall(action, x, side) for x in (inside, squeezed)] for side in (-1, 1)]
        size = float(inside.abs().max())
        fixed = [a if math.isclose(a, b, abs_tol=1e-12 * size) else math.nan for a, b in ends]
        return cls(
            *(s * math.inf if math.isnan(x) else x for x, s in zip(fixed, (-1, 1), strict=True))
        )

    def hold_at(self, action: Callable[[Tensor], Tensor], spectrum: Tensor) -> bool:
        """Whether another spectrum has no weight beyond them either, on a scan of its own."""
        pairs = ((-1, self.low), (1, self.high))
        margin = 1e-9 * float(spectrum.abs().max())
        return all(
            side * _wall(action, spectrum, side) <= side * wall + margin
            for side, wall in pairs
            if math.isfinite(wall)
        )

    def __bool__(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def _distances(self, x: Tensor) -> list[tuple[int, Tensor]]:
        sides = ((1, self.low), (-1, self.high))
        return [(sign, sign * (x - wall)) for sign, wall in sides if math.isfinite(wall)]

    def free(self, x: Tensor) -> Tensor:
        return sum(s * d.log() for s, d in self._distances(x)) if self else x  # type: ignore[return-value]

    def confined(self, u: Tensor) -> Tensor:
        if math.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) * u.sigmoid()
        if math.isfinite(self.high):
            return self.high - (-u).exp()
        return self.low + u.exp() if self else u

    def jacobian(self, x: Tensor) -> Tensor:
        """dλ/du."""
        return 1 / sum(1 / d for _, d in self._distances(x)) if self else torch.ones_like(x)  # type: ignore[return-value]

    def barrier(self, x: Tensor) -> Tensor:
        """−Σ log dλ/du, which the change of coordinates adds to the energy."""
        return -self.jacobian(x).log().sum(-1) if self else x.new_zeros(x.shape[:-1])

    def barrier_derivatives(self, x: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The first and the second derivative of the barrier in each eigenvalue."""
        distances = self._distances(x)
        return -sum(s / d for s, d in distances), sum(d**-2 for _, d in distances)

    def free_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient in u of an energy plus the barrier, from the energy's in λ."""
        (sign, distance), *others = self._distances(x)
        if not others:
            return gradient.mul_(distance).sub_(sign)
        return gradient.add_(self.barrier_derivatives(x)[0]).mul_(self.jacobian(x))

    def folded(self, x: Tensor) -> Tensor:
        """Values beyond a wall, reflected back to just inside."""
        if math.isfinite(width := self.high - self.low):
            inside = self.high - ((x - self.low) % (2 * width) - width).abs()
            return inside.clamp(self.low + 1e-9 * width, self.high - 1e-9 * width)
        for sign, distance in self._distances(x):
            least = 1e-9 * distance.abs().amax(-1, keepdim=True)
            x = x.where(distance > 0, x + sign * (distance.abs().maximum(least) - distance))
        return x


def _wall(action: Callable[[Tensor], Tensor], inside: Tensor, side: int) -> float:
    """The first place without weight, beyond which a scan finds none either."""
    edge = inside.max() if side > 0 else inside.min()

    def allowed(places: Tensor) -> Tensor:
        spectra = inside.repeat(len(places), 1)
        spectra[:, int((side * inside).argmax())] = places
        return torch.cat(
            [action(part) for part in spectra.split(max(2**17 // len(inside) ** 2, 16))]
        ).isfinite()

    places = torch.cat([edge[None], edge + side * inside.abs().max() * _SCAN.to(inside.device)])
    if allowed(places[-1:]):
        return side * math.inf
    for _ in range(20):
        usable = allowed(places)
        if usable[-1] or not usable.any():
            return side * math.inf
        last = int(usable.nonzero().max())
        near, far = places[last : last + 2].tolist()
        places = torch.linspace(near, far, 9, dtype=inside.dtype, device=inside.device)
    return float(far)
