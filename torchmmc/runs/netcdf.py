"""Export to the netCDF layout that ArviZ reads."""

import io
import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchmmc.analysis.warnings import WEIGHTED
from torchmmc.checks import unused_name
from torchmmc.errors import InputError, StorageError
from torchmmc.runs.run import load
from torchmmc.storage.files import replacing
from torchmmc.version import __version__

log = logging.getLogger("torchmmc")

_WEIGHTS = (
    "the chains sample different vacua, and ArviZ treats all draws alike: take every mean with "
    "sample_stats.weights, as in posterior.weighted(sample_stats.weights).mean()"
)


def export(folder: Path, path: Path) -> None:
    """Write the groups `posterior` and `sample_stats`, with dimensions (chain, draw, …)."""
    try:
        import h5netcdf  # noqa: F401
        import xarray
    except ImportError as error:
        raise InputError(
            f"export needs {error.name}; in the clone, run: pip install '.[export]'"
        ) from error
    if path.suffix != ".nc":
        raise InputError(f"the file to export to must end in .nc, not {path.name}")
    run = load(folder)
    if not run.summary["draws"]:
        raise StorageError(f"{folder} has no draws to export yet")

    stats = dict(run.stats)
    # ArviZ's `lp`, the log of the weight up to a constant.
    stats["lp"] = -run.samples["action"] * run.samples["eigenvalues"].shape[-1] ** 2
    stats["weights"] = run.weights
    chains, draws = run.samples["action"].shape
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attributes = {
        "inference_library": "torchmmc",
        "inference_library_version": __version__,
        "config": json.dumps(run.config),
    }
    if WEIGHTED in run.summary["warnings"]:
        attributes["warning"] = _WEIGHTS
        log.warning(_WEIGHTS)
    groups = {
        group: xarray.Dataset(
            {
                name: (_dimensions(name, array, series, chains), array)
                for name, array in series.items()
            },
            coordinates,
            attributes,
        )
        for group, series in (("posterior", run.samples), ("sample_stats", stats))
    }
    image = io.BytesIO()  # HDF5 crashes the process if a write to the disk fails
    xarray.DataTree.from_dict(groups).to_netcdf(image, engine="h5netcdf")
    with replacing(path) as file:
        file.write(image.getbuffer())


def _dimensions(name: str, array: Any, taken: Iterable[str], chains: int) -> list[str]:
    """The names of the arrays' dimensions.

    An observable that is called like a dimension would become its coordinate.
    """
    own = [f"{name}_dim_{k}" for k in range(array.ndim - 2)]
    own = ["matrix", "eigenvalue"][4 - array.ndim :] if name == "eigenvalues" else own
    return [
        "chain" if len(array) == chains else "spectrum_chain",
        "draw",
        *(unused_name(dimension, taken) for dimension in own),
    ]
