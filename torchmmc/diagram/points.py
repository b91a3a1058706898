"""Reading the points of a diagram: from the minima of a trace action, or from a run each."""

import contextlib
import logging
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmmc.diagram.chart import Place
from torchmmc.diagram.one_loop import order_parameter
from torchmmc.diagram.readings import Reading, from_minima, from_run
from torchmmc.errors import NO_WELL, InputError, StorageError, has_no_well
from torchmmc.machine import CPU
from torchmmc.randomness import step_seed
from torchmmc.runs.job import Job
from torchmmc.runs.loop import run_in_folder, run_in_memory
from torchmmc.runs.run import load
from torchmmc.settings import SamplerSettings
from torchmmc.storage import layout
from torchmmc.targets import make_target
from torchmmc.threads import using_threads
from torchmmc.vacua.standalone import SearchOptions, vacua_of
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

Couplings = dict[str, float]
Ranges = dict[str, tuple[float, float]]

# A point is one of many, so its run does not go on until its checks are met.
SETTINGS: dict[str, Any] = {"warmup": 150, "steps": 1000}
_ROUGH = 0.08  # an error at one loop, in units of the eigenvalues, beyond which a run is made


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
    return root / layout.POINTS / re.sub(r"[^\w=,.+-]", "_", ",".join([f"N={n}", *words]))


def refusal(error: Exception) -> Reading:
    if has_no_well(error):
        return Reading(fault="unbounded", notes=[NO_WELL])
    return Reading(fault="failed", notes=[str(error)])


def read_minima(job: Job, request: Request, known: dict[Path, Vacua], on_grid: bool) -> Reading:
    """Read a point from the minima of its action.

    `known` holds the vacua of the points so far, under the folders that they would have.
    """
    beside = [(job.action, known[folder]) for _, folder in request.beside if folder in known]
    options = SearchOptions(
        step_seed(job.run.seed or 0, request.stream)[0], job.sampler.search_budget(rough=True)
    )
    with using_threads(1), _quiet():  # the matrices are small
        vacua = known[request.folder] = vacua_of(
            job.action, options, carried=beside, between=not on_grid
        )
        if vacua.search.flat:
            return Reading(fault="failed", notes=vacua.warnings())
        reading = from_minima(vacua, rough := order_parameter(make_target(job.action, CPU), vacua))
        if rough[1] > _ROUGH * np.sqrt(np.mean(vacua.centres[0] ** 2)):
            settings = replace(job.run, stream=request.stream, progress=False, device="cpu")
            own = Job(job.action, SamplerSettings("eigen"), settings, carried=[(job.action, vacua)])
            summary = run_in_memory(own).summary
            drawn = summary["observables"][reading.order_name]
            if drawn["error"] is None or drawn["error"] < rough[1]:
                reading.order = drawn["mean"], drawn["error"]
                reading.notes += [note for note in summary["warnings"] if note not in reading.notes]
    return reading


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    def loud(record: logging.LogRecord) -> bool:
        return record.levelno > logging.WARNING

    log.addFilter(loud)
    try:
        yield
    finally:
        log.removeFilter(loud)


def run_here(request: Request, job: Callable[[Couplings], Job]) -> Exception | None:
    """Sample a point in this process, and return what it raised if it failed.

    A folder that holds another run is no failure of one point, so that error is passed on.
    """
    try:
        own = job(request.couplings)
        beside = [(couplings, layout.read_vacua(folder)) for couplings, folder in request.beside]
        carried = [(job(couplings).action, vacua) for couplings, vacua in beside if vacua]
        run = replace(own.run, stream=request.stream, progress=False)
        run_in_folder(replace(own, carried=carried, run=run), request.folder)
    except Exception as error:
        if isinstance(error, InputError) and "holds a different run" in str(error):
            raise
        if has_no_well(error):
            log.info("the point %s has neither a bottom nor a well", request.folder.name)
        else:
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
    return from_run(run, layout.read_record(folder))
