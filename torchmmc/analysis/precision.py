"""A precision that the user has stated: whether a summary meets it, and what it would take.

An error has two parts. That of the draws falls with more steps, and that of the vacua's weights
only if those are refined.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchmmc.analysis.lacks import PATIENCE, Lack, lacks_a_mean
from torchmmc.data import Array
from torchmmc.settings import PRECISION_KEYS

_WEIGHTS_SHARE = 0.7  # of an aim; weights that take more of it are refined
_REFINED_SHARE = 0.6  # and then down to this


class Miss(NamedTuple):
    """An aim that is not met, for the worst entry of an observable. The errors are in aims."""

    name: str
    text: str
    error: float
    of_weights: float


def misses(summary: dict[str, Any], run: dict[str, Any]) -> Iterator[Miss]:
    estimates = summary["observables"] | summary["array_observables"]
    for key in PRECISION_KEYS:
        for name, aim in (run.get(key) or {}).items():
            found = estimates[name]
            mean, error, of_weights = (
                np.array(found.get(k, 0), np.float64) for k in ("mean", "error", "weight_error")
            )
            # A series that never varies has no error, and meets any aim.
            withheld = "pareto_k" in found or lacks_a_mean(found)
            unknown = withheld or summary["observables"]["action"]["ess"] is None
            unit = aim * (np.abs(mean) if key == "relative_error" else 1) + 1e-300
            with np.errstate(over="ignore"):
                ratios = np.where(np.isnan(error), np.nan if unknown else 0, error / unit).ravel()
                parts = np.nan_to_num(of_weights / unit * np.ones_like(error)).ravel()
            if not (worst := float(ratios.max())) <= 1:
                now = "withheld" if math.isnan(worst) else f"{worst * aim:.2g}"
                text = f"the {key.replace('_', ' ')} of {name} is {now}, and should be {aim:g}"
                yield Miss(name, text, worst, float(parts[ratios.argmax()]))


def imprecise(summary: dict[str, Any], run: dict[str, Any]) -> list[Lack]:
    found = []
    for miss in misses(summary, run):
        if math.isnan(miss.error):
            found.append(Lack(miss.text, PATIENCE))
        elif miss.of_weights >= 1:
            reason = f"{miss.text}; the weights of the vacua alone give more than that"
            found.append(Lack(reason, 0, "raise sampler.search_steps"))
        else:
            factor = (min(miss.error, 1e6) ** 2 - miss.of_weights**2) / (1 - miss.of_weights**2)
            found.append(Lack(miss.text, summary["steps"] * factor))
    return found


def weight_aims(summary: dict[str, Any], run: dict[str, Any]) -> tuple[Array, str] | None:
    """The errors that the vacua's log weights should have, and why; None if they will do.

    A vacuum with the share p and the mean m adds c = p|m − mean| times its error to that of a
    mean. Errors in proportion to 1/√c then cost the fewest steps.
    """
    wanting = [miss for miss in misses(summary, run) if miss.of_weights > _WEIGHTS_SHARE]
    if not wanting:
        return None
    vacua = summary["vacua"]
    log_weights, errors = (
        np.array([each[key] for each in vacua], np.float64)
        for key in ("log_weight", "log_weight_error")
    )
    shares = np.nan_to_num(np.exp(log_weights))
    shares, aims = shares / shares.sum(), errors
    for miss in wanting:
        levers = np.minimum(shares * np.exp(np.minimum(errors, 5)), 1)
        if miss.name in summary["observables"]:
            means = np.array([v["observables"][miss.name]["mean"] for v in vacua], np.float64)
            levers = levers * np.abs(means - summary["observables"][miss.name]["mean"])
        levers = np.nan_to_num(levers) + 1e-100
        levers *= miss.of_weights / np.linalg.norm(np.nan_to_num(levers * errors))
        aims = np.minimum(aims, _REFINED_SHARE / np.sqrt(levers.sum() * levers))
    return aims, wanting[0].text
