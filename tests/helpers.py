import contextlib
import csv
import importlib
import itertools
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmmc
from torchmmc.backends import kernels, machines
from torchmmc.backends.compilation import Compilation
from torchmmc.moves.sampler import Sampler
from torchmmc.runs.job import Job, make_search
from torchmmc.runs.simulation import Simulation
from torchmmc.settings import RunSettings
from torchmmc.spaces import repulsion, spectra
from torchmmc.targets import make_target
from torchmmc.targets.observables import Observer

ROOT = Path(__file__).parent.parent
CPU = torch.device("cpu")
TINY = "model.N=4 run.chains=2 run.warmup=10 run.steps=20 sampler.search_steps=150"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def pull(run, name, mean, error=0.0):
    """The distance of a run's mean from an independent answer, in standard errors."""
    estimate = run.summary["observables"][name]
    return abs(estimate["mean"] - mean) / math.hypot(estimate["error"], error)


def warned(run, words):
    return any(words in warning for warning in run.summary["warnings"])


def messages(output):
    """Its lines, but for those of progress, which a slow machine adds."""
    return [line for line in output.splitlines() if not line.endswith(" so far")]


def assert_same_draws(one, other):
    for part in ("samples", "warmup_samples", "stats"):
        first, second = getattr(one, part), getattr(other, part)
        assert list(first) == list(second)
        for name in first:
            np.testing.assert_array_equal(first[name], second[name], err_msg=f"{part}[{name}]")
    assert one.summary["acceptance"] == other.summary["acceptance"]


class Crash(BaseException):
    """Nothing catches it, as nothing catches SIGKILL."""


def fail_at(monkeypatch, owner, name, calls, error=Crash):
    original, counter = getattr(owner, name), itertools.count()

    def failing(*arguments):
        if next(counter) == calls:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


class Formula(torchmmc.Action):
    """A user's action: nothing but its formula."""

    def __init__(self, N, formula, **options):
        super().__init__(N, **options)
        self.formula = formula

    def forward(self, phi):
        return self.formula(phi)


class TraceFormula(torchmmc.TraceAction):
    def __init__(self, N, formula, degree=4):
        super().__init__(N, degree)
        self.formula = formula

    def from_traces(self, t):
        return self.formula(t)


@contextlib.contextmanager
def started(*arguments, module="torchmmc", **options):
    """A command in a process of its own, which does not outlive the block."""
    words = [word for argument in arguments for word in str(argument).split()]
    with subprocess.Popen(
        [sys.executable, "-m", module, *words],
        env=os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


def rows(sweep):
    with (sweep / "report" / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def logged_steps(folder, tag="free_energy"):
    """The steps in the event files, as written: nothing is purged or merged."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    return [
        event.step
        for path in sorted(Path(folder).rglob("events.*"))
        for event in LegacyEventFileLoader(str(path)).Load()
        if any(value.tag == tag for value in event.summary.value)
    ]


def target_of(action, device=CPU, single=False):
    """With its force in single precision if that is asked for, whether or not it can be."""
    target = make_target(action, device)
    if single:
        target.precision.single, target.precision.dtype = True, torch.float32
    return target


def begun(target, start, settings, generator, moves=(), warmup=0):
    """A sampler as a run has it at its first step."""
    job = Job(target.action, settings, RunSettings(len(start), warmup, seed=1), moves=moves)
    sampler = Sampler(target, start, settings, moves, warmup)
    search = make_search(job, sampler)
    simulation = Simulation(job, search, sampler, Observer(target), generator)
    while search and not search.finished:
        simulation.advance_search(search)
    simulation.begin()
    return sampler


def without_kernels(monkeypatch):
    """Take the path of torch alone. Any kernel that still runs fails the test."""
    monkeypatch.setattr(Compilation, "attempt", lambda self, *_: setattr(self, "reason", "off"))
    for module in (repulsion, spectra):
        monkeypatch.setattr(module, "_compiled", lambda like: False)
    for file in ("hmc", "flat", "sites", "modes", "repulsion", "spectra"):
        module = importlib.import_module(f"{kernels.__name__}.{file}")
        for name, kernel in list(vars(module).items()):
            if hasattr(kernel, "py_func"):
                monkeypatch.setattr(module, name, lambda *_, n=name: pytest.fail(f"{n} ran"))


class SpectrumFormula(torchmmc.EigenvalueAction):
    def __init__(self, N, formula):
        super().__init__(N)
        self.formula = formula

    def from_eigenvalues(self, eigenvalues):
        return self.formula(eigenvalues)


def wishart(n, a):
    return SpectrumFormula(n, lambda x: (n * x - a * x.log()).sum(-1))


def half_gaussian(n):
    return SpectrumFormula(n, lambda x: torch.where(x > 0, n * x**2 / 2, math.inf).sum(-1))


def with_lanes(monkeypatch, lanes):
    """Give every machine for whole matrices so many lanes, as some number of threads would."""
    monkeypatch.setattr(machines, "_WIDTHS", (lanes,))
