"""The one loop that runs any sampler, in memory or in a run folder."""

import contextlib
import logging
import secrets
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchmmc.analysis.warnings import BIASED
from torchmmc.backends.withdrawal import EVERY, SINGLE, Withdrawn, spoilt
from torchmmc.errors import InputError, StorageError, first_line
from torchmmc.machine import hardware, out_of_memory, plain_torch
from torchmmc.progress import RunProgress, SearchProgress, Stage
from torchmmc.randomness import reseed
from torchmmc.runs.contents import Contents
from torchmmc.runs.fingerprints import observed_at_probes
from torchmmc.runs.interrupts import Interrupts
from torchmmc.runs.introduction import introduction
from torchmmc.runs.job import START_NUMBERS, Job, check_job, kept_bytes, make_sampler, make_search
from torchmmc.runs.record import (
    describe_job,
    environment,
    make_record,
    note_modules,
    require_same_formula,
    require_same_run,
    require_same_values,
    with_couplings_as_given,
)
from torchmmc.runs.recorders import FolderRecorder, Recorder
from torchmmc.runs.run import Run, make_run
from torchmmc.runs.simulation import Simulation
from torchmmc.runs.sizing import size_of, with_chains
from torchmmc.settings import LEAST_STEPS, LENGTH_KEYS
from torchmmc.storage.layout import read_record
from torchmmc.storage.matrices import KeptMatrices
from torchmmc.storage.writer import RunWriter
from torchmmc.targets.devices import Result, on_device
from torchmmc.targets.factorisations import safely_threaded
from torchmmc.targets.variation import Variation
from torchmmc.threads import sharing_out
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

_PREPARING, _FINISHING = "preparing the chains", "computing means and errors"
_LARGE = 1e9  # bytes, which are told even where only warnings are shown


def run_in_memory(job: Job) -> Run:
    return _on_its_device(job, partial(_in_memory, job))


def run_in_folder(job: Job, folder: Path) -> dict[str, Any]:
    """Start the run, or resume the one that the folder holds, and return its summary."""
    with contextlib.suppress(StorageError):  # if there is a run, it has the number of chains
        job = _with_recorded(job, read_record(folder), "chains")
    return _on_its_device(job, partial(_in_folder, job, folder))


@plain_torch()
def _on_its_device(job: Job, work: Callable[[torch.device], Result]) -> Result:
    return on_device(job.run.device, job.target_of_chains(), partial(size_of, job), work)


def _in_memory(job: Job, device: torch.device) -> Run:
    check_job(job := _settled(job, device, None), device, in_memory=True)
    stage = Stage(_PREPARING, job.run.progress)
    with stage, _memory_errors(None), _threads(job, device, torch.get_num_threads()):
        simulation, record = _prepare(job, device, None, in_memory=True)
        recorder = Recorder(simulation, record)
        _announce_matrices(simulation, recorder.matrices, 0)
        summary, vacua = _loop(recorder, Interrupts(), stage)
        contents = Contents(record, summary, recorder.draws, vacua, recorder.matrices)
        return make_run(contents, recorder.warmup_draws)


def _in_folder(job: Job, folder: Path, device: torch.device) -> dict[str, Any]:
    check_job(sized := with_chains(job, device), device, in_memory=False)
    stage = Stage(_PREPARING, job.run.progress)
    with stage, _memory_errors(folder), RunWriter(folder) as writer:
        old = writer.read_record()
        job = _settled(job if old else sized, device, old)
        usual = old["threads"] if old else torch.get_num_threads()
        with _threads(job, device, usual), Interrupts() as interrupts:
            simulation, record = _open(job, device, writer, old)
            with writer.keeping_log():
                recorder = FolderRecorder(simulation, record, writer)
                try:
                    interrupts.holding = True
                    writer.write_summary(recorder.outline("running"))
                    summary, _ = _loop(recorder, interrupts, stage)
                except Exception as error:
                    recorder.save_what_is_drawn()
                    writer.note_failure(error)
                    raise
                finally:
                    recorder.events.close()
            interrupts.deliver()
            return summary


def _threads(job: Job, device: torch.device, usual: int) -> contextlib.AbstractContextManager[None]:
    wanted = job.run.threads or usual
    return safely_threaded(job.action, device, job.observables.values(), wanted)


@contextlib.contextmanager
def _memory_errors(folder: Path | None) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        kept = "give a folder to keep the draws"
        if folder:
            kept = f"the draws so far are saved in {folder}, and it resumes with more memory"
        reason = first_line(error)[:200]
        raise StorageError(
            f"out of memory ({reason}); lower run.chains or model.N; {kept}"
        ) from error


def _with_recorded(job: Job, record: dict[str, Any], *keys: str) -> Job:
    """The job with a record's values for those of these keys that it leaves unset."""
    chosen = {key: record["config"]["run"][key] for key in keys if getattr(job.run, key) is None}
    return replace(job, run=replace(job.run, **chosen))


def _settled(job: Job, device: torch.device, old: dict[str, Any] | None) -> Job:
    """The job with all that decides its draws: its own values, else the recorded or fresh ones."""
    fresh = {"config": {"run": {"seed": secrets.randbits(48), "stream": 0}}}
    if old:
        job = _with_recorded(job, old, "warmup", "chains", "thin_spectra", "keep_matrices")
    return with_chains(_with_recorded(job, old or fresh, "seed", "stream"), device)


def _prepare(
    job: Job,
    device: torch.device,
    checkpoint: dict[str, Any] | None,
    old: dict[str, Any] | None = None,
    in_memory: bool = False,
) -> tuple[Simulation, dict[str, Any]]:
    generator = torch.Generator(device)
    reseed(generator, job.run.seed or 0, job.run.stream or 0, START_NUMBERS)
    sampler, observer, observables = make_sampler(job, generator, checkpoint, old)
    record, variation = make_record(job, sampler, observer, observables), None
    if not in_memory and (not old or "variation" in old):  # only folders are reweighted
        variation = Variation(job.action, sampler.target, old["variation"] if old else None)
        record["variation"] = variation.described | {"observed": observed_at_probes(observer)}
    search = make_search(job, sampler)
    return Simulation(job, search, sampler, observer, generator, variation), record


def _announce_matrices(simulation: Simulation, matrices: KeptMatrices, drawn: int) -> None:
    """Say how much room the matrices of the planned draws take, or refuse them."""
    job, space = simulation.job, simulation.sampler.chains.space
    planned = (job.run.steps or LEAST_STEPS) // job.run.thin - drawn
    if size := kept_bytes(job, space, planned):
        matrices.require_room(size)
        longer = "" if job.run.steps else ", and more if the run goes on longer"
        level = logging.WARNING if size > _LARGE else logging.INFO
        log.log(level, "the kept matrices will take %s MB%s", f"{size / 1e6:,.1f}", longer)
    elif job.run.keep_matrices and not space.kept_size:
        log.info("no matrices are kept, since the eigenvalues suffice to measure later")


def _open(
    job: Job, device: torch.device, writer: RunWriter, old: dict[str, Any] | None
) -> tuple[Simulation, dict[str, Any]]:
    if old is None:
        simulation, record = _prepare(job, device, None)
        _announce_matrices(simulation, writer.matrices, 0)
        # The start is saved before the record exists, so resuming never needs init.path again.
        writer.write_checkpoint(simulation.state())
        writer.write_record(record)
        log.info("run folder: %s (seed %d)", writer.folder, job.run.seed)
        return simulation, record

    old = with_couplings_as_given(old, job)
    require_same_run(old, describe_job(job), writer.folder)
    checkpoint = _sound_checkpoint(job, device, writer, old)
    simulation, record = _prepare(job, device, checkpoint, old)
    require_same_run(old, record, writer.folder)
    require_same_formula(old, simulation.sampler.target, writer.folder)
    chains, observer = simulation.sampler.chains, simulation.observer
    require_same_values(chains, observer, checkpoint, writer.folder)
    _announce_matrices(simulation, writer.matrices, checkpoint["draws"])
    writer.rewind(checkpoint)
    with _sharing_out(simulation):  # what is derived again must round as it did
        simulation.restore(checkpoint)
    done, length = simulation.counts.steps, simulation.length
    log.info("resuming %s at step %d of %d", writer.folder, done, max(done, length.total))
    for group, keys in LENGTH_KEYS.items():
        old["config"][group] |= {key: record["config"][group][key] for key in keys}
    old["config"]["run"]["keep_matrices"] = job.run.keep_matrices
    if job.run.steps and done > length.total:
        log.warning("the run already has more than run.steps=%d steps; all are kept", job.run.steps)
        old["config"]["run"]["steps"] = done - length.warmup
    here = environment(device)
    if any(old[key] != value for key, value in here.items()):
        log.warning(
            "the device, threads or versions differ: the draws are exact, but not bit for bit"
        )
        old.setdefault("resumed_on", []).append({"step": done, **here})
    elif device.type != "cpu":
        log.info("on %s the resumed draws are exact, but need not repeat bit for bit", device)
    # An older folder gains what it lacks.
    old["fingerprints"] = record["fingerprints"] | old.get("fingerprints", {})
    old = {key: record[key] for key in ("mass", "spectral")} | old
    note_modules(old, record)
    writer.write_record(old | {"format": record["format"]})
    return simulation, old


def _sound_checkpoint(
    job: Job, device: torch.device, writer: RunWriter, old: dict[str, Any]
) -> dict[str, Any]:
    """The latest checkpoint, unless it came from a program which has been withdrawn."""
    checkpoint = writer.read_checkpoint()
    # Older checkpoints name the kind of chain whose program went.
    saved = {k if k == SINGLE else EVERY: v for k, v in checkpoint.get("withdrawn", {}).items()}
    if saved.keys() - spoilt().keys():
        raise Withdrawn(saved)
    if saved.keys() == spoilt().keys():
        return checkpoint
    try:
        simulation, _ = _prepare(job, device, None, old)
    except InputError:  # the file of its start is gone
        simulation, _ = _prepare(job, device, checkpoint, old)
    writer.begin_again(simulation.state())
    return writer.read_checkpoint()


def _sharing_out(simulation: Simulation) -> contextlib.AbstractContextManager[None]:
    chains = simulation.sampler.chains
    return sharing_out(len(chains) > 1 and chains.target.followed.compiled is not None)


def _loop(
    recorder: Recorder, interrupts: Interrupts, stage: Stage
) -> tuple[dict[str, Any], Vacua | None]:
    simulation, threads = recorder.simulation, torch.get_num_threads()
    device = simulation.sampler.target.device
    log.info(introduction(simulation.job.action, recorder.record["config"]["model"]))
    log.info("device: %s (%s), threads: %d", device, hardware(device), threads)
    if simulation.job.sampler.name == "hmc_c_paper":
        log.warning(BIASED)
    run = simulation.job.run
    while True:
        with _sharing_out(simulation):
            simulation.start_clock()
            _search(recorder, interrupts)
            _sample(recorder, interrupts)
        stage.turn_to(_FINISHING)
        summary, vacua = recorder.summarised()
        if not (simulation.can_converge and simulation.go_on(summary)):
            break
        try:
            recorder.require_room((simulation.length.steps - summary["steps"]) // run.thin)
        except InputError as error:
            summary["warnings"].append(f"the run ended before its checks were met: {error}")
            break
    summary["warnings"] += simulation.length.warnings(summary)
    recorder.finish(summary, vacua)
    return summary, vacua


def _search(recorder: Recorder, interrupts: Interrupts) -> None:
    simulation, shown = recorder.simulation, recorder.simulation.job.run.progress
    if (search := simulation.search) and not search.finished:
        with SearchProgress(search.steps, search.found.most_steps, shown) as progress:
            while not search.finished:
                task = simulation.advance_search(search)
                recorder.save_if_due()
                progress.update(search.steps, task)
                _obey(interrupts, recorder, f"step {search.steps} of the search")
    simulation.begin()


def _sample(recorder: Recorder, interrupts: Interrupts) -> None:
    simulation, run = recorder.simulation, recorder.simulation.job.run
    counts, length = simulation.counts, simulation.length
    with RunProgress(counts.steps, length.warmup, length.total, run.progress) as progress:
        while counts.steps < length.total:
            if counts.steps + 1 == length.warmup and run.warmup is None and simulation.can_converge:
                recorder.save("running")
                if length.lengthen_warmup(recorder.warmup_draws):
                    simulation.sampler.warm_up_until(length.warmup)
                    progress.lengthen(length.warmup, length.total)
            simulation.advance(recorder.add)
            recorder.save_if_due()
            progress.update(counts.steps)
            _obey(interrupts, recorder, f"step {counts.steps} of {length.total}")
            if not counts.begun:  # strays have reopened the search
                _search(recorder, interrupts)
        simulation.catch_up(recorder.add)


def _obey(interrupts: Interrupts, recorder: Recorder, place: str) -> None:
    if interrupts.pending:
        recorder.save("interrupted")
        log.info("saved at %s", place)
        interrupts.deliver()
