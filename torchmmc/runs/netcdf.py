"""Export to the netCDF layout that ArviZ reads."""

import io
import json
import logging
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchmmc.analysis.warnings import WEIGHTED
from torchmmc.checks import unused_name
from torchmmc.errors import InputError
from torchmmc.machine import CPU, require_memory
from torchmmc.runs.run import Run
from torchmmc.storage.files import replacing
from torchmmc.version import __version__

log = logging.getLogger("torchmmc")

_WEIGHTS = (
    "the draws have weights, of their vacua or of a phase, and ArviZ treats all alike: take every "
    "mean with sample_stats.weights, as in posterior.weighted(sample_stats.weights).mean()"
)


def export(runs: Mapping[str, Callable[[], Run]], table: list[dict[str, Any]], path: Path) -> None:
    """Write each run under its group, and a `table` of them, if there is one, along `run`."""
    try:
        import h5netcdf  # noqa: F401
        import xarray
    except ImportError as error:
        raise InputError(
            f"export needs {error.name}; in the clone, run: pip install '.[export]'"
        ) from error
    columns = {
        name: ("run", _column([row[name] for row in table])) for row in table for name in row
    }
    groups = {"table": xarray.Dataset(columns)} if table else {}
    for place, read in runs.items():
        groups |= {f"{place}/{name}": own for name, own in _groups(xarray, read()).items()}
        size = sum(group.nbytes for group in groups.values())
        require_memory(2 * size, CPU, "export the runs one by one, or their table to FILE.csv")
    image = io.BytesIO()  # HDF5 crashes the process if a write to the disk fails
    xarray.DataTree.from_dict(groups).to_netcdf(image, engine="h5netcdf")
    with replacing(path) as file:
        file.write(image.getbuffer())


def _column(values: list[Any]) -> Any:
    if all(value is None or isinstance(value, int | float) for value in values):
        return np.array(values, float if None in values else None)
    return np.array(["" if value is None else str(value) for value in values])


def _groups(xarray: Any, run: Run) -> dict[str, Any]:
    """The groups `posterior` and `sample_stats`, with dimensions (chain, draw, …).

    A series that only some draws have is in a group `kept_NAME` of its own, with its weights.
    """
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
    if WEIGHTED in run.summary["warnings"] or (
        run.summary.get("sign") and not run._contents.lattice
    ):
        attributes["warning"] = _WEIGHTS
        log.warning(_WEIGHTS)

    def dataset(series: Mapping[str, Any], places: dict[str, Any]) -> Any:
        count = len(places["chain"])
        own = {name: (_dimensions(name, x, series, count), x) for name, x in series.items()}
        return xarray.Dataset(own, places, attributes)

    groups = {
        "posterior": dataset(
            {k: v for k, v in run.samples.items() if v.shape[1] == draws}, coordinates
        )
    }
    groups["sample_stats"] = dataset(stats, coordinates)
    for name, added in run._contents.added.items():
        if added.selection.shape != (chains, draws):
            series = {name: added.values, unused_name("weights", [name]): run.weights_of(name)}
            places = {"chain": added.selection.chains, "draw": added.selection.draws}
            groups[f"kept_{name}"] = dataset(series, places)
    return groups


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
