"""Fluctuation observables, with jackknife errors."""

import math
from collections.abc import Mapping

import numpy as np

from torchmmc.data import Array

DERIVED = ("specific_heat", "susceptibility", "binder")

_BLOCKS = 40


def derived(samples: Mapping[str, Array], n: int) -> dict[str, tuple[float, float]]:
    """(value, error) of each of `DERIVED`. With m = abs_m1:

    specific_heat = Var(S) / N², susceptibility = N² Var(m), binder = 1 − ⟨m⁴⟩ / 3⟨m²⟩².

    The jackknife leaves out one block at a time. Blocks are whole chains where there are enough,
    and otherwise long stretches of them, so that they are nearly independent.
    """
    action, m = (samples[name] for name in ("action", "abs_m1"))
    action, centred = action - action.mean(), m - m.mean()
    terms = np.stack([action, action**2, centred, centred**2, m**2, m**4])
    chains, draws = m.shape
    stretches = np.array_split(terms, min(math.ceil(_BLOCKS / chains), draws), axis=2)
    sums = np.concatenate([stretch.sum(2) for stretch in stretches], axis=1)
    sizes = np.repeat([stretch.shape[2] for stretch in stretches], chains)

    def values(means: Array) -> Array:
        s, s2, c, c2, m2, m4 = means
        return np.array([n**2 * (s2 - s**2), n**2 * (c2 - c**2), 1 - m4 / (3 * m2**2)])

    with np.errstate(all="ignore"):  # one draw, or a trace that is always zero
        whole = values(sums.sum(1) / sizes.sum())
        without = values((sums.sum(1, keepdims=True) - sums) / (sizes.sum() - sizes))
        errors = np.sqrt((len(sizes) - 1) * without.var(1))
    return {name: (float(v), float(e)) for name, v, e in zip(DERIVED, whole, errors, strict=True)}
