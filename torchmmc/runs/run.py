"""A run as users see it, and `load`."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.estimator import Estimator
from torchmmc.analysis.functions import function_of_means
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.summary import outline, summarise
from torchmmc.analysis.warnings import function_warnings
from torchmmc.checks import choice, typed_path
from torchmmc.errors import InputError, StorageError
from torchmmc.storage import layout
from torchmmc.storage.draws import FolderDraws
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

_EAGER_BYTES = 2**26


class Series(Mapping[str, NDArray[Any]]):
    """Arrays (chains, draws, ...) by name. A large one is read only on first use."""

    def __init__(self, draws: Draws, stats: bool, like: Draws) -> None:
        self.draws = draws
        empty = draws.layout or like.layout
        self._stored = {n.removeprefix(STATS): n for n in empty if n.startswith(STATS) == stats}
        self._arrays = {} if draws.count else {k: empty[n] for k, n in self._stored.items()}
        for key, name in self._stored.items():
            row = empty[name].sum(1)
            if draws.count and row.nbytes * draws.count < _EAGER_BYTES:
                self._arrays[key] = draws.series(name)

    def __getitem__(self, key: str) -> NDArray[Any]:
        if key not in self._arrays:
            self._arrays[key] = self.draws.series(self._stored[key])
        return self._arrays[key]

    def __contains__(self, key: object) -> bool:
        return key in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return f"<{self.draws.count} draws of {', '.join(self)}>"


@dataclass(frozen=True)
class Run:
    """The result of `sample` or `load`.

    Attributes:
        samples: the kept draws, as NumPy arrays (chains, draws, ...) by name.
        summary: what `summary.json` holds.
        warmup_samples: like `samples`, for every step of warm-up. They do not follow exp(−S).
        stats: `accepted`, `diverging` and `energy_error` (ΔH) of each kept draw's trajectory,
            and its `vacuum` if scouts found several.
        config: the model's, sampler's and run's keys, with the seed that was used.
    """

    samples: Mapping[str, NDArray[Any]]
    summary: dict[str, Any]
    warmup_samples: Mapping[str, NDArray[Any]]
    stats: Mapping[str, NDArray[Any]]
    config: dict[str, Any]
    _make_estimator: Callable[[], Estimator] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def _estimator(self) -> Estimator | None:
        return self._make_estimator() if self._make_estimator else None

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The weight of each draw, as (chains, draws), with a sum of one.

        The weights are equal, unless chains were allotted to vacua.
        """
        if self._estimator:
            return self._estimator.mixture.weights()
        shape = self.samples["action"].shape if self.samples else (self.config["run"]["chains"], 0)
        return np.full(shape, 1 / max(math.prod(shape), 1))

    @property
    def _with_spectra(self) -> slice:
        """The chains whose eigenvalues are stored."""
        source = self.samples or self.warmup_samples
        thinned = len(source["eigenvalues"]) < len(source["action"])
        return slice(None, None, self.config["run"]["thin_spectra"] if thinned else 1)

    @cached_property
    def spectrum_weights(self) -> NDArray[np.float64]:
        """The weights of the draws in `samples["eigenvalues"]`, which may be of fewer chains."""
        own = self.weights[self._with_spectra]
        if not self._estimator or own.shape == self.weights.shape:
            return own
        labels = self._estimator.mixture.occupancy.labels
        whole, labels = (
            np.bincount(labels.ravel(), self.weights.ravel()),
            labels[self._with_spectra],
        )
        seen = np.bincount(labels.ravel(), own.ravel())[labels]
        own = own * whole[labels] / np.where(seen > 0, seen, 1)  # each vacuum keeps its weight
        return np.asarray(own / own.sum())

    def estimate(self, function: Callable[..., Any], *names: str) -> dict[str, Any]:
        """A function of the means of these observables: its `mean` and its `error`.

        For example, `run.estimate(lambda m2, m4: m4 / m2**2, "m2", "m4")`. The means are those of
        the summary, and they and the result may be arrays. What the draws cannot give is NaN. The
        error of a complex result is that of its real and imaginary parts, added in quadrature.
        """
        if not (estimator := self._estimator):
            raise InputError("the run has no draws yet")
        if not (callable(function) and names and all(isinstance(name, str) for name in names)):
            raise InputError(
                "estimate needs a function, and then the names of its observables; to use another "
                "series, make it an observable of the run"
            )
        series = [estimator.series(choice("observable", name, self.samples)) for name in names]
        found = function_of_means(estimator, partial(_two_parts, function), series)
        for warning in function_warnings(found, names, estimator.draws.count):
            log.warning(warning)
        (real, imaginary), errors = found.value, found.error
        is_complex = np.nan_to_num(imaginary).any()
        mean = real + 1j * imaginary if is_complex else real
        # A part that is constant has no error of its own, and adds none.
        exact = np.reshape([each.drawn["error"] is None for each in found.linear], errors.shape)
        error = np.hypot(*np.where(exact & ~exact[::-1], 0, errors))
        return {k: v if v.ndim else v.item() for k, v in (("mean", mean), ("error", error))}


def _two_parts(function: Callable[..., Any], *means: Any) -> NDArray[np.float64]:
    """The real and the imaginary part of a user's result."""
    result = function(*means)
    try:
        values = np.asarray(result, np.complex128)
    except (TypeError, ValueError):
        values = None
    if result is None or values is None:
        raise InputError(f"estimate's function must return a number or an array, not {result!r}")
    return np.stack([values.real, values.imag])


def _estimator_of(
    draws: Draws, vacua: Vacua | None, even: bool, summary: dict[str, Any]
) -> Estimator:
    return Estimator(draws, Mixture(Occupancy(draws, vacua, even)), summary.get("reaches"))


def make_run(
    record: dict[str, Any],
    summary: dict[str, Any],
    draws: Draws,
    warmup: Draws,
    vacua: Vacua | None,
) -> Run:
    known = draws, vacua, record["even"], summary
    return Run(
        samples=Series(draws, stats=False, like=warmup),
        summary=summary,
        warmup_samples=Series(warmup, stats=False, like=draws),
        stats=Series(draws, stats=True, like=warmup),
        config=record["config"],
        _make_estimator=partial(_estimator_of, *known) if draws.count else None,
    )


def load(folder: str | os.PathLike[str]) -> Run:
    """Read a run folder: finished, stopped, or still being written. Nothing in it is executed.

    If a file of draws is damaged, the draws before it are returned with a warning.
    """
    folder = typed_path(folder)
    record = layout.read_record(folder)
    problems = []
    # The summary first: a live run may add draws meanwhile, but it never counts unwritten ones.
    try:
        summary = layout.read_summary(folder)
    except StorageError as error:
        summary = outline("interrupted", 0, {})
        problems += [str(error)] if (folder / layout.SUMMARY).exists() else []
    draws, warmup = FolderDraws(folder / layout.DRAWS), FolderDraws(folder / layout.WARMUP)
    problems += [
        f"{d.damage}; only the {d.count} draws before it are loaded"
        for d in (draws, warmup)
        if d.damage
    ]
    if draws.count < summary["draws"] and not draws.damage:
        problems.append(f"files are missing from {draws.directory}; {draws.count} draws are left")

    labelled = STATS + "vacuum" in draws.layout
    vacua = layout.read_vacua(folder, or_checkpoint=labelled)
    if labelled and not vacua:
        raise StorageError(
            f"{folder / layout.VACUA} is damaged or missing, and so are the checkpoints: the "
            "draws' weights are lost"
        )
    if summary["status"] != "finished" or summary["draws"] != draws.count:
        summary = summarise(summary | {"draws": draws.count}, record, draws, vacua)
    for problem in problems:
        log.warning(problem)
    summary["warnings"] = problems + summary["warnings"]
    return make_run(record, summary, draws, warmup, vacua)
