"""Several runs as one, by the multistate Bennett acceptance ratio (Shirts and Chodera, 2008).

It is Ferrenberg and Swendsen's multiple histogram method, without bins. A draw from any of the
runs has at the coupling g the weight exp(−S(g)) / Σ_k n_k exp(−S(g_k)) / Z_k, and the Z_k are those
that these weights add up to. The first column of a cloud's sums is that of the weights alone.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from torchmmc.analysis.clouds import Cloud
from torchmmc.analysis.jackknife import SAMPLES
from torchmmc.data import Array, Rows

Clouds = Callable[[int], Iterable[Cloud]]  # of a run, by its number
# Columns of the sums, and a factor (couplings, nodes) for them, from the x of the nodes.
Request = tuple[slice, Callable[[Array], Array] | None]

_MOST_ROUNDS, _SETTLED = 60, 1e-8
_LONGEST_STEP = 2.0  # in log Z, between two neighbours
_NEGLIGIBLE = -50.0  # a log weight


class Bridge(NamedTuple):
    """What two runs have in common.

    Attributes:
        rise: of log Z from the first to the second, by Bennett's acceptance ratio.
        overlap: 1 for equal distributions, and 0 for those that are far apart.
        mismatch: (quantities, 1 + SAMPLES), between the means that each run gives where both
            overlap. The first quantity is the difference of their actions.
        variances: (2, quantities), what one independent draw of each run adds to the variance of a
            mismatch. The other run tells that, since a run may have missed a rare phase by chance.
    """

    rise: float
    overlap: float
    mismatch: Array
    variances: Array


def bridge(clouds: Clouds, change: Array) -> Bridge:
    """The bridge between the runs 0 and 1. Their bases differ by `change`.

    From the third on, the columns of their sums are quantities, each followed by its square.
    """
    (a, of_a), (b, of_b) = (
        np.hstack([(cloud.x @ change, cloud.sums[:, 0, 0]) for cloud in clouds(k)]) for k in (0, 1)
    )
    low, high = min(a.min(), b.min()) - 50, max(a.max(), b.max()) + 50
    middle = brentq(lambda c: of_a @ expit(c - a) - of_b @ expit(b - c), low, high, xtol=1e-6)
    once, twice = [np.zeros(())] * 2, [np.zeros(())] * 2
    for k, sign in enumerate((-1, 1)):
        for cloud in clouds(k):
            apart = cloud.x @ change - middle
            powers = cloud.sums[..., :1] * apart[:, None, None] ** np.arange(3)
            own = np.concatenate([powers, cloud.sums[..., 2:]], 2)
            once[k] = once[k] + np.tensordot(expit(sign * apart), own, 1)
            twice[k] = twice[k] + expit(apart) * expit(-apart) @ own[:, 0]
    with np.errstate(all="ignore"):
        first, second = (total[:, 1::2] / total[:, :1] for total in once)
        mean, shared = (first[0] + second[0]) / 2, float(once[0][0, 0])
        spreads = [own[2::2] - 2 * mean * own[1::2] + mean**2 * own[0] for own in twice[::-1]]
        return Bridge(-middle, 2 * shared, (second - first).T, np.array(spreads) / shared**2)


@dataclass(frozen=True)
class Mbar:
    """The solution for runs that overlap.

    Attributes:
        basis: (runs, m), at their couplings.
        counts: the n_k, which say how much each run counts.
        log_z: (runs, 1 + SAMPLES), relative to the first.
    """

    basis: Array
    counts: Array
    log_z: Array

    @classmethod
    def solved(cls, clouds: Clouds, basis: Array, counts: Array, guess: Array) -> Self:
        """Solve for all samples together, by Newton's method with the curvature of the whole."""
        found = cls(basis, counts, np.tile(guess[:, None], 1 + SAMPLES))
        for _ in range(_MOST_ROUNDS * (len(counts) > 1)):
            drawn, curvature = np.zeros_like(found.log_z), np.zeros((len(counts),) * 2)
            for k, count in enumerate(counts):
                for cloud in clouds(k):
                    _, near, shares, ratios = found._mixture(cloud.x)
                    own = count * cloud.sums[:, :, 0]
                    drawn[near] += shares.T @ (own / ratios) * found._changes[near]
                    curvature[np.ix_(near, near)] -= (shares.T * own[:, 0]) @ shares
            curvature -= np.diag(curvature.sum(1))
            step = np.linalg.solve(curvature[1:, 1:], (drawn - counts[:, None])[1:])
            longest = np.abs(np.diff(step, axis=0, prepend=0)).max(0)
            found.log_z[1:] += step / np.maximum(longest / _LONGEST_STEP, 1)
            if longest.max() < _SETTLED:
                break
        return found

    @property
    def _changes(self) -> Array:
        """The factor by which each sample changes each 1/Z."""
        return np.exp(self.log_z[:, :1] - self.log_z)

    def _mixture(self, x: Array) -> tuple[Array, Rows, Array, Array]:
        """The denominator of the weights at some nodes.

        It returns its logarithm in the whole, the runs that matter to it, their shares (nodes,
        those runs) in it, and its ratio in each sample to that in the whole.
        """
        logs = np.log(self.counts) - self.log_z[:, 0] - x[:, : self.basis.shape[1]] @ self.basis.T
        logs -= (top := logs.max(1, keepdims=True))
        near = np.flatnonzero(logs.max(0) > _NEGLIGIBLE)
        shares = np.exp(logs[:, near].clip(min=2 * _NEGLIGIBLE))
        shares /= (total := shares.sum(1, keepdims=True))
        return (top + np.log(total))[:, 0], near, shares, shares @ self._changes[near]

    def sums(
        self, clouds: Clouds, basis: Array, requests: Sequence[Request]
    ) -> tuple[Array, Array, list[Array]]:
        """Reweight to the couplings with this `basis`. A cloud's second column is for its squares.

        It returns log Z (couplings, 1 + SAMPLES); the number of effective draws; and for each
        request, the means (couplings, 1 + SAMPLES, columns).
        """
        scale, squares = np.full(len(basis), -np.inf), np.zeros(len(basis))
        requests, totals = [(slice(1), None), *requests], list[Array]()
        for k, count in enumerate(self.counts):
            for cloud in clouds(k):
                denominators, _, _, ratios = self._mixture(cloud.x)
                logs = np.log(count) - basis @ cloud.x[:, : basis.shape[1]].T - denominators
                before, scale = scale, np.maximum(scale, logs.max(1))
                own = np.flatnonzero(logs.max(1) - scale > _NEGLIGIBLE)
                weights = np.exp((logs[own] - scale[own, None]).clip(min=2 * _NEGLIGIBLE))
                shrunk = np.exp(before - scale)
                squares *= shrunk**2
                squares[own] += weights**2 @ cloud.sums[:, 0, 1]
                for number, (columns, factor) in enumerate(requests):
                    sums = cloud.sums[:, :, columns] / ratios[:, :, None]
                    if number == len(totals):
                        totals.append(np.zeros((len(basis), *sums.shape[1:])))
                    totals[number] *= shrunk[:, None, None]
                    scaled = weights * factor(cloud.x)[own] if factor else weights
                    totals[number][own] += np.tensordot(scaled, sums, 1)
        z, *others = totals
        with np.errstate(all="ignore"):
            return (
                np.log(z[..., 0]) + scale[:, None],
                z[:, 0, 0] ** 2 / squares,
                [t / z for t in others],
            )
