"""How many chains a job gets where the user has set no number, and how large the job then is."""

import contextlib
from dataclasses import replace

import torch

from torchmmc.machine import CPU, require_memory
from torchmmc.runs.job import Job
from torchmmc.settings import LEAST_STEPS, USUAL_CHAINS
from torchmmc.targets.costs import Costs, Work

_WITH_SPECTRA = 64  # chains; their eigenvalues are enough for any histogram
_MOST_STORED = 2**27  # numbers, in the draws that are planned from the start
_SCALARS = 12  # about so many numbers has a draw, besides its eigenvalues


def _chains_on_a_gpu(job: Job, costs: Costs) -> int:
    """As many as pay, unless their draws would take over a gigabyte."""
    run, space = job.run, costs.target.space
    draws = run.first_warmup + (run.steps or LEAST_STEPS) // run.thin
    spectra = space.count * space.N
    room = _MOST_STORED / draws / (_SCALARS + spectra)
    if job.may_thin_spectra(costs.target) and room > _WITH_SPECTRA:
        room = (_MOST_STORED / draws - _WITH_SPECTRA * spectra) / _SCALARS
    # A point of a diagram is one of many, and spends most of its time on the search.
    most = min(costs.chains_that_pay(), room, room if job.carried is None else _WITH_SPECTRA)
    return max(int(most) // USUAL_CHAINS, 1) * USUAL_CHAINS


def size_of(job: Job, costs: Costs) -> Work:
    """The size of a job. For a stated precision, it takes all fluctuations to be about 1/N."""
    run = job.run
    chains = {"cpu": run.chains or USUAL_CHAINS, "cuda": run.chains or _chains_on_a_gpu(job, costs)}
    aims = [*(run.relative_error or {}).values(), *(run.absolute_error or {}).values()]
    draws = (costs.target.N * min(aims)) ** -2 if aims and not run.steps else 0
    tuning = run.first_warmup + job.searches() * job.sampler.search_budget()[0] // 2
    return Work(chains, tuning, run.steps or LEAST_STEPS, min(draws, run.limit * chains["cuda"]))


def with_chains(job: Job, device: torch.device) -> Job:
    """The job with its number of chains, and with how many of those keep their eigenvalues."""
    run, target, chains, thinning = job.run, job.target_of_chains(), USUAL_CHAINS, 1
    if run.chains is None and device.type == "cuda":
        with contextlib.suppress(Exception):  # the checks of the job have the messages
            require_memory(target.parent.space.bytes_each, CPU, "")
            chains = _chains_on_a_gpu(job, Costs(target, device))
        thinning = max(chains // _WITH_SPECTRA, 1)
    thinning = (run.thin_spectra or thinning) if job.may_thin_spectra(target) else 1
    return replace(job, run=replace(run, chains=run.chains or chains, thin_spectra=thinning))
