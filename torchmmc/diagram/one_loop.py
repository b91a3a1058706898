"""The order parameter of a trace action over all its minima, each taken as a Gaussian."""

import numpy as np
import torch

from torchmmc.targets.target import Target
from torchmmc.vacua.minima.graph import RELEVANT
from torchmmc.vacua.minima.log_gas import log_gas
from torchmmc.vacua.vacua import Vacua, shares

_MOST_MINIMA = 32


def order_parameter(target: Target, vacua: Vacua) -> tuple[float, float]:
    """The mean of |m1| if the action is even, or else of m1; and its error."""
    if any(target.action.traceless):
        return 0.0, 0.0
    n, gas = target.N, log_gas(target, target.N)
    heavy = np.flatnonzero(vacua.log_weights > -RELEVANT)[:_MOST_MINIMA]
    minima, share = vacua.centres[heavy], shares(vacua.log_weights[heavy])
    curvatures = (gas.curvature(x)[0].numpy() for x in torch.from_numpy(minima).split(1))
    spreads = np.sqrt([np.linalg.solve(each, np.ones(n)).sum() for each in curvatures]) / n
    values, widths = minima.mean(1), minima.std(1)
    if vacua.even:
        from scipy.stats import foldnorm  # slow to import

        values = foldnorm.mean(np.abs(values) / spreads, scale=spreads)
    mean = float(share @ values)

    # Each weight is uncertain, and so is each phase's. A mode is far from Gaussian once it is soft.
    pulls = share * (values - mean) * vacua.errors[heavy]
    of_weights = max(np.linalg.norm(pulls), np.linalg.norm(np.bincount(vacua.phases[heavy], pulls)))
    thermal = np.minimum(np.abs(values), widths) / n + spreads * np.minimum(
        n * (spreads / widths) ** 2, 1
    )
    return mean, float(np.hypot(of_weights, share @ thermal))
