"""All that a run has stored, and the estimators of its series. Draws in a folder stay there."""

import contextlib
import functools
import logging
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchmmc.analysis import lacks
from torchmmc.analysis.derived import DERIVED, Definition, definition
from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.estimator import Estimator
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.phases import Phases
from torchmmc.analysis.selection import Added, SelectedDraws, Selection
from torchmmc.analysis.summary import enter, outline, summarise
from torchmmc.analysis.warnings import infinity_warnings, tail_warnings
from torchmmc.checks import choice
from torchmmc.data import COEFFICIENTS, Array, strict
from torchmmc.errors import InputError, StorageError
from torchmmc.storage import layout
from torchmmc.storage.added import added_files, read_added, write_added
from torchmmc.storage.draws import FolderDraws
from torchmmc.storage.matrices import FolderMatrices, KeptMatrices
from torchmmc.storage.writer import RunWriter
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

_MOST_LOST = 1e-3  # of the weight, in vacua that a selection has no draws of


def usual_order(lattice: dict[str, Any]) -> str:
    """The order parameter, unless a user names another."""
    return "polyakov" if lattice.get("gauged") else "abs_m1"


@dataclass(eq=False)
class Contents:
    record: dict[str, Any]
    summary: dict[str, Any]
    draws: Draws
    vacua: Vacua | None
    matrices: KeptMatrices = field(default_factory=KeptMatrices)
    folder: Path | None = None
    added: dict[str, Added] = field(default_factory=dict)

    @property
    def N(self) -> int:
        return int(self.record["shape"][-1])

    @property
    def lattice(self) -> dict[str, Any]:
        return dict(self.record.get("lattice", {}))

    @property
    def spectral(self) -> bool:
        """Whether S sees only the eigenvalues. Older records show it only by how the run went."""
        by_minima = self.vacua is not None and not self.vacua.sampled
        by_sampler = self.record["config"]["sampler"]["name"] in ("eigen", "cluster")
        return bool(self.record.get("spectral", by_minima or by_sampler))

    @property
    def names(self) -> list[str]:
        """The names of the observables."""
        own = [name for name in self.draws.layout if not name.startswith((STATS, COEFFICIENTS))]
        return [*own, *self.added]

    def defined(self, name: str, order: str | None = None, temperature: Any = None) -> Definition:
        """What a user means by a name: an observable, or else one of `DERIVED`."""
        choice("observable", name, [*self.names, *DERIVED])
        if name in self.names:
            return Definition([(name,)], lambda mean: mean)
        return self.derived(name, order, temperature)

    def derived(self, name: str, order: str | None = None, temperature: Any = None) -> Definition:
        order = order or usual_order(self.lattice)
        choice("order_parameter", order, self.summary["observables"])
        temperature = self.lattice.get("temperature") if temperature is None else temperature
        found = definition(name, self.N, order, temperature)
        lacking = name == "specific_heat" and not self._has_specific_heat
        return found._replace(function=lambda *means: means[0] * np.nan) if lacking else found

    @functools.cached_property
    def _has_specific_heat(self) -> bool:
        """On a thermal circle it needs the virial energy, and no other dependence on T."""
        if not self.lattice:
            return True
        heated = self.record.get("holonomy_term", {}).get("has_temperature")
        heated = heated or "fermions_in_time" in self.record
        virial, primitive = map(self.draws.series, ("energy", "primitive_energy"))
        return not (heated or np.array_equal(virial, primitive))

    # Estimators.

    @functools.cached_property
    def _owned(self) -> dict[str, Selection]:
        """The chains and draws of each recorded series."""
        chains = np.arange(len(self.draws.layout["action"]))
        owned = dict.fromkeys(self.draws.layout, Selection(chains, np.arange(self.draws.count)))
        if len(self.draws.layout["eigenvalues"]) < len(chains):
            thinned = chains[:: self.record["config"]["run"]["thin_spectra"]]
            owned["eigenvalues"] = Selection(thinned, owned["action"].draws)
        return owned

    def selection(self, names: Iterable[str] = ()) -> Selection:
        """The chains and draws that all these series have."""
        own = (self.added[n].selection if n in self.added else self._owned[n] for n in names)
        return functools.reduce(operator.and_, own, self._owned["action"])

    def selected(self, selection: Selection) -> SelectedDraws:
        return SelectedDraws(self.draws, self.added, selection, self._owned)

    @functools.cached_property
    def mixture(self) -> Mixture:
        return Mixture(Occupancy(self.draws, self.vacua, self.record["even"]))

    def mixture_at(self, selection: Selection, names: Iterable[str]) -> Mixture:
        """The weights of some of the draws, which are those that these series have."""
        whole, mixture = self.selection(), self.mixture
        if selection.shape == whole.shape:
            return mixture
        if not all(selection.shape):
            raise InputError(f"{' and '.join(names)} have no draws in common")
        part = Mixture(mixture.occupancy.part(lambda values: whole.take(values, selection)))
        if (lost := mixture.held()[part.sizes[part.strata] == 0].sum()) > _MOST_LOST:
            raise InputError(
                f"the draws with {', '.join(names)} miss vacua that hold {lost:.1%} of the weight; "
                "keep more of them, by lowering run.keep_matrices or run.thin_spectra"
            )
        return part

    def require_draws(self) -> None:
        if not self.draws.count:
            raise InputError("the run has no draws yet")

    def estimator(self, *names: str) -> Estimator:
        """The estimator for these series together."""
        self.require_draws()
        selection = self.selection(names)
        own = self.selected(selection), self.mixture_at(selection, names)
        quoted = self.summary.get("phase_quenched") or self.summary["observables"]
        return Estimator(*own, self.summary.get("reaches"), quoted=quoted)

    def weights(self, *names: str) -> Array:
        """The weights of the draws that these series have, with any phase."""
        estimator = self.estimator(*names)
        return (Phases.of(estimator) or estimator.mixture).weights()

    def release(self) -> None:
        """Forget what takes memory in proportion to the draws. A sweep holds many runs."""
        for name in ("mixture", "_owned"):
            vars(self).pop(name, None)

    # Series that are added.

    def add(self, name: str, added: Added) -> list[str]:
        """Make a series an observable, store it, and return the warnings about it."""
        before = dict(self.added)
        self.added[name] = added
        try:
            warnings = self._enter(name)
        except InputError:
            self.added = before
            raise
        if self.folder:
            try:
                write_added(self.folder, name, added, self.draws.series("action")[0])
            except StorageError as error:
                return [*warnings, f"{name} is not saved ({error})"]
            self._save_summary(self.folder)
        return warnings

    def _save_summary(self, folder: Path) -> None:
        """Bring `summary.json` up to date, unless the run goes on. `load` does not rely on it."""
        with contextlib.suppress(StorageError), RunWriter(folder) as writer:
            written = layout.read_summary(folder)
            if (written["status"], written["draws"]) == ("finished", self.draws.count):
                writer.write_summary(self.summary)

    def _forget(self, name: str) -> None:
        summary = self.summary
        for place in (summary, *summary["vacua"]):
            place.get("observables", {}).pop(name, None)
        summary.setdefault("array_observables", {}).pop(name, None)
        summary.get("phase_quenched", {}).pop(name, None)
        own = summary.get("added", {}).pop(name, [])
        summary["warnings"] = [warning for warning in summary["warnings"] if warning not in own]

    def _enter(self, name: str) -> list[str]:
        summary, estimator = self.summary, self.estimator(name)
        self._forget(name)
        labels = self.mixture.occupancy.listed(several_matrices=False)
        listed = dict(zip(labels, summary["vacua"], strict=False))
        found = {name: enter(summary, estimator, Phases.of(estimator), name, listed)}
        if "phase_quenched" in summary:  # even if these few draws show no phase
            summary["phase_quenched"] |= found
        slow = lacks.far_tails(found) + lacks.slow_chains(found, summary["draws"], 0)
        warnings = [*tail_warnings(found), *infinity_warnings(found)]
        warnings += [f"{lack.reason}; keep or make more draws" for lack in slow]
        summary.setdefault("added", {})[name] = warnings
        summary["warnings"] += warnings
        summary.update(strict(summary))
        return warnings

    def _read_added(self, folder: Path) -> list[str]:
        """Take up the added series of a folder, and return what is wrong with them."""
        for name in list(self.summary.get("added", {})):
            self._forget(name)
        paths, problems = added_files(folder) * bool(self.draws.count), []
        action = self.draws.series("action")[0] if paths else np.zeros(0)
        for path in paths:
            try:
                self.added[path.stem] = read_added(path, action)
                self._enter(path.stem)
            except (InputError, StorageError) as error:
                self.added.pop(path.stem, None)
                problems.append(f"{error}; measure or derive {path.stem} again")
        return problems


def read_contents(folder: Path, warmup_damage: str | None = None) -> Contents:
    """Read a run folder. If a file of draws is damaged, the draws before it come with a warning."""
    record = layout.read_record(folder)
    problems = [warmup_damage] if warmup_damage else []
    # The summary first: a live run may add draws meanwhile, but it never counts unwritten ones.
    try:
        summary = layout.read_summary(folder)
    except StorageError as error:
        summary = outline("interrupted", 0, {})
        problems += [str(error)] if (folder / layout.SUMMARY).exists() else []
    draws = FolderDraws(folder / layout.DRAWS)
    if draws.damage:
        problems.append(draws.loss)
    elif draws.count < summary["draws"]:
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
    matrices = FolderMatrices(folder / layout.MATRICES)
    contents = Contents(record, summary, draws, vacua, matrices, folder)
    problems += contents._read_added(folder)
    for problem in problems:
        log.warning(problem)
    summary["warnings"] = problems + summary["warnings"]
    if problems:  # under no name, so that a summary which is saved does not keep them
        summary.setdefault("added", {})[""] = problems
    return contents
