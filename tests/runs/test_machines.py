"""GPUs and clusters, by mocks."""

import errno
import fcntl
import os
import signal
import time
import warnings

import pytest
import torch

import torchmmc
from tests.helpers import CPU, TINY, assert_same_draws, fail_at
from torchmmc import Dirac10, InputError, StorageError, hermitian, machine
from torchmmc.cli import gpus
from torchmmc.runs import interrupts, loop
from torchmmc.runs.simulation import Simulation
from torchmmc.storage.writer import RunWriter

JOB = {"chains": 2, "warmup": 5, "steps": 20, "seed": 1, "search_steps": 150}


def test_a_run_prints_its_device(cli):
    assert "device: cpu" in cli(TINY, "run.device=cpu")[2]


def test_a_cuda_failure_keeps_torchs_reason(monkeypatch, caplog):
    monkeypatch.setattr(
        torch.cuda, "is_available", lambda: warnings.warn("old driver", stacklevel=1)
    )
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert not machine.finds_cuda() and "old driver" in caplog.text
    with pytest.raises(InputError, match="old driver"):
        machine.named_device("cuda")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", lambda *_, **__: throw(RuntimeError("no kernel image")))
    with pytest.raises(InputError, match="no kernel image"):
        machine.named_device("cuda")


def throw(error):
    raise error


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA out of memory"), MemoryError()])
def test_running_out_of_memory_saves_the_draws(error, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="so far are saved"):
        fail_at(patch, Simulation, "advance", 17, error)
        torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB)
    assert torchmmc.load(tmp_path).summary["draws"] == 12
    resumed = torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB)
    assert_same_draws(resumed, torchmmc.sample(Dirac10(3, -2), **JOB))


def test_parallel_jobs_spread_over_the_gpus(tmp_path, monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    assert gpus.default_jobs(["run.device=cuda"]) == ["hydra.launcher.n_jobs=4"]
    assert (
        gpus.default_jobs([])
        == gpus.default_jobs(["run.device=cuda", "hydra.launcher.n_jobs=9"])
        == []
    )
    with gpus.least_busy_gpu(tmp_path, "auto"):
        with gpus.least_busy_gpu(tmp_path, "auto"):
            pass
        with gpus.least_busy_gpu(tmp_path, "auto"), gpus.least_busy_gpu(tmp_path, "cuda"):
            pass
    assert chosen == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("line", "root", "limit", "used"),
    [
        ("0::", "", "memory.max", "anon"),
        ("4:memory:", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_memory_check_sees_a_nested_limit(line, root, limit, used, tmp_path, monkeypatch):
    job = tmp_path / root / "slurm" / "job_7"
    (job / "step_0").mkdir(parents=True)
    (job / "step_0" / limit).write_text("max")
    (job / limit).write_text("5000")
    (job / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    (tmp_path / "own").write_text(f"{line}/slurm/job_7/step_0\n")
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    assert machine.available_bytes(CPU) == 4000


def test_torchs_cache_counts_as_free(monkeypatch):
    for name, value in {
        "mem_get_info": (10, 99),
        "memory_reserved": 50,
        "memory_allocated": 20,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert machine.available_bytes(torch.device("cuda")) == 40


def test_eigh_is_chunked_and_checked(monkeypatch, generator):
    phi, sizes, eigh = hermitian.random_hermitian(generator, (5000, 2, 2, 2)), [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(len(x)) or eigh(x))
    torch.testing.assert_close(hermitian.compose(*hermitian.eigh(phi)), phi)
    assert sizes == [2048, 2048, 904]
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: (eigh(x)[0], 1.0001 * eigh(x)[1]))
    with pytest.raises(InputError, match="wrong eigenvectors"):
        torchmmc.sample(Dirac10(3, -2), **JOB)


class Handler:
    """Like submitit's."""

    def bypass(self, *_):
        pass

    def requeue(self, *_):
        raise SystemExit("requeued")


Handler.bypass.__module__ = Handler.requeue.__module__ = "submitit.core.job_environment"


@pytest.fixture
def submitit():
    handlers = {signal.SIGTERM: Handler().bypass, signal.SIGUSR2: Handler().requeue}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize(
    ("owner", "name", "number", "code"),
    [
        (Simulation, "advance", signal.SIGUSR2, "requeued"),
        (Simulation, "begin", signal.SIGUSR2, "requeued"),
        (loop, "make_sampler", signal.SIGTERM, 143),
    ],
)
def test_a_signal_is_not_lost_in_work_without_end(
    owner, name, number, code, submitit, tmp_path, monkeypatch
):
    monkeypatch.setattr(interrupts, "_GRACE_SECONDS", 0.01)
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(owner, name, lambda *_: (signal.raise_signal(number), time.sleep(60)))
        torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB)
    assert stop.value.code == code
    assert torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB).summary["draws"] == 20


@pytest.mark.parametrize("name", ["USR1", "TERM"])
def test_the_notice_may_be_another_signal(name, tmp_path, monkeypatch):
    number, advance = getattr(signal, "SIG" + name), Simulation.advance
    monkeypatch.setenv("SUBMITIT_PREEMPT_SIGNAL", name)
    monkeypatch.setattr(
        Simulation, "advance", lambda *a: signal.raise_signal(number) or advance(*a)
    )
    before = signal.signal(number, Handler().requeue)
    try:
        with pytest.raises(SystemExit, match="requeued"):
            torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB)
    finally:
        signal.signal(number, before)
    assert torchmmc.load(tmp_path).summary["status"] == "interrupted"


def test_sigterm_saves_and_stops_a_submitit_job(submitit, tmp_path, monkeypatch):
    advance = Simulation.advance
    monkeypatch.setattr(Simulation, "advance", lambda *a: signal.raise_signal(15) or advance(*a))
    with pytest.raises(SystemExit, match="143"):
        torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB)
    assert torchmmc.load(tmp_path).summary["status"] == "interrupted"


def test_a_lock_left_without_flock_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: throw(OSError(errno.ENOSYS, "no flock")))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with (
            RunWriter(tmp_path),
            pytest.raises(StorageError, match="was killed, remove") as refusal,
        ):
            torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB)
        assert str(refusal.value).endswith(".lock")
        assert torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **JOB).summary["draws"] == 20
