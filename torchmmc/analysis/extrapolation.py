"""The limit of a series of sizes as N grows, or of lattices as their spacing goes to zero.

The data lie at x (points, variables), and the limit at x = 0. A *term* is the power of each
variable, and last that of the logarithm of the first variable.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from torchmmc.analysis.jackknife import excess
from torchmmc.data import Array

Term = tuple[float, ...]
Mask = NDArray[np.bool_]

# The chance of a χ² at which a fit is rejected. It is small, since a report makes a dozen fits, a
# false rejection costs most of the precision, and a slight curvature enters the error anyway.
_UNLIKELY = 1e-3
_SUSPECT = 0.05  # the chance of a χ² below which it widens the error
_DEGENERATE = 1e-10  # a relative singular value
_POWERS = np.geomspace(0.1, 8, 800)  # that a free power may take


@dataclass(frozen=True)
class Extrapolation:
    """A constant plus some terms, fitted to the `used` points.

    Attributes:
        coefficients: first the constant, which is the limit.
        error: of the limit, with the `statistical` one and that of the fit's form.
        chi2, freedoms: those of the form that was tested.
        sound: false if no fit describes the data, or none is left to test.
    """

    terms: list[Term]
    coefficients: Array
    error: float
    statistical: float
    chi2: float
    freedoms: int
    used: Mask
    sound: bool

    @property
    def limit(self) -> float:
        return float(self.coefficients[0])

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.freedoms, self.chi2)) if self.freedoms else math.nan

    @property
    def widened(self) -> float:
        """The statistical error, which grows with a χ² that is suspect."""
        return self.statistical * widening(self.chi2 * (self.p_value < _SUSPECT), self.freedoms)

    def at(self, x: Array) -> Array:
        return _columns(x, self.terms) @ self.coefficients


def widening(chi2: float, freedoms: int) -> float:
    """The factor by which errors must grow for a fit to describe its data."""
    return math.sqrt(max(1, chi2 / max(freedoms, 1)))


def _columns(x: Array, terms: Sequence[Term]) -> Array:
    bases = np.column_stack([x, -np.log(np.where(x[:, 0] > 0, x[:, 0], 1))])
    return np.asarray((bases[:, None] ** np.array([[0] * bases.shape[1], *terms])).prod(2))


@dataclass(frozen=True)
class _Data:
    x: Array
    y: Array
    errors: Array

    def fit(self, terms: list[Term], used: Mask) -> Extrapolation:
        x, y, errors = self.x[used], self.y[used], self.errors[used]
        columns = _columns(x, terms)
        sizes = np.abs(columns).max(0)
        solver = np.linalg.pinv(columns / sizes / errors[:, None], _DEGENERATE)
        coefficients, error = solver @ (y / errors) / sizes, float(np.linalg.norm(solver[0]))
        chi2, rank = (
            float(np.sum(((columns @ coefficients - y) / errors) ** 2)),
            self.rank(terms, used),
        )
        tested = len(np.unique(x, axis=0)) > rank and chdtrc(len(x) - rank, chi2) > _UNLIKELY
        return Extrapolation(
            terms, coefficients, error, error, chi2, len(x) - rank, used, bool(tested)
        )

    def rank(self, terms: list[Term], used: Mask, constant: bool = True) -> int:
        columns = _columns(self.x[used], terms)[:, int(not constant) :]
        return int(np.linalg.matrix_rank(columns / np.abs(columns).max(0), _DEGENERATE))

    def fixes_limit(self, terms: list[Term], used: Mask) -> bool:
        return bool(used.any()) and self.rank(terms, used) > self.rank(terms, used, constant=False)

    def takes(self, terms: list[Term], term: Term, used: Mask) -> bool:
        """Whether the points can tell one more term from the others."""
        more = [*terms, term]
        return self.fixes_limit(more, used) and self.rank(more, used) > self.rank(terms, used)

    def parts(self) -> Iterator[Mask]:
        """All points, and then fewer and fewer of those with the largest values of a variable."""
        values = [np.unique(column)[::-1][:-1] for column in self.x.T]
        for cuts in sorted(itertools.product(*(range(len(own)) for own in values)), key=sum):
            largest = [own[cut] for own, cut in zip(values, cuts, strict=True)]
            yield np.asarray((self.x <= largest).all(1))


def _highest(terms: list[Term], axis: int) -> list[Term]:
    """The terms in one variable alone, by ascending power."""
    own = [t for t in terms if t[axis] and np.count_nonzero(t[:-1]) == 1]
    return sorted(own, key=lambda term: (term[axis], -term[-1]))


def _next(terms: list[Term], axis: int, logarithm: bool = False) -> Term:
    """The next power of a variable; or its first one times a `logarithm`."""
    own = _highest(terms, axis) or [t for t in terms if t[axis]]
    power = own[0][axis] + (not logarithm) * own[-1][axis]
    return (*(power * (k == axis) for k in range(len(own[0]) - 1)), float(logarithm))


def fixes_limit(x: Array, terms: list[Term]) -> bool:
    """Whether there are enough points for a limit with these terms."""
    return _Data(x, x[:, 0], x[:, 0]).fixes_limit(terms, np.ones(len(x), bool))


def extrapolate(
    x: Array, y: Array, errors: Array, leading: list[Term], power_is_known: bool = True
) -> Extrapolation:
    """The limit by the simplest form that describes the data, with one more power of each variable.

    The `leading` terms are tried first, then further powers, and then both without the largest x.

    The further power is fitted, so that the error holds whatever the data cannot rule out. Unless
    the `power_is_known`, the simplest form stands, and what x log x does to it enters the error:
    that is what a change of the power would add.

    If no form describes the data, the leading terms go through the least x alone. Their error then
    grows with the χ² of the smallest test, and holds what the further power does.
    """
    data, axes = _Data(x, y, errors), range(x.shape[1])
    extras = [own for k in range(len(axes) + 1) for own in itertools.combinations(axes, k)]
    forms = [[*leading, *(_next(leading, axis) for axis in own)] for own in extras]
    fits = [data.fit(f, used) for used in data.parts() for f in forms if data.fixes_limit(f, used)]
    testable = [fit for fit in fits if fit.terms == leading and fit.freedoms]
    simplest = next((fit for fit in fits if fit.sound), (testable or fits[:1])[-1])
    terms, used, doubts = simplest.terms, simplest.used, []
    for axis in axes:
        if data.takes(terms, term := _next(terms, axis, not power_is_known), used):
            terms = [*terms, term]
        else:
            doubts.append(_half_of_the_last(simplest, x, axis))
    wider = data.fit(terms, used)
    test: dict[str, Any] = {key: getattr(simplest, key) for key in ("chi2", "freedoms", "sound")}
    if simplest.sound and power_is_known:
        return replace(wider, error=math.hypot(wider.widened, *doubts), **test)
    if not simplest.sound:
        simplest = replace([fit for fit in fits if fit.terms == leading][-1], used=used, **test)
    error = math.hypot(simplest.widened, wider.limit - simplest.limit, *doubts)
    return replace(simplest, error=error)


def extrapolate_by(x: Array, y: Array, errors: Array, terms: list[Term]) -> Extrapolation:
    """The limit by just these terms. What one more does beyond its noise enters the error."""
    data, used, doubts = _Data(x, y, errors), np.ones(len(x), bool), []
    fit, axes = data.fit(terms, used), range(x.shape[1])
    further = [_next(terms, axis) for axis in axes]
    if all(firsts := [_highest(terms, axis) for axis in axes]):
        further.append(tuple(sum(np.array(own[0]) for own in firsts).tolist()))  # type: ignore[union-attr]
    for axis, term in enumerate(further):
        if data.takes(terms, term, used):
            wider = data.fit([*terms, term], used)
            noise = math.sqrt(max(wider.statistical**2 - fit.statistical**2, 0))
            doubts.append(float(excess(wider.limit - fit.limit, noise)))
        elif axis in axes:
            doubts.append(_half_of_the_last(fit, x, axis))
    return replace(fit, error=math.hypot(fit.widened, *doubts))


def _half_of_the_last(fit: Extrapolation, x: Array, axis: int) -> float:
    """What stands for a term that cannot be fitted: half of the last one, at the least x."""
    term = (_highest(fit.terms, axis) or [t for t in fit.terms if t[axis]])[-1]
    size = _columns(x[fit.used].min(0)[None], [term])[0, 1]
    return abs(float(fit.coefficients[1 + fit.terms.index(term)] * size)) / 2


def extrapolate_freely(x: Array, y: Array, errors: Array) -> tuple[Extrapolation, float]:
    """The limit by one term of a free power, and the error of that power. It needs three points.

    The errors span the fits whose χ² is within 1 of the least. The limit's is infinite if a power
    near zero is within 4. What the loss of the largest x does beyond its noise is added.
    """
    data, used = _Data(x, y, errors), np.ones(len(x), bool)
    fits = [data.fit([(power, 0)], used) for power in _POWERS.tolist()]
    chi2, limits, spreads = np.array([(fit.chi2, fit.limit, fit.statistical) for fit in fits]).T
    best = fits[int(chi2.argmin())]
    best = replace(best, freedoms=best.freedoms - 1)
    room = widening(best.chi2 * (best.p_value < _SUSPECT), best.freedoms) ** 2 + best.chi2 - chi2
    near = room > 0
    reach = spreads[near] * np.sqrt(room[near])
    error = float((limits[near] + reach).max() - (limits[near] - reach).min()) / 2
    error = statistical = math.hypot(error, abs(np.gradient(limits)[chi2.argmin()]) / 2)
    if chi2[0] < best.chi2 + 4:
        error = math.inf
    elif len(np.unique(x)) > 3:
        fewer = extrapolate_freely(*(each[x[:, 0] < x.max()] for each in (x, y, errors)))[0]
        noise = math.sqrt(max(fewer.statistical**2 - statistical**2, 0))
        error = math.hypot(error, float(excess(fewer.limit - best.limit, noise)))
    found = replace(best, error=error, statistical=statistical, sound=best.p_value > _UNLIKELY)
    step = best.terms[0][0] * (_POWERS[1] / _POWERS[0] - 1)
    return found, float(np.ptp(_POWERS[near]) + step) / 2
