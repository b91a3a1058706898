"""Fluctuation observables, with jackknife errors."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from torchmmc.analysis.mixture import Mixture
from torchmmc.data import Array

DERIVED = ("specific_heat", "susceptibility", "binder")

_BLOCKS = 40


def derived(
    samples: Mapping[str, Array], n: int, mixture: Mixture | None = None
) -> dict[str, tuple[float, float]]:
    """(value, error) of each of `DERIVED`. With m = abs_m1:

    specific_heat = Var(S) / N², susceptibility = N² Var(m), binder = 1 − ⟨m⁴⟩ / 3⟨m²⟩².

    The jackknife leaves out one block at a time. Blocks are whole chains where there are enough,
    and otherwise long stretches of them, so that they are nearly independent. With weighted
    draws a block is a stretch of all chains, which leaves every vacuum its share.
    """
    action, m = (samples[name] for name in ("action", "abs_m1"))
    origins = action.mean(), m.mean()

    def terms_of(action: Array, m: Array) -> Array:
        action, centred = action - origins[0], m - origins[1]
        return np.stack([np.ones_like(m), action, action**2, centred, centred**2, m**2, m**4])

    def values(sums: Array) -> Array:
        s, s2, c, c2, m2, m4 = sums[1:] / sums[0]
        return np.array([n**2 * (s2 - s**2), n**2 * (c2 - c**2), 1 - m4 / (3 * m2**2)])

    terms = plain = terms_of(action, m)
    if mixture and mixture.weighted:
        terms = (plain * mixture.weights()).sum(1, keepdims=True)
    _, chains, draws = terms.shape
    stretches = np.array_split(terms, min(math.ceil(_BLOCKS / chains), draws), axis=2)
    sums = np.concatenate([stretch.sum(2) for stretch in stretches], axis=1)

    with np.errstate(all="ignore"):  # one draw, or a trace that is always zero
        whole = values(sums.sum(1))
        without = values(sums.sum(1, keepdims=True) - sums)
        variances = (sums.shape[1] - 1) * without.var(1)
        if mixture and mixture.known and mixture.known.previews:
            labels, count = mixture.occupancy.labels.ravel(), len(mixture.visits)
            own = np.array([np.bincount(labels, term.ravel(), count) for term in plain])
            variances += mixture.weight_error(lambda each: values(own @ each)) ** 2
            variances += _unseen(mixture, terms_of, values, sums.sum(1) / sums[0].sum()) ** 2
    errors = np.sqrt(variances)
    return {name: (float(v), float(e)) for name, v, e in zip(DERIVED, whole, errors, strict=True)}


def _unseen(
    mixture: Mixture,
    terms_of: Callable[[Array, Array], Array],
    values: Callable[[Array], Array],
    means: Array,
) -> Array:
    """A rare vacuum far from the others moves a variance much more than it moves a mean."""
    assert mixture.known
    action, m = (mixture.known.previews[name] for name in ("action", "abs_m1"))
    terms, held = terms_of(action, m), mixture.held()
    seen = np.isfinite(terms).all(0)
    if not held[seen].any():
        return np.zeros(len(DERIVED))
    offsets = terms - np.average(terms[:, seen], 1, held[seen])[:, None]
    shifts = np.nan_to_num(offsets * mixture.shortfalls())
    return np.asarray(np.abs(values(means[:, None] + shifts) - values(means)[:, None]).sum(1))
