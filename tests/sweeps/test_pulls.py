"""Over 30 seeds, each kind of result scatters around its exact value as its errors say."""

import shutil

import numpy as np
import pytest

from tests.sweeps.models import (
    CRITICAL,
    USUAL,
    Logarithm,
    landau,
    landau_sweep,
    logarithm,
    off,
    swept,
    top_of,
)
from tests.sweeps.test_limits import FREE_EXTENT, free_sweep, planar_m2, quartic_sweep

pytestmark = pytest.mark.slow


def of_landau(folder, seed):
    sweep = landau_sweep(folder, seed=seed, **USUAL)
    curves = sweep.reweight("b")
    peaks, fit = curves.peaks("susceptibility"), curves.collapse("susceptibility")
    place, height = top_of(lambda b: landau(4, b)["susceptibility"], -2, 0.3)
    (crossing,) = (row for row in curves.crossings("binder") if row["other_N"] == 4 * row["N"])
    return {
        "a peak's place": off(peaks[1], place, "b"),
        "a peak's height": off(peaks[1], height, "height", "height_error"),
        "the limit of the peaks": off(sweep.extrapolate(peaks)[0], CRITICAL),
        "a crossing": off(crossing, CRITICAL, "b"),
        "the value there": off(crossing, landau(2, CRITICAL)["binder"], "value", "value_error"),
        "a collapse's coupling": off(fit, CRITICAL, "b"),
        "its width_power": off(fit["width_power"], -1),
        "its height_power": off(fit["height_power"], 1),
        "an estimate": off(curves.estimate("binder", N=8, b=0.2), landau(8, 0.2)["binder"]),
    }


def of_a_logarithm(folder, seed):
    sweep = swept(folder, [Logarithm(4, mu) for mu in (0.5, 0.9, 1.5)], seed)
    curves, exact = sweep.reweight("mu", Logarithm), logarithm(4, 1.2)
    return {
        "a mean, not linear": off(curves.estimate("m2", mu=1.2), exact["m2"]),
        "log Z": off(curves.log_z(mu=1.2), exact["log_z"] - logarithm(4, 0.5)["log_z"]),
    }


def of_a_limit(folder, seed):
    sweep = quartic_sweep(folder, seed=seed)
    return {
        f"a limit at large N, terms={terms}": off(sweep.extrapolate("m2", terms)[0], planar_m2(1))
        for terms in (None, ["1/N^2"])
    }


def of_a_joint_limit(folder, seed):
    sweep = free_sweep(folder, seed=seed)
    (given,) = sweep.extrapolate("extent", ["1/N^2", "a^2", "a^2/N^2"])
    return {
        "a joint limit": off(sweep.extrapolate("extent")[0], FREE_EXTENT),
        # Its whole error also covers two terms that are all but absent here, and is too large.
        "with terms, by the statistical error": off(given, FREE_EXTENT, error="statistical_error"),
    }


@pytest.mark.parametrize("results", [of_landau, of_a_logarithm, of_a_limit, of_a_joint_limit])
def test_the_pulls_have_a_spread_near_one(results, tmp_path):
    rows = []
    for seed in range(1, 31):
        rows.append(results(tmp_path / "sweep", seed))
        shutil.rmtree(tmp_path / "sweep")
    pulls = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    for name, own in pulls.items():
        print(f"{name}: mean {own.mean():.2f}, spread {own.std(ddof=1):.2f}")
    for name, own in pulls.items():
        assert 0.7 < own.std(ddof=1) < 1.3 and abs(own.mean()) < 4 / len(own) ** 0.5, name
