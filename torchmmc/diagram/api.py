"""`torchmmc.phase_diagram`, and the part of it that the command line shares."""

import contextlib
import secrets
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchmmc import checks
from torchmmc.actions.base import Action
from torchmmc.diagram import figure, points, results
from torchmmc.diagram.builders import builder
from torchmmc.diagram.chart import Chart, Place
from torchmmc.diagram.peaks import reweight_peaks
from torchmmc.diagram.points import Couplings, Ranges, Request, couplings_at, folder_of, refusal
from torchmmc.diagram.readings import Reading
from torchmmc.diagram.results import Row
from torchmmc.diagram.workers import Workers
from torchmmc.errors import InputError
from torchmmc.machine import plain_torch
from torchmmc.progress import Stage
from torchmmc.report.canvas import coupling_label
from torchmmc.runs.job import Job
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.storage.files import read_json, write_json, writing
from torchmmc.storage.spreadsheet import write_table
from torchmmc.vacua.standalone import method_for
from torchmmc.vacua.vacua import Vacua

_RECORD = "diagram.json"
_COLUMNS = ("N", "error", "along", "order", "criterion", "phase_below", "phase_above", "power")


@dataclass
class Plan:
    """What a diagram is to cover, and how its points are run.

    Attributes:
        sizes: the values of N, or None alone if the actions know theirs.
        job: the run at a size and couplings.
        run: samples points at a size, and returns what each raised where it can tell.
        workers: how many of them it samples at the same time.
        powers: of N, by which `job` multiplies couplings.
    """

    ranges: Ranges
    sizes: Sequence[int | None]
    job: Callable[[int | None, Couplings], Job]
    run: Callable[[int | None, list[Request]], Iterable[Exception | None]]
    folder: Path
    workers: int = 1
    powers: dict[str, float] = field(default_factory=dict)


def checked_ranges(given: dict[str, Any]) -> Ranges:
    if len(given) not in (1, 2):
        raise InputError(f"a diagram needs a range for one or two couplings, not for {len(given)}")
    ranges = {}
    for key, ends in given.items():
        if key.removeprefix("model.") == "N":
            raise InputError("N is no coupling; give a list of sizes to extrapolate over")
        if isinstance(ends, str) or not isinstance(ends, Iterable) or len(ends := list(ends)) != 2:
            raise InputError(f"{key} must be a range (low, high), or one of the keys of sample")
        low, high = sorted(checks.finite(f"each end of {key}", end) for end in ends)
        if high - low <= 1e-7 * max(abs(low), abs(high)):
            raise InputError(f"the range of {key} is empty: it runs from {low:g} to {high:g}")
        ranges[key] = low, high
    return ranges


def settled_seed(folder: Path, seed: int | None) -> int:
    """The diagram's seed. One that is resumed keeps its own."""
    if seed is None and (folder / _RECORD).exists():
        seed = read_json(folder / _RECORD).get("seed")
    return secrets.randbits(48) if seed is None else seed


@plain_torch()
def make_diagram(plan: Plan, seed: int, title: str | None = None) -> dict[str, list[Row]]:
    if (plan.folder / _RECORD).exists():  # with another number, it would ask for other points
        plan = replace(plan, workers=read_json(plan.folder / _RECORD).get("workers", 1))
    examples = [_example(plan, size) for size in plan.sizes]
    with writing(plan.folder):
        plan.folder.mkdir(parents=True, exist_ok=True)
    record = {"seed": seed, "ranges": plan.ranges, "workers": plan.workers}
    write_json(plan.folder / _RECORD, record)
    with Stage("diagram: reading the first point", examples[0].run.progress) as stage:
        charts = {
            job.action.N: _survey(plan, size, job.action, stage)
            for size, job in zip(plan.sizes, examples, strict=True)
        }
        stage.turn_to("diagram: drawing")
        return _write(plan, charts, title or type(examples[0].action).__name__)


def _survey(plan: Plan, size: int | None, example: Action, stage: Stage) -> Chart:
    sampled = method_for(example).has_scouts
    chart = Chart(len(plan.ranges), sampled, plan.workers if sampled else 1)
    known: dict[Path, Vacua] = {}

    def read(wanted: dict[Place, list[Place]]) -> list[Reading]:
        found = {}
        for place, reading in _read(plan, size, example.N, chart, known, wanted):
            found[place] = reading
            stage.doing = f"diagram: {len(chart.readings) + len(found)} points at N = {example.N}"
        return [found[place] for place in wanted]

    chart.survey(read)
    reweight_peaks(
        chart, read, lambda p: folder_of(plan.folder, example.N, couplings_at(plan.ranges, p))
    )
    if not any(reading.phases for reading in chart.readings.values()):
        first = next(iter(chart.readings.values()))
        raise InputError(f"no point of the diagram has a phase: {' '.join(first.notes)}")
    return chart


def _write(plan: Plan, charts: dict[int, Chart], title: str) -> dict[str, list[Row]]:
    boundaries = results.crossing_rows(charts, plan.ranges, results.BOUNDARIES)
    limits = results.crossing_rows(charts, plan.ranges, ("limit", "edge"))
    tables = {
        "boundaries": boundaries,
        "large_n": results.large_n_rows(boundaries + results.ends_of_wells(limits), plan.ranges),
        "limits": limits,
        "points": results.point_rows(charts, plan.ranges),
    }
    for name, rows in tables.items():
        write_table(plan.folder / f"{name}.csv", rows, [*plan.ranges, *_COLUMNS])
    labels = [coupling_label(key, plan.powers) for key in plan.ranges]
    figure.draw(charts, plan.ranges, labels, boundaries + tables["large_n"], title, plan.folder)
    return tables


def _example(plan: Plan, size: int | None) -> Job:
    """The run at the first of a few places where it can be built."""
    errors = []
    for x in (0.5, 0, 1, 0.25, 0.75):
        for place in {(x, x), (x, 1 - x)}:
            try:
                return plan.job(size, couplings_at(plan.ranges, place[: len(plan.ranges)]))
            except InputError as error:
                errors.append(error)
    raise errors[0]


def _read(
    plan: Plan,
    size: int | None,
    n: int,
    chart: Chart,
    known: dict[Path, Vacua],
    wanted: dict[Place, list[Place]],
) -> Iterator[tuple[Place, Reading]]:
    def point(place: Place) -> tuple[Couplings, Path]:
        couplings = couplings_at(plan.ranges, place)
        return couplings, folder_of(plan.folder, n, couplings)

    requests = {}
    for place, beside in wanted.items():
        try:
            request = Request(*point(place), list(map(point, beside)))
            job = plan.job(size, request.couplings)
            if chart.sampled:
                requests[place] = request
            else:
                yield place, points.read_minima(job, request, known, set(place) <= set(chart.ticks))
        except Exception as error:  # one point costs the others nothing
            yield place, refusal(error)
    raised = plan.run(size, list(requests.values())) if requests else ()
    for (place, request), failure in zip(requests.items(), raised, strict=True):
        yield place, refusal(failure) if failure else points.read_run(request.folder)


def phase_diagram(
    build: Callable[..., Action], /, *, folder: Any = None, N: Any = None, **keys: Any
) -> dict[str, list[Row]]:
    """The boundaries between the phases of an action, over one or two of its couplings.

    Args:
        build: makes the action from the couplings, which it gets by name, as in
            `lambda g: Dirac10(100, g)`.
        folder: where the tables, the figure and the points' runs go. Repeating the call resumes.
        N: a size or a list of sizes, which `build` then gets too. Several are extrapolated.
        keys: a range for each coupling, as in `g=(-3.6, -2.6)`; and for the points' runs, any
            `run.*` or `sampler.*` key by its own name.

    Returns:
        The rows of `boundaries`, `large_n`, `limits` and `points`, as the CSV files have them.
    """
    run_keys, sampler_keys = ({f.name for f in fields(s)} for s in (RunSettings, SamplerSettings))
    is_range = {key: isinstance(value, tuple | list) for key, value in keys.items()}
    given = {k: v for k, v in keys.items() if is_range[k] or k not in run_keys | sampler_keys}
    ranges = checked_ranges(given)
    settings = points.SETTINGS | {key: value for key, value in keys.items() if key not in given}
    sampler = SamplerSettings(**{k: v for k, v in settings.items() if k in sampler_keys})
    sizes = [None] if N is None else sizes_from(N)
    action = builder(build, ranges, sizes[0])

    with contextlib.ExitStack() as stack:
        root = checks.typed_path(folder or stack.enter_context(tempfile.TemporaryDirectory()))
        run = RunSettings(**{k: v for k, v in settings.items() if k in run_keys})
        run.seed, workers = settled_seed(root, run.seed), Workers()

        def job(size: int | None, couplings: Couplings) -> Job:
            return Job(action(size, couplings), sampler, run)

        def run_all(size: int | None, requests: list[Request]) -> Iterable[Exception | None]:
            return workers.run(requests, partial(job, size))

        return make_diagram(Plan(ranges, sizes, job, run_all, root), run.seed)


def sizes_from(given: Any) -> list[int | None]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (sizes := sorted({checks.whole("N", size, 2) for size in listed})):
        raise InputError("N must be a size or a list of sizes")
    return list(sizes)
