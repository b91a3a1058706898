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

from torchmmc.analysis.derivation import derivation, sources_of
from torchmmc.analysis.derived import DERIVED, as_series, composed, two_parts
from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.functions import function_of_means
from torchmmc.analysis.histograms import histogram
from torchmmc.analysis.warnings import function_warnings
from torchmmc.checks import choice, typed_path, unused_name
from torchmmc.data import COEFFICIENTS
from torchmmc.errors import InputError
from torchmmc.runs.contents import Contents, read_contents
from torchmmc.runs.pyerrors import to_pyerrors
from torchmmc.storage import layout
from torchmmc.storage.draws import FolderDraws

log = logging.getLogger("torchmmc")

_EAGER_BYTES = 2**26


class Series(Mapping[str, NDArray[Any]]):
    """Arrays (chains, draws, ...) by name. A large one is read only on first use."""

    def __init__(
        self, draws: Draws, stats: bool, like: Draws, contents: Contents | None = None
    ) -> None:
        self.draws, self._contents = draws, contents
        empty = {
            k: v for k, v in (draws.layout or like.layout).items() if not k.startswith(COEFFICIENTS)
        }
        self._stored = {n.removeprefix(STATS): n for n in empty if n.startswith(STATS) == stats}
        self._arrays = {} if draws.count else {k: empty[n] for k, n in self._stored.items()}

    def read_small_ones(self) -> None:
        for key, name in self._stored.items() if self.draws.count else ():
            if self.draws.layout[name].sum(1).nbytes * self.draws.count < _EAGER_BYTES:
                self._arrays[key] = self.draws.series(name)

    @property
    def _added(self) -> dict[str, Any]:
        return self._contents.added if self._contents else {}

    def __getitem__(self, key: str) -> NDArray[Any]:
        if key in self._added:
            return np.asarray(self._added[key].values)
        if key not in self._arrays:
            self._arrays[key] = self.draws.series(self._stored[key])
        return self._arrays[key]

    def __contains__(self, key: object) -> bool:
        return key in self._stored or key in self._added

    def __iter__(self) -> Iterator[str]:
        return iter([*self._stored, *self._added])

    def __len__(self) -> int:
        return len(self._stored) + len(self._added)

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
    _contents: Contents = field(repr=False, compare=False)

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The weight of each draw, as (chains, draws), with a sum of one.

        The weights are equal, unless chains were allotted to vacua or the weight has a phase.
        """
        if self._contents.draws.count:
            return self._contents.weights()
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
        if not own.size or own.shape == self.weights.shape:
            return own
        mixture = self._contents.mixture
        labels = mixture.occupancy.labels[self._with_spectra]
        seen = np.bincount(labels.ravel(), mixture.weights()[self._with_spectra].ravel())[labels]
        own = own * mixture.held()[labels] / np.where(seen > 0, seen, 1)  # a vacuum keeps its share
        return np.asarray(own / own.sum())

    def weights_of(self, name: str) -> NDArray[np.float64]:
        """The weights of the draws in `samples[name]`, which may be fewer than all."""
        return self._contents.weights(choice("observable", name, self.samples))

    def estimate(
        self, function: Callable[..., Any] | str, *names: str, order_parameter: str | None = None
    ) -> dict[str, Any]:
        """A function of the means of these observables: its `mean` and its `error`.

        For example, `run.estimate(lambda m2, m4: m4 / m2**2, "m2", "m4")`. The means are those of
        the summary, and they and the result may be arrays. What the draws cannot give is NaN. The
        error of a complex result is that of its real and imaginary parts, added in quadrature.

        A name may also be specific_heat, susceptibility or binder, and needs no function.
        """
        self._contents.require_draws()
        whole, parts = composed(
            function, names, partial(self._contents.defined, order=order_parameter)
        )
        products = [product for part in parts for product in part.products]
        estimator = self._contents.estimator(*dict.fromkeys(sum(products, ())))
        series = [each for part in parts for each in as_series(estimator, part)]
        found = function_of_means(estimator, partial(two_parts, whole), series, compared=True)
        for warning in function_warnings(
            found, list(map("·".join, products)), self.summary["draws"]
        ):
            log.warning(warning)
        (real, imaginary), errors = found.value, found.error
        is_complex = np.nan_to_num(imaginary).any()
        mean = real + 1j * imaginary if is_complex else real
        # A part that is constant has no error of its own, and adds none.
        exact = np.reshape([each.drawn["error"] is None for each in found.linear], errors.shape)
        error = np.hypot(*np.where(exact & ~exact[::-1], 0, errors))
        return {k: v if v.ndim else v.item() for k, v in (("mean", mean), ("error", error))}

    def histogram(self, name: str, bins: Any = 40) -> dict[str, NDArray[np.float64]]:
        """The `edges`, `density` and `error` of an observable, or of all entries of an array.

        `bins` is their number or their edges. The density is normalised over all values.
        """
        self._contents.require_draws()
        return histogram(
            self._contents.estimator(choice("observable", name, self.samples)), name, bins
        )

    def measure(self, **functions: Callable[..., Any]) -> None:
        """Measure new observables on the kept matrices, as in `run.measure(corner=f)`.

        Each is a function like those of `sample`. A run in a folder saves the new series there.
        """
        from torchmmc.runs.later import measured  # it imports torch

        self._require_new(functions)
        for name, added in measured(self._contents, functions).items():
            self._warn(self._contents.add(name, added))

    def derive(self, **functions: Callable[..., Any]) -> None:
        """Add functions of each draw, as in `run.derive(ratio=lambda m2, m4: m4 / m2**2)`.

        The parameters name stored series, and get NumPy arrays (chains, some draws, ...).
        """
        contents = self._contents
        self._require_new(functions)
        for name, function in functions.items():
            sources = sources_of(name, function, contents.names)
            draws = contents.selected(contents.selection(sources))
            contents.estimator(*sources)  # it refuses series that have no draws in common
            self._warn(contents.add(name, derivation(name, function, draws, sources)))

    def _require_new(self, functions: Mapping[str, Any]) -> None:
        """Refuse a name that is taken. One that was added before is replaced."""
        self._contents.require_draws()
        for name, function in functions.items():
            others = [
                each for each in self.samples if each != name or each not in self._contents.added
            ]
            taken = [*others, *DERIVED, "chain", "draw"]
            if not name.isidentifier() or unused_name(name, taken) != name:
                raise InputError(f"the observable {name!r} needs a name of its own, such as my_m6")
            if not callable(function):
                raise InputError(f"the observable {name} must be a function, not {function!r}")

    @staticmethod
    def _warn(warnings: list[str]) -> None:
        for warning in warnings:
            log.warning(warning)

    def matrices(self) -> dict[str, NDArray[Any]]:
        """The kept `phi` (chains, kept, ...), any `angles`, and the number of each `draw`."""
        from torchmmc.runs.later import kept_matrices

        return kept_matrices(self._contents)

    def to_pyerrors(self, ensemble: str | None = None) -> dict[str, Any]:
        """Each observable as a `pyerrors.Obs` or an array of them. A chain is a replica."""
        self._contents.require_draws()
        return to_pyerrors(self._contents, ensemble)


def make_run(contents: Contents, warmup: Draws, eagerly: bool = True) -> Run:
    draws = contents.draws
    samples, stats = Series(draws, False, warmup, contents), Series(draws, True, warmup)
    early = Series(warmup, False, draws)
    for series in (samples, early, stats) if eagerly else ():
        series.read_small_ones()
    return Run(samples, contents.summary, early, stats, contents.record["config"], contents)


def load(folder: str | os.PathLike[str]) -> Run:
    """Read a run folder: finished, stopped, or still being written. Nothing in it is executed.

    If a file of draws is damaged, the draws before it are returned with a warning.
    """
    folder = typed_path(folder)
    warmup = FolderDraws(folder / layout.WARMUP)
    return make_run(read_contents(folder, warmup.loss if warmup.damage else None), warmup)
