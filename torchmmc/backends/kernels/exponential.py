"""The exponential of a complex matrix in lanes, by Taylor's series with scaling and squaring.

With a derivative, each matrix X is followed by another, X′, and they multiply as X + εX′ with
ε² = 0. The exponential of A + εE then has the derivative along E in its second part.
"""

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    Slots,
    any_less,
    filled,
    if_less,
    load,
    plus,
    rounding,
    store,
)
from torchmmc.backends.kernels.products import Triple, product

_MOST_SQUARINGS = 64


@jit
def _multiply(v: Slots, places: Triple, n: int, derivative: bool, adds: bool, panel: int) -> None:
    (a, b, out), size = places, 2 * n * n
    for term in range(3 if derivative else 1):
        own = a + size * (term == 2), b + size * (term == 1), out + size * (term > 0)
        product(v, own, (n, n, n), 2, 1 + 0j, 0, adds or term == 2, panel)


@jit
def exponentiate(v: Slots, a: int, n: int, derivative: bool, spare: int) -> None:
    """Replace the matrix at `a`. Each chain is squared as often as its own norm needs."""
    count = 2 * n * n * (1 + derivative)
    square, total, other, panel = spare, spare + count, spare + 2 * count, spare + 3 * count
    norm = squarings = filled(load(v, 0), 0)
    for i in range(a, a + 2 * n * n):
        norm = plus(norm, load(v, i), load(v, i))
    scale = norm * 0 + 1  # NaN for a matrix that is not finite
    for _ in range(_MOST_SQUARINGS):
        if not any_less(1, norm * scale * scale):
            break
        large = if_less(1, norm * scale * scale, 1, 0)
        scale, squarings = scale * (1 - 0.5 * large), squarings + large
    for i in range(a, a + count):
        store(v, i, load(v, i) * scale)

    degree, coefficient = 1, 1.0  # the norm is now at most 1, so that is the size of a term
    while coefficient > rounding(v) * 8 * (degree + 1):
        degree, coefficient = degree + 2, coefficient / ((degree + 1) * (degree + 2))
    _multiply(v, (a, a, square), n, derivative, False, panel)
    for power in range(degree, 0, -2):  # Horner's rule in A², two terms at a time
        for i in range(count):
            store(v, other + i, load(v, a + i) * coefficient)
        for i in range(other, other + 2 * n * n, 2 * n + 2):
            store(v, i, load(v, i) + coefficient * power)
        if power < degree:
            _multiply(v, (total, square, other), n, derivative, True, panel)
        total, other, coefficient = other, total, coefficient * power * (power - 1)

    while any_less(0, squarings):
        _multiply(v, (total, total, other), n, derivative, False, panel)
        for i in range(count):
            store(v, total + i, if_less(0, squarings, load(v, other + i), load(v, total + i)))
        squarings -= 1
    for i in range(count):
        store(v, a + i, load(v, total + i))
