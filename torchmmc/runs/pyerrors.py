"""A run's observables as those of the library pyerrors."""

import json
import zlib
from typing import Any

import numpy as np

from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.phases import Phases
from torchmmc.data import Array, Rows
from torchmmc.errors import InputError
from torchmmc.runs.contents import Contents


def to_pyerrors(contents: Contents, ensemble: str | None) -> dict[str, Any]:
    try:
        import pyerrors
    except ImportError as error:
        raise InputError(
            "to_pyerrors needs pyerrors; in the clone, run: pip install '.[pyerrors]'"
        ) from error
    config = contents.record["config"]
    origin = [
        config["model"],
        config["sampler"]["name"],
        config["run"]["seed"],
        config["run"]["stream"],
    ]
    ensemble = ensemble or f"run{zlib.crc32(json.dumps(origin, sort_keys=True).encode()):08x}"
    quoted, found = contents.summary["observables"] | contents.summary["array_observables"], {}
    for name in (name for name, own in quoted.items() if "pareto_k" not in own):
        estimator, selection = contents.estimator(name), contents.selection([name])
        replicas = [f"{ensemble}|r{chain}" for chain in selection.chains]
        given, phases = estimator.series(name), Phases.of(estimator)
        if (given := phases.parts(given)[0] if phases else given).withheld:
            continue
        series = np.concatenate(list(given.pieces()), 1).astype(np.float64)
        entries = np.empty(series.shape[2:], object)
        for index in np.ndindex(entries.shape):
            own = series[:, :, *index], estimator.mixture, replicas, selection.draws
            entries[index] = _observable(pyerrors, ensemble, *own)
        found[name] = entries[()]
    return found


def _observable(
    pyerrors: Any, ensemble: str, x: Array, mixture: Mixture, replicas: list[str], draws: Rows
) -> Any:
    """One number. Where the draws have weights, its series is their effect to first order.

    What is in doubt about the weights becomes errors from outside, which all observables share.
    """
    weights, strata = mixture.weights(), mixture.strata[mixture.occupancy.labels]
    centres = np.bincount(strata.ravel(), x.ravel()) / np.bincount(strata.ravel()).clip(min=1)
    series = (weights * x).sum() + weights * x.size * (x - centres[strata])
    found = pyerrors.Obs(list(series), replicas, idl=[(draws + 1).tolist()] * len(x))
    for number, change in enumerate(mixture.doubts()):
        found += float((change * x).sum()) * pyerrors.cov_Obs(0, 1, f"{ensemble}_weights{number}")
    return found
