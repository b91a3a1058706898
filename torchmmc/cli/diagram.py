"""`diagram model=NAME 'model.KEY=interval(LOW,HIGH)' [model.N=SIZE,...]`."""

import contextlib
import copy
import logging
import math
import re
from collections.abc import Iterable
from datetime import datetime
from functools import partial
from pathlib import Path
from shlex import quote
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep

from torchmmc.analysis.tables import SEARCH_LIMIT, table, with_error
from torchmmc.checks import typed_path
from torchmmc.cli import launchers, run
from torchmmc.cli.build import build_job
from torchmmc.cli.config import composed, plain, scaled, short_errors
from torchmmc.cli.paths import with_paths_quoted
from torchmmc.diagram import api, points
from torchmmc.diagram.points import Couplings, Ranges, Request
from torchmmc.diagram.results import ends_of_wells
from torchmmc.diagram.workers import Workers
from torchmmc.errors import InputError, StorageError
from torchmmc.powers import flat_powers
from torchmmc.runs.job import Job
from torchmmc.storage import layout
from torchmmc.storage.files import write_json, writing

log = logging.getLogger("torchmmc")

_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def command(arguments: list[str]) -> None:
    arguments = with_paths_quoted([a for a in arguments if a not in ("-m", "--multirun")], False)
    with short_errors(arguments):
        ranges, sizes, fixed, launcher, folder = _parsed(arguments)
        defaults = [f"run.{key}={value}" for key, value in points.SETTINGS.items()]
        config = plain(composed([*defaults, *fixed]))
        workers = launchers.workers([*launcher, f"run.device={config['run']['device']}"])
    name = config["model"]["_target_"].rpartition(".")[2]
    folder = folder or Path(f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S-%f}_diagram")
    config["run"]["seed"] = seed = api.settled_seed(folder, config["run"]["seed"])

    def config_at(size: int | None, couplings: Couplings) -> dict[str, Any]:
        own = copy.deepcopy(config)
        for key, value in (couplings | ({"model.N": size} if size else {})).items():
            *path, last = (int(part) if part.isdigit() else part for part in key.split("."))
            node: Any = own
            for part in path:
                node = node[part]
            node[last] = value
        return scaled(own)

    def job(size: int | None, couplings: Couplings) -> Job:
        return build_job(config_at(size, couplings))

    here = Workers()

    def run_all(size: int | None, requests: list[Request]) -> Iterable[Exception | None]:
        if launcher:
            return _launch(requests, partial(config_at, size), launcher, folder)
        return here.run(requests, partial(job, size))

    others = {k: v for k, v in config["model"].items() if k not in ("_target_", "N", "spectrum")}
    shown = [
        f"{k} = {v}"
        for k, v in others.items()
        if not any(f"{r}.".startswith(f"model.{k}.") for r in ranges)
    ]
    try:
        plan = api.Plan(ranges, sizes, job, run_all, folder, workers, flat_powers(config["powers"]))
        tables = api.make_diagram(plan, seed, ", ".join([name, *shown]))
    except (KeyboardInterrupt, SystemExit):
        log.info("stopped; to resume, repeat the command with hydra.run.dir=%s", quote(str(folder)))
        raise
    print(f"\n{_text(tables, ranges)}\n\nthe figure and the tables are in {folder}")


def _parsed(
    arguments: list[str],
) -> tuple[Ranges, list[int | None], list[str], list[str], Path | None]:
    """The ranges, the sizes, the other overrides, the launcher's, and the folder."""
    intervals, fixed, launcher = {}, list[str](), list[str]()
    sizes: list[int | None] = [None]
    folder = None
    for override in OverridesParser.create().parse_overrides(arguments):
        key, value, line = override.key_or_group, override.value(), str(override.input_line)
        if isinstance(value, IntervalSweep) and key.startswith("model."):
            intervals[key] = value.start, value.end
            fixed.append(f"{override.get_key_element()}={value.start}")
        elif key == "model.N" and override.is_discrete_sweep():
            sizes = api.sizes_from(list(override.sweep_iterator()))
            fixed.append(f"model.N={sizes[0]}")
        elif override.is_sweep_override():
            raise InputError(
                f"{line}: a diagram takes interval(LOW,HIGH) for a coupling, and a list for model.N"
            )
        elif key in _FOLDER_KEYS:
            folder = typed_path(str(value))
        else:
            (launcher if re.match(r"hydra[./]", key) else fixed).append(line)
    if not intervals:
        raise InputError(
            "diagram needs a range for one or two couplings, as in 'model.g=interval(-4,-2)'"
        )
    return api.checked_ranges(intervals), sizes, fixed, launcher, folder


def _launch(
    requests: list[Request], config_at: Any, launcher: list[str], root: Path
) -> list[Exception | None]:
    """Run one round as a sweep over `point`, which `run` looks up in a file."""
    sweep, listed = root.resolve() / ".launcher", []
    for request in requests:
        config = config_at(request.couplings)
        config["run"] |= {"stream": request.stream, "progress": False}
        config["carried"] = [
            {"folder": str(folder.resolve()), "model": config_at(couplings)["model"]}
            for couplings, folder in request.beside
        ]
        if _finished(request.folder):  # that it is this run is quick to see here
            points.run_here(request, lambda couplings: build_job(config_at(couplings)))
        else:
            listed.append({"folder": str(request.folder.resolve()), "config": config})
    if listed:
        with writing(sweep):
            sweep.mkdir(exist_ok=True)
        write_json(sweep / run.REQUESTS, {"points": listed})
        numbers = ",".join(map(str, range(len(listed))))
        threads = [f"run.threads={count}" for count in [config["run"]["threads"]] if count]
        try:
            run.command(
                ["-m", *launcher, *threads, f"+point={numbers}", f"hydra.sweep.dir={sweep}"]
            )
        except (InputError, StorageError) as error:
            if "the sweep's job" not in str(error):  # a failed point has said so itself
                raise
    return [None] * len(requests)


def _finished(folder: Path) -> bool:
    with contextlib.suppress(StorageError):
        return bool(layout.read_summary(folder)["status"] == "finished")
    return False


def _text(tables: dict[str, list[dict[str, Any]]], ranges: Ranges) -> str:
    lines = []
    for row in tables["boundaries"] + ends_of_wells(tables["limits"]) + tables["large_n"]:
        value, error = with_error(row[row["along"]], row["error"])
        places = [
            f"{value} ± {error}" if key == row["along"] else f"{row[key]:g}" for key in ranges
        ]
        size = "inf" if math.isinf(row["N"]) else str(row["N"])
        sides = f"{row['phase_below']} | {row['phase_above']}"
        lines.append([size, *places, row["order"], row["criterion"], sides])
    parts = [table(["N", *ranges, "order", "criterion", "phases"], lines)]
    if not lines:
        phases = " and ".join(dict.fromkeys(row["phase"] for row in tables["points"]))
        parts = [f"no boundary in this range: its points are {phases}"]
    parts += [f"large N: {row['along']} = {row['fit']}" for row in tables["large_n"]]
    if own := [row for row in tables["points"] if row["phase"] == "unbounded"]:
        held = sum(bool(row["metastable"]) for row in own)
        parts.append(
            f"{len(own)} points are marked as unbounded: {held} have a metastable well, and "
            f"{len(own) - held} lie beyond its end"
        )
    if own := [row for row in tables["points"] if row["phase"] == "failed"]:
        parts.append(f"{len(own)} points are marked as failed: {own[0]['notes']}")
    sound = [row for row in tables["points"] if row["phase"] not in ("unbounded", "failed")]
    if doubts := sum(bool(row["notes"]) for row in sound):
        parts.append(f"warning: the runs of {doubts} points have warnings; see points.csv")
    return "\n".join([*parts, SEARCH_LIMIT])
