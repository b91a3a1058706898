"""Finding a matrix that is a constant multiple of an earlier one.

Matrices are known by their values at two random points. Polynomials that agree there are equal.
One point would not do: there a multiple by a trace looks like a multiple by a constant.
"""

import functools
import math
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item")
Samples = NDArray[Any]  # (2, m, n), real or complex

_TOLERANCE = 1e-12


def adjoint(samples: Samples) -> Samples:
    return samples.conj().swapaxes(1, 2)


def factor_between(samples: Samples, other: Samples) -> complex | None:
    """The c with samples = c · other, if there is one."""
    if samples.shape != other.shape or not other.any():
        return None
    factor = (other.conj() * samples).sum() / (other.conj() * other).sum()
    misfits = np.abs(factor * other - samples).max((1, 2))
    if not (misfits <= _TOLERANCE * np.abs(samples).max((1, 2))).all():
        return None
    rounded = [
        float(f"{part:.12g}") * (abs(part) > _TOLERANCE * abs(factor))
        for part in (factor.real, factor.imag)
    ]
    return (
        complex(*rounded)
        if abs(complex(*rounded) - factor) < 1e-14 * abs(factor)
        else complex(factor)
    )


class Multiples(Generic[Item]):
    def __init__(self) -> None:
        self._known: dict[Any, list[tuple[Samples, Item]]] = {}

    def add(self, samples: Samples, item: Item) -> None:
        if key := _key(samples):
            self._known.setdefault(key, []).append((samples, item))

    def find(self, samples: Samples) -> tuple[Item, complex] | None:
        """An item whose matrix times the factor is this one."""
        for other, item in self._known.get(_key(samples), ()):
            if factor := factor_between(samples, other):
                return item, factor
        return None


def _key(samples: Samples) -> Any:
    """The key under which a matrix is filed.

    All multiples have the same, but for the rare one that rounding sets apart.
    """
    _, m, n = samples.shape
    first, second = np.abs((samples * _noise(m + n)[:n]).sum(2) @ _noise(m + n)[n:])
    if not (0 < first < math.inf and 0 < second < math.inf):
        return None
    return samples.shape, samples.dtype, round(math.log(first / second), 6)


@functools.cache
def _noise(count: int) -> NDArray[np.float64]:
    return np.random.default_rng(0).normal(size=count)
