"""Reading the points of a diagram: from the minima of a trace action, or from a run each."""

import logging
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmmc.actions.base import Action
from torchmmc.diagram.chart import Place
from torchmmc.diagram.readings import Reading, from_minima, from_run
from torchmmc.errors import InputError, StorageError
from torchmmc.machine import CPU
from torchmmc.runs.job import Job
from torchmmc.runs.loop import run_in_folder
from torchmmc.runs.run import load
from torchmmc.storage import layout
from torchmmc.targets import make_target
from torchmmc.threads import using_threads
from torchmmc.vacua.standalone import SearchOptions, vacua_of

log = logging.getLogger("torchmmc")

Couplings = dict[str, float]
Ranges = dict[str, tuple[float, float]]

# A point is one of many, so its run is shorter than a default one.
SETTINGS: dict[str, Any] = {"warmup": 150, "steps": 400, "search_steps": 500}


@dataclass(frozen=True)
class Request:
    """A point to be sampled, and the finished ones beside it."""

    couplings: Couplings
    folder: Path
    beside: list[tuple[Couplings, Path]]

    @property
    def stream(self) -> int:
        return zlib.crc32(self.folder.name.encode())


def couplings_at(ranges: Ranges, place: Place) -> Couplings:
    pairs = zip(ranges.items(), place, strict=True)
    return {key: float(f"{low + x * (high - low):.12g}") for (key, (low, high)), x in pairs}


def folder_of(root: Path, n: int, couplings: Couplings) -> Path:
    words = [f"{key.removeprefix('model.')}={value:.12g}" for key, value in couplings.items()]
    return root / "points" / re.sub(r"[^\w=,.+-]", "_", ",".join([f"N={n}", *words]))


def refusal(error: Exception) -> Reading:
    unbounded = re.search("unbounded below|bounded below\\?", str(error))
    return Reading(fault="unbounded" if unbounded else "failed", notes=[str(error)])


def read_minima(action: Action) -> Reading:
    with using_threads(1):  # the matrices are small
        vacua = vacua_of(action, SearchOptions())
    # A local minimum may hide a fall without end, as some of the eigenvalues go far out.
    spectral, n = make_target(action, CPU).spectral, action.N
    assert spectral
    counts = np.unique(np.linspace(0, n, 9).round())
    shapes = [
        np.where(np.arange(n) < k, 1.0, other) for k in counts for other in (-1, -0.3, 0, 0.3)
    ] + [np.eye(n)[0]]
    x = torch.from_numpy(np.abs(vacua.centres).max() * np.vstack([shapes, np.negative(shapes)]))
    far, farther = (spectral.landscape.action(scale * x) for scale in (1e2, 1e3))
    if ((farther < 10 * far) & (far < n**2 * (min(vacua.free_energies.min(), 0) - 1))).any():
        raise InputError("the action is unbounded below")
    return from_minima(vacua)


def run_here(request: Request, job: Callable[[Couplings], Job]) -> Exception | None:
    """What it raised, if it failed. A folder of another run is no failure of one point."""
    try:
        own = job(request.couplings)
        beside = [(couplings, layout.read_vacua(folder)) for couplings, folder in request.beside]
        carried = [(job(couplings).action, vacua) for couplings, vacua in beside if vacua]
        run = replace(own.run, stream=request.stream, progress=False)
        run_in_folder(replace(own, carried=carried, run=run), request.folder)
    except Exception as error:
        if isinstance(error, InputError) and "holds a different run" in str(error):
            raise
        log.warning("the point %s failed: %s", request.folder.name, error)
        return error
    return None


def read_run(folder: Path) -> Reading:
    try:
        run = load(folder)
    except StorageError as error:
        try:
            return refusal(StorageError(layout.read_summary(folder)["error"]))
        except (StorageError, KeyError):
            return refusal(error)
    if run.summary["status"] != "finished":
        return Reading(fault="failed", notes=[run.summary.get("error", "it did not finish")])
    return from_run(run, layout.read_record(folder)["even"])
